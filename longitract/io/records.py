"""The JSON record kept with every result."""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from longitract.core.errors import InputError
from longitract.core.version import VERSION
from longitract.io.staging import StrPath, staged_file

FORMAT_VERSION = 1


def plain(value: Any) -> Any:
    """`value` in JSON's own types. NaN and infinity, which JSON lacks, become null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value


def write_record(
    content: Mapping[str, Any],
    path: StrPath,
    *,
    parameters: Mapping[str, Any],
    warnings: Iterable[str],
) -> None:
    """Write `content` with the format and product versions, the parameters and the warnings."""
    record = {
        "format_version": FORMAT_VERSION,
        "longitract_version": VERSION,
        "parameters": parameters,
        "warnings": list(warnings),
        **content,
    }
    text = json.dumps(plain(record), indent=1, allow_nan=False)
    with staged_file(path) as staged:
        staged.write_text(text + "\n", encoding="utf-8")


def read_record(path: StrPath) -> dict[str, Any]:
    """Read a record written by this or an earlier version."""
    try:
        record = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). Use an intact copy.") from error
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise InputError(f"{path}: has no format_version. Use a file that LongiTract wrote.")
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format {record['format_version']}, and this LongiTract reads up to "
            f"{FORMAT_VERSION}. Update LongiTract."
        )
    return record
