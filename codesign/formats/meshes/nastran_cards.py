"""Splits Nastran's bulk data into cards, in small, large or free fields, and parses their numbers in bulk."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codesign.errors import require
from codesign.formats.meshes.scanning import SPACE, numbers

BATCH = 1 << 22
"""The bytes that are split at a time, since a table of fields takes several times the memory of its text."""
CARD_START = re.compile(rb"\n(?=[A-Za-z])")
NAME, DATA = 8, 64
"""The columns of a fixed line that hold its card's name, and those that hold data. The rest marks continuations."""
DATUM = re.compile(rb"\s*-?[\d.]")
BARE_EXPONENT = re.compile(rb"([+-])(?<=[\d.][+-])")


class Cards(NamedTuple):
    """Cards of one name. Their fields are counted from 0 after the name, and on through their continuation lines."""

    name: str
    fields: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    def words(self) -> list[list[str]]:
        """Return the fields of each card as text."""
        spans = zip(self.starts, self.starts + self.lengths, strict=True)
        return [[field.strip().decode() for field in self.fields[start:end].tolist()] for start, end in spans]

    def whole(self, columns: list[int], blank: int = -1) -> np.ndarray:
        """Return a (cards, columns) table of whole numbers."""
        text, is_given = self._text(columns)
        return self._table(numbers(text, np.int64), is_given, blank)

    def real(self, columns: list[int]) -> np.ndarray:
        """Return a (cards, columns) table of real numbers, in which 1.5-3 is 1.5E-3 and a blank is 0."""
        text, is_given = self._text(columns)
        return self._table(numbers(BARE_EXPONENT.sub(rb"E\1", text.replace(b"D", b"E")), np.float64), is_given, 0)

    def _text(self, columns: list[int]) -> tuple[bytes, np.ndarray]:
        """Return the fields in some columns with spaces between them, and a mask of those that are not blank."""
        places = (self.starts[:, None] + columns).clip(max=len(self.fields) - 1)
        fields = np.where(self.lengths[:, None] > columns, self.fields[places], b"")
        characters = _characters(fields.astype(f"S{fields.itemsize + 1}")).clip(min=SPACE)
        text = characters.tobytes()
        message = f"repeats fields of {self.name} cards with = or *, which cannot be read. Write every card out."
        require(b"=" not in text and b"*" not in text, "", message)
        return text, np.asarray((characters > SPACE).any(-1))

    def _table(self, values: np.ndarray, is_given: np.ndarray, blank: int) -> np.ndarray:
        message = f"has {self.name} cards whose numbers do not keep to their columns. Align them, or use commas."
        require(len(values) == is_given.sum(), "", message)
        table = np.full(is_given.shape, blank, values.dtype)
        table[is_given] = values
        return table


def cards_in(bulk: bytes) -> Iterator[Cards]:
    """Yield the cards of bulk data without comments. A name may come several times."""
    start = 0
    while start < len(bulk):
        following = CARD_START.search(bulk, start + BATCH)
        end = following.end() if following else len(bulk)
        yield from _split(bulk[start:end].upper().expandtabs(8))
        start = end


def _split(text: bytes) -> Iterator[Cards]:
    text = re.sub(rb",\n(?=[\d.-])", b",", text)  # after a comma, free fields may simply go on in the next line
    lines = list(filter(bytes.strip, text.split(b"\n")))
    if not lines:
        return
    heads, fields, firsts = _fields(lines)
    heads[np.isin(_characters(heads)[:, 0], list(b"+*"))] = b""  # or every mark of a continuation would be looked at
    spellings, spelling_of = np.unique(heads, return_inverse=True)
    names = np.array([_card_name(head) for head in spellings.tolist()])[spelling_of]
    require("=" not in names, "", "repeats cards with =, which cannot be read. Write every card out.")
    starts, names = firsts[names != ""], names[names != ""]
    lengths = np.diff(starts, append=len(fields))
    for first in np.sort(np.unique(names, return_index=True)[1]):
        is_own = names == names[first]
        yield Cards(str(names[first]), fields, starts[is_own], lengths[is_own])


def _fields(lines: list[bytes]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each line's first field, the data fields of all lines in a row, and where each line's begin.

    A line has eight data fields, or four if they are large. One with commas is filled up to a multiple of that.
    """
    table = _characters(np.array(lines, f"S{NAME + DATA}"))
    is_free = (table == ord(",")).any(1)
    free = list(itertools.compress(lines, is_free.tolist()))
    listed = np.array(b",".join(free).split(b","))
    given = np.array([line.count(b",") for line in free], dtype=int)
    head_places = (given + 1).cumsum() - given - 1

    heads = np.ascontiguousarray(table[:, :NAME]).view(f"S{NAME}").ravel()
    heads[is_free] = [head.strip() for head in listed[head_places].tolist()]
    is_large = (_characters(heads) == ord("*")).any(1)
    counts = np.where(is_large, 4, 8)
    is_one_over = np.flatnonzero(given == counts[is_free] + 1)
    lasts = listed[(head_places + given)[is_one_over]].tolist()
    given[is_one_over] -= np.array([not DATUM.match(last) for last in lasts], dtype=int)  # it marks a continuation
    counts[is_free] = given + -given % counts[is_free]
    firsts = counts.cumsum() - counts

    fields = np.zeros(counts.sum(), f"S{max(listed.itemsize, 16 if is_large.any() else 8)}")
    in_line = np.arange(given.sum()) - (given.cumsum() - given).repeat(given)
    fields[firsts[is_free].repeat(given) + in_line] = listed[head_places.repeat(given) + 1 + in_line]
    for width, is_own in ((8, ~is_free & ~is_large), (16, ~is_free & is_large)):
        fields[is_own.repeat(counts)] = np.ascontiguousarray(table[is_own, NAME:]).view(f"S{width}").ravel()
    return heads, fields, firsts


def _characters(strings: np.ndarray) -> np.ndarray:
    return strings.view(np.uint8).reshape(*strings.shape, strings.itemsize)


def _card_name(head: bytes) -> str:
    """Return the name in a line's first field, or nothing if the line continues a card."""
    found = re.match(rb"\s*(=|[A-Z][A-Z\d]*)", head)
    return found[1].decode() if found else ""
