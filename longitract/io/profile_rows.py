"""Profiles stored one subject to a line, as ExploreDTI and dpr write them."""

import re

import numpy as np

from longitract.core.arrays import Array
from longitract.core.errors import InputError
from longitract.io.limits import MAX_TABLE_BYTES
from longitract.io.number_rows import split_rows
from longitract.io.spelling import decimal_mark, to_number
from longitract.io.staging import StrPath
from longitract.io.text import read_text

_FEWEST_NODES = 4
_REMEDY = "Give a node table, or one line per subject: a name if wanted, then the profile's values."


def parse_profile_rows(path: StrPath) -> tuple[list[str], Array]:
    """The subjects' names, and their values (subject, node) padded with NaN."""
    rows = split_rows(read_text(path, limit=MAX_TABLE_BYTES))
    mark = decimal_mark({cell for cells in rows.values() for cell in cells[1:]}, path)
    if rows and _is_header(rows[min(rows)], mark):
        del rows[min(rows)]
    first = [cells[0] for cells in rows.values()]
    named = _are_names(first, [cell for cells in rows.values() for cell in cells[1:]], mark)
    width = max(map(len, rows.values()), default=0) - named
    if len(rows) < 2 or width < _FEWEST_NODES:
        raise InputError(f"{path}: holds no rows of profiles. {_REMEDY}")
    values = np.full((len(rows), width), np.nan)
    for row, (line, cells) in zip(values, rows.items(), strict=True):
        numbers = [to_number(cell, mark) for cell in cells[named:]]
        if None in numbers:
            cell = cells[named + numbers.index(None)][:40]
            raise InputError(f"{path}: line {line} has '{cell}', which is not a number. {_REMEDY}")
        row[: len(numbers)] = numbers
    if named and len(set(first)) < len(first):
        twice = next(name for name in first if first.count(name) > 1)
        raise InputError(f"{path}: has more than one line for '{twice}'. {_REMEDY}")
    names = first if named else [str(number + 1) for number in range(len(rows))]
    return names, _without_padding(values)


def _is_header(cells: list[str], mark: str) -> bool:
    """A header names the nodes in words, or counts them."""
    numbers = [to_number(cell, mark) for cell in cells[1:]]
    counts = [list(range(start, start + len(numbers))) for start in (0, 1, 2)]
    return numbers.count(None) == len(numbers) or numbers in counts


def _are_names(first: list[str], others: list[str], mark: str) -> bool:
    """Words are names, and so are distinct whole numbers in front of fractions."""
    if any(to_number(cell, mark) is None for cell in first):
        return True
    whole = all(re.fullmatch(r"\d+", cell) for cell in first) and len(set(first)) == len(first)
    return whole and any(mark in cell for cell in others)


def _without_padding(values: Array) -> Array:
    measured = np.isfinite(values) & (values != 0)
    started = np.logical_or.accumulate(measured, axis=1)
    unfinished = np.logical_or.accumulate(measured[:, ::-1], axis=1)[:, ::-1]
    return np.where(started & unfinished & np.isfinite(values), values, np.nan)
