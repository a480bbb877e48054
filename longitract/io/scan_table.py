"""The visits listed in a table of scans."""

from __future__ import annotations

import unicodedata
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from longitract.core.errors import InputError
from longitract.io.files import reading
from longitract.io.spelling import MISSING_NUMBERS, to_dates
from longitract.io.tables import SCAN_FILE_COLUMNS, SESSION, SUBJECT, read_scan_table
from longitract.io.visits import Problem, Visit, noting

if TYPE_CHECKING:
    from pandas import DataFrame


def listed_visits(path: Path, problems: list[Problem]) -> tuple[list[Visit], DataFrame]:
    """The visits in the order of their rows, and the table's other columns by visit."""
    table = read_scan_table(path)
    dates: list[datetime | None] = [None] * len(table)
    if "date" in table.columns:
        with noting(problems):
            dates = to_dates(list(table["date"]), path)
    table[SESSION] = _sessions(table, dates)
    visits: dict[tuple[str, str], Visit] = {}
    first_line: dict[object, int] = {}
    for (line, row), date in zip(table.to_dict("index").items(), dates, strict=True):
        subject, session = row[SUBJECT], row[SESSION]
        with noting(problems, subject, session):
            scan, reverse, fieldmap = (
                _located(row.get(name, ""), path) for name in SCAN_FILE_COLUMNS
            )
            if not subject or not session or scan is None:
                lacking = "subject" if not subject else "visit" if not session else "path"
                raise InputError(f"{path}: line {line} has no {lacking}. Fill it in or remove it.")
            for key, what in (((subject, session), "visit"), (scan.resolve(), "scan")):
                if first_line.setdefault(key, line) != line:
                    # Either line may be the mistaken one.
                    visits.pop((subject, session), None)
                    raise InputError(
                        f"{path}: line {line} repeats the {what} of line {first_line[key]}. "
                        "Give each visit one line and a scan of its own."
                    )
            visits[subject, session] = Visit(subject, session, (scan,), reverse, fieldmap, date)
    problems.extend(_changes_of_group(table, path))
    return list(visits.values()), table.drop(columns=["date", *SCAN_FILE_COLUMNS], errors="ignore")


def _sessions(table: DataFrame, dates: list[datetime | None]) -> list[str]:
    """The visits' labels. A person with none has their visits numbered, by date or by row."""
    labels = list(table[SESSION])
    subjects = list(table[SUBJECT])
    labelled = {subject for subject, label in zip(subjects, labels, strict=True) if label}
    undated = {subject for subject, date in zip(subjects, dates, strict=True) if date is None}
    when = [
        date if date and subject not in undated else datetime.min
        for subject, date in zip(subjects, dates, strict=True)
    ]
    seen: Counter[str] = Counter()
    for row in sorted(range(len(table)), key=when.__getitem__):
        if subjects[row] not in labelled:
            seen[subjects[row]] += 1
            labels[row] = str(seen[subjects[row]])
    return labels


def _located(cell: str, table: Path) -> Path | None:
    """A path as typed on any system. A relative one starts at the table's folder."""
    text = cell.strip('"')
    if text.lower() in MISSING_NUMBERS:
        return None
    if text.startswith(("~/", "~\\")):
        text = str(Path.home()) + text[1:]
    spellings = [text, text.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    paths = [table.parent / spelling for spelling in spellings]
    with reading(paths[0], "a scan"):
        return next((path for path in paths if path.exists()), paths[1])


def _changes_of_group(table: DataFrame, path: Path) -> list[Problem]:
    if "group" not in table.columns:
        return []
    named = table[(table["group"] != "") & (table[SUBJECT] != "")]
    return [
        Problem(f"{path}: puts {subject} in the groups {' and '.join(groups)}. Keep one.", subject)
        for subject, groups in named.groupby(SUBJECT, sort=False)["group"].unique().items()
        if len(groups) > 1
    ]
