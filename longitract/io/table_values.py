"""A sheet's cells as a data frame of text, or of numbers where the columns hold them."""

from __future__ import annotations

import io
import re
import unicodedata
import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from longitract.core.errors import InputError
from longitract.core.notices import warn
from longitract.io.delimited import Sheet, clean
from longitract.io.spelling import MISSING_NUMBERS, MISSING_WORDS, decimal_mark, to_number

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_USUAL_MISSING = ["", "NA", "NaN", "nan", "n/a", "N/A", "#N/A"]


def text_frame(sheet: Sheet) -> DataFrame:
    """The named columns as text, indexed by line."""
    import pandas as pd

    rows = dict(sheet.rows())
    frame = pd.DataFrame(list(rows.values()), list(rows), sheet.names, dtype=str)
    return frame[[name for name in sheet.names if name]]


def number_frame(sheet: Sheet, *, text_columns: Collection[str]) -> DataFrame:
    """The named columns, indexed by line: floats, except `text_columns` and columns of words."""
    frame = _regular_frame(sheet, text_columns)
    if frame is not None:
        return frame
    frame = text_frame(sheet)
    candidates = [name for name in frame.columns if name not in text_columns]
    mark = frame_decimal_mark(frame[candidates], sheet)
    for name in candidates:
        numbers = {cell: to_number(cell, mark) for cell in frame[name].unique()}
        words = frame[name].isin([cell for cell, value in numbers.items() if value is None])
        values = frame[name].map(numbers).astype(float)
        if words.sum() > values.notna().sum():
            continue
        if words.any():
            line = words.idxmax()
            raise InputError(
                f"{sheet.path}: line {line} has '{frame[name][line]}' in the column {name}, which "
                "is not a number. Correct it, or leave the cell empty."
            )
        frame[name] = values
    last_line = sheet.text[sheet.text.rfind("\n") + 1 :]
    if last_line.strip() and last_line.count(sheet.separator) < len(sheet.names) - 1:
        warn(f"{sheet.path}: its last line is incomplete. Check that the file was copied whole.")
    return frame


def frame_decimal_mark(frame: DataFrame, sheet: Sheet) -> str:
    """The decimal mark of a frame of text. Semicolons between cells go with decimal commas."""
    cells = (cell for _, column in frame.items() for cell in column.unique())
    return decimal_mark(cells, sheet.path, default="," if sheet.separator == ";" else None)


def identifiers(column: Series) -> Series:
    """Names in one Unicode form, so that those typed on a Mac and on Windows match."""
    return column.map({cell: unicodedata.normalize("NFC", cell) for cell in column.unique()})


def plain_characteristics(frame: DataFrame, sheet: Sheet) -> DataFrame:
    """Text as a program would have written it: decimal points, "" if missing, one letter case."""
    plain = frame.copy()
    for name, column in frame.items():
        cells = list(column.unique())
        marks = [mark for mark in ".," if all(to_number(cell, mark) is not None for cell in cells)]
        if marks and any(re.search(r"\d", cell) for cell in cells):
            mark = marks[0] if len(marks) == 1 else _column_mark(frame, name, sheet)
            plain[name] = column.map({cell: _plain_number(cell, mark) for cell in cells})
        elif all(to_number(cell.replace(",", ".")) is not None for cell in cells):
            plain[name] = column.map(
                {cell: _plain_number(cell.replace(",", "."), ".") for cell in cells}
            )
        else:
            plain[name] = _one_spelling(identifiers(column), sheet)
    return plain


def _column_mark(frame: DataFrame, name: str, sheet: Sheet) -> str:
    """The mark of a column that reads either way, which matters only if it has one."""
    return frame_decimal_mark(frame, sheet) if frame[name].str.contains("[.,]").any() else "."


def _plain_number(cell: str, mark: str) -> str:
    if cell.lower() in MISSING_NUMBERS:
        return ""
    # Codes such as 01 keep their spelling.
    as_written = re.fullmatch(r"-?[0-9]+(\.[0-9]+)?" if mark == "." else r"-?[0-9]+", cell)
    return cell if as_written else f"{to_number(cell, mark):.15g}"


def _one_spelling(column: Series, sheet: Sheet) -> Series:
    usual: dict[str, str] = dict.fromkeys(MISSING_WORDS, "")
    counts = column.value_counts(sort=False).sort_values(ascending=False, kind="stable")
    spelling = {cell: usual.setdefault(cell.casefold(), cell) for cell in counts.index}
    for cell, chosen in spelling.items():
        if chosen and cell != chosen:
            warn(f"{sheet.path}: '{cell}' in the column {column.name} was read as '{chosen}'.")
    return column.map(spelling)


def _regular_frame(sheet: Sheet, text_columns: Collection[str]) -> DataFrame | None:
    """A table of full rows and plain numbers, by pandas' fast parser. None for any other."""
    import pandas as pd

    if sheet.separator == " ":
        return None
    header_end = 0
    for _ in range(sheet.header_line):
        header_end = sheet.text.find("\n", header_end) + 1 or len(sheet.text)
    body = sheet.text[header_end:].encode()
    is_text = [not name or name in text_columns for name in sheet.names]
    commas = sheet.separator != "," and re.search(rb"(?<![\d.,])0,\d", body[: 2**16])
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=sheet.separator,
                decimal="," if commas else ".",
                header=None,
                skipinitialspace=True,
                keep_default_na=False,
                na_values={place: _USUAL_MISSING for place, text in enumerate(is_text) if not text},
                dtype={place: str if text else np.float64 for place, text in enumerate(is_text)},
            )
    except (ValueError, IndexError):
        return None
    width = len(sheet.names)
    if frame.shape[1] != width or body.count(sheet.separator.encode()) != len(frame) * (width - 1):
        return None
    if body.count(b"\n") + (not body.endswith(b"\n")) != len(frame):
        return None
    frame.columns = sheet.names
    frame.index += sheet.header_line + 1
    frame = frame.drop(columns="", errors="ignore")
    for name in frame.columns.intersection(list(text_columns)):
        frame[name] = frame[name].map({cell: clean(cell) for cell in frame[name].unique()})
    return frame[(frame.notna() & (frame != "")).any(axis=1)]
