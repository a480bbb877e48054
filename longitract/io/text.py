"""Text files in whichever encoding an editor or a spreadsheet saved them."""

import codecs
import json
from typing import Any

from longitract.core.errors import InputError
from longitract.core.notices import warn
from longitract.io.files import existing_file, open_unpacked, reading
from longitract.io.limits import MAX_TEXT_BYTES, check_byte_count
from longitract.io.staging import StrPath

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BLOCK_BYTES = 2**22


def read_text(path: StrPath, *, limit: int = MAX_TEXT_BYTES) -> str:
    """The text of a file, perhaps gzipped, with no byte-order mark and lines ending in `\\n`."""
    text = _decode(_read_bytes(path, limit), path)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Joined files carry marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Check that it is the right file.")
    return text


def read_json(path: StrPath) -> dict[str, Any]:
    """The object that a JSON file holds."""
    text = read_text(path)
    with reading(path, "JSON"):
        content = json.loads(text, strict=False)
    if not isinstance(content, dict):
        raise InputError(f"{path}: holds no JSON object. Check that it is the right file.")
    return content


def _read_bytes(path: StrPath, limit: int) -> bytearray:
    file = existing_file(path)
    check_byte_count(file.stat().st_size, limit, path)
    content = bytearray()
    with reading(path, "text"), open_unpacked(file) as stream:
        while block := stream.read(_BLOCK_BYTES):
            content += block
            check_byte_count(len(content), limit, path)
    if content.startswith(_WORKBOOK_MAGIC):
        raise InputError(f"{path}: is a workbook or an archive, not text. Save it as CSV UTF-8.")
    return content


def _decode(content: bytearray, path: StrPath) -> str:
    wide = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    wide = wide or _unmarked_utf16(content[:400])
    if wide:
        with reading(path, f"{wide.upper()} text"):
            return content.decode(wide)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    if b"\0" not in content:
        warn(
            f"{path}: is not UTF-8 (line {line}), so it was read as Western European text "
            "(Windows-1252). If names look wrong, save it as UTF-8."
        )
    try:
        return content.decode("cp1252")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _unmarked_utf16(start: bytearray) -> str | None:
    """In UTF-16, every other byte of digits, separators and Latin letters is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) / 8 or min(even, odd) > max(even, odd) / 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
