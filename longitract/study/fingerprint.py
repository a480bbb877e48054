"""Keys by which finished work is recognised: the content of its inputs, parameters and code."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

from longitract.io.records import plain
from longitract.study.workspace import checksum

# A change in these cannot alter a person's stored results.
_FRONTS = {"cli", "phantom", "report", "slicerui"}


def fingerprint(description: Any) -> str:
    """A key for a JSON-like description."""
    return hashlib.sha256(json.dumps(plain(description), sort_keys=True).encode()).hexdigest()


@cache
def engine_fingerprint() -> str:
    """A key for the installed engine's code and recipes, whatever its line ends."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*"), key=Path.as_posix):
        if path.suffix in (".py", ".json") and path.relative_to(package).parts[0] not in _FRONTS:
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def content_of(files: list[Path]) -> list[str]:
    """The checksums of a scan's files. Their names and dates do not count."""
    return [checksum(path) for path in files]
