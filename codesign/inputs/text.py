"""Reads text files in the encodings that editors and spreadsheets save."""

import codecs
from pathlib import Path

from codesign.errors import InputError, require

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
"""The byte order marks, each with the encoding that it announces."""


def read_start(path: Path, count: int) -> bytes:
    """Read at most `count` bytes from the start of a file, or raise an InputError if it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None


def read_text(path: Path, max_bytes: int) -> str:
    """Read a text file of at most `max_bytes`, detecting its encoding and normalising its newlines and spaces."""
    raw = read_start(path, max_bytes + 1)
    require(len(raw) <= max_bytes, "", f"{path} is over the limit of {max_bytes >> 20} MiB. Use a smaller file.")
    for encoding in _likely_encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
    raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.")


def _likely_encodings(raw: bytes) -> list[str]:
    """List the encodings to try. Without a byte order mark, zero bytes point to UTF-16."""
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return [encoding]
    if b"\0" in raw:
        return ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]
