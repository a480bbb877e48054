"""A table as text. Rows are formatted in blocks, several times faster than by pandas."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from longitract.io.delimited import guard

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_BLOCK_ROWS = 20_000
# Where a spreadsheet expects another separator, it would start a new cell at these.
_NEEDS_QUOTES = re.compile(r'[",;|\t\n\r]|^#')


def table_text(frame: DataFrame, separator: str) -> Iterator[str]:
    """The header and then the rows, in pieces. Missing and infinite values are left empty."""
    yield separator.join(_text_cell(name) for name in frame.columns) + "\n"
    for start in range(0, len(frame), _BLOCK_ROWS):
        block = frame.iloc[start : start + _BLOCK_ROWS]
        parts: list[list[str]] = []
        for is_float, columns in groupby(
            (column for _, column in block.items()), key=lambda column: column.dtype.kind == "f"
        ):
            if is_float:
                parts.append(_float_rows(list(columns), separator))
            else:
                parts.extend(map(_other_cells, columns))
        yield "\n".join(map(separator.join, zip(*parts, strict=True))) + "\n"


def _float_rows(columns: list[Series], separator: str) -> list[str]:
    values = np.column_stack([column.to_numpy(float, na_value=np.nan) for column in columns])
    values[np.isinf(values)] = np.nan
    row = separator.join("%.8g" if column.dtype.itemsize <= 4 else "%.12g" for column in columns)
    text = "\n".join([row] * len(values)) % tuple(values.ravel().tolist())
    return text.replace("nan", "").split("\n")


def _other_cells(column: Series) -> list[str]:
    codes, distinct = column.factorize()
    # A missing value has the code -1, which picks the last entry.
    cells = np.array([*map(_text_cell, distinct), ""], dtype=object)
    return list(cells[codes])


def _text_cell(value: object) -> str:
    text = guard(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
