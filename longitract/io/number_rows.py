"""Plain text files of numbers, such as gradient tables and matrices."""

import re

import numpy as np

from longitract.core.arrays import Array
from longitract.core.errors import InputError
from longitract.io.spelling import decimal_mark, to_number
from longitract.io.staging import StrPath
from longitract.io.text import read_text


def split_rows(text: str) -> dict[int, list[str]]:
    """The cells on each line, parted by spaces, tabs, semicolons or commas. `#` starts a remark."""
    lines = {
        number: content
        for number, line in enumerate(text.split("\n"), 1)
        if (content := line.partition("#")[0].rstrip()).strip(' \t,;"')
        and not re.fullmatch(r'"?sep=."?', content)
    }
    # A comma is a decimal mark only if it stands between digits, once in a cell, and alone.
    cells = [cell for line in lines.values() for cell in re.split(r"[\s;]+", line) if "," in cell]
    decimal = all(re.fullmatch(r'"?[^,."]*\d,\d[^,.]*', cell) for cell in cells)
    return {number: _cells(line, "\t;" if decimal else "\t;,") for number, line in lines.items()}


def read_number_rows(path: StrPath, kind: str) -> Array:
    """The numbers (row, column) of a file. Lines of words above them are passed over."""
    rows = {
        line: [cell for cell in cells if cell]
        for line, cells in split_rows(read_text(path, exact=False)).items()
    }
    mark = decimal_mark((cell for cells in rows.values() for cell in cells), path)
    table: list[list[float | None]] = []
    for line, cells in rows.items():
        values = [to_number(cell, mark) for cell in cells]
        if not table and (not values or values[0] is None) and 2 * values.count(None) > len(values):
            continue
        if None in values:
            raise InputError(
                f"{path}: line {line} has '{cells[values.index(None)][:40]}', which is not a "
                f"number. Give {kind}."
            )
        if table and len(values) != len(table[0]):
            raise InputError(
                f"{path}: line {line} has {len(values)} numbers but the lines above have "
                f"{len(table[0])}. Give {kind}."
            )
        table.append(values)
    if not table or not table[0]:
        raise InputError(f"{path}: holds no numbers. Give {kind}.")
    return np.array(table, float)


def _cells(line: str, separators: str) -> list[str]:
    """Between two separators lies an empty cell; a run of spaces is one gap."""
    fields = re.findall(rf'((?:"[^"]*"|[^{separators}])*)(?:[{separators}]|$)', line)[:-1] or [line]
    return [
        cell.strip('"[]') for field in fields for cell in re.findall(r'"[^"]*"|\S+', field) or [""]
    ]
