"""Reads the bytes of a mesh file, and parses its numbers in bulk."""

import codecs
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from codesign.errors import InputError, require
from codesign.inputs.text import read_start, read_text

MAX_BYTES = 512 << 20
CUT_SHORT = "is cut short. Copy or export it again."
SPACE = ord(" ")
"""Every byte up to this one separates words."""
WINDOW = 1 << 22
"""The most bytes in which words are counted at a time."""


def require_size(size: int) -> None:
    """Raise an InputError if so many bytes are more than a mesh may have."""
    require(
        size <= MAX_BYTES, "", f"is over the limit of {MAX_BYTES >> 20} MiB. Mesh it coarser, or save it as binary."
    )


def read_bytes(path: Path) -> bytes:
    """Read a file that begins with text and may go on in binary. One that an editor has recoded becomes UTF-8."""
    content = read_start(path, MAX_BYTES)
    is_wide = b"\0" in content[:4]
    has_bare_returns = b"\r" in content[:200] and b"\n" not in content[:200]
    if is_wide or has_bare_returns:
        return read_text(path, MAX_BYTES).encode()
    return content.removeprefix(codecs.BOM_UTF8)


def decoded(text: bytes) -> str:
    """Decode text as UTF-8, or else as Windows does in the West."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def numbers(text: bytes, dtype: Any) -> np.ndarray:
    """Parse numbers that white space separates, or raise a ValueError."""
    if not text or text.isspace():  # NumPy would find one number here
        return np.zeros(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)  # before version 2.3, NumPy only warns of a bad word
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            is_whole = np.dtype(dtype).kind in "iu"
            word = re.search(rb"[^\s\d+-]\S*" if is_whole else rb"[^\s\d.eE+-]\S*", text)
            raise ValueError(f"{decoded(word[0][:20]) if word else 'a word'!r} where a number belongs") from None


class Rows(NamedTuple):
    """Rows of numbers of unequal lengths, stored one after the other."""

    values: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray


def number_rows(text: bytes, dtype: Any) -> Rows:
    """Parse each line that is not blank as a row of numbers."""
    characters = np.frombuffer(text, np.uint8)
    line_ends = np.append(np.flatnonzero(characters == ord("\n")), len(text))
    lengths = np.diff(np.searchsorted(_word_ends(characters), line_ends), prepend=0)
    lengths = lengths[lengths > 0]
    values = numbers(text, dtype)
    if len(values) != lengths.sum():
        raise ValueError("numbers that run into each other")
    return Rows(values, lengths.cumsum() - lengths, lengths)


def _word_ends(characters: np.ndarray) -> np.ndarray:
    """Return the place of each word's last character."""
    is_last = characters > SPACE
    is_last[:-1] &= characters[1:] <= SPACE
    return np.flatnonzero(is_last)


class Cursor:
    """Moves through a file in which lines of text announce arrays. Running off its end means that it is cut short."""

    def __init__(self, content: bytes, position: int = 0) -> None:
        self.content, self.position = content, position

    def line(self) -> bytes:
        """Return the rest of the current line, without the space around it."""
        require(self.position < len(self.content), "", CUT_SHORT)
        end = self.content.find(b"\n", self.position)
        end = len(self.content) if end < 0 else end
        line = self.content[self.position : end]
        self.position = end + 1
        return line.strip()

    def filled_line(self) -> bytes:
        """Return the next line that is not blank, or nothing at the end of the file."""
        while self.position < len(self.content):
            if line := self.line().strip(b"\x1a\0"):
                return line
        return b""

    def until(self, mark: bytes) -> bytes:
        """Return all that comes before a mark, and stop at the mark."""
        start, self.position = self.position, self.content.find(mark, self.position)
        require(self.position >= 0, "", CUT_SHORT)
        return self.content[start : self.position]

    def binary(self, count: int, dtype: Any) -> np.ndarray:
        size = int(count) * np.dtype(dtype).itemsize
        require(0 <= size <= len(self.content) - self.position, "", CUT_SHORT)
        self.position += size
        return np.frombuffer(self.content, dtype, int(count), self.position - size)

    def words(self, count: int) -> bytes:
        """Return the text of the next `count` words."""
        start = self.position
        characters = np.frombuffer(self.content, np.uint8)
        while count > 0:
            if self.position >= len(characters):
                raise InputError(CUT_SHORT)
            size = min(WINDOW, 32 * count)
            ends = _word_ends(characters[self.position : self.position + size + 1])
            ends = ends[ends < size]  # the extra character only tells whether a word goes on
            self.position += int(ends[count - 1]) + 1 if len(ends) >= count else size
            count -= len(ends)
        return self.content[start : self.position]
