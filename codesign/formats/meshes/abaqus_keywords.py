"""Splits an Abaqus or CalculiX deck into its keywords, and parses their data lines."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from codesign.errors import require
from codesign.formats.meshes.includes import Includes
from codesign.formats.meshes.scanning import number_rows

COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
INCLUDE = re.compile(rb"\n[ \t]*\*[ \t]*INCLUDE[ \t]*,\s*[^\n]*", re.IGNORECASE)
# Many tools end a keyword's line with a comma although data follow, so the next line must look like parameters.
LOOKS_LIKE_PARAMETERS = rb"(?![ \t]*\*)(?=[^\n]*=|[ \t]*(?:GEN|GENERATE|INTERNAL|UNSORTED)[ \t]*[,\n])"
KEYWORD = re.compile(rb"\n[ \t]*\*([^\n]*(?:(?<=,)\n%b[^\n]*)*)" % LOOKS_LIKE_PARAMETERS, re.IGNORECASE)
FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
AS_NUMBERS = bytes.maketrans(b",dD", b" ee")
OF_THE_MESH = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "SYSTEM", "INSTANCE")
PARAMETERS = ("GENERATE", "INSTANCE", "INPUT", "INTERNAL", "SYSTEM", "TYPE", "ELSET", "NSET", "NAME", "PART", "COMBINE")
SHORTEST = 3
"""The fewest letters that are taken for the abbreviation of a keyword or a parameter."""


class Keyword(NamedTuple):
    """A keyword and its data lines. Its name and its parameters' names are in capitals, without spaces."""

    name: str
    parameters: dict[str, str]
    data: bytes
    spelling: str
    """The name as a message shows it."""

    def needed(self, parameter: str) -> str:
        require(self.parameters.get(parameter), "", f"has a {self.spelling} without {parameter}=, or is cut short.")
        return self.parameters[parameter]

    def lines(self) -> list[list[str]]:
        """Return the fields of each data line that has any."""
        return [fields for line in self.data.decode().split("\n") if (fields := _fields(line))]

    def table(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first numbers of each data line, with 0 for a blank or missing one, and how many each line has."""
        filled = re.sub(rb",(?=[ \t]*,)", b",0", re.sub(rb"\n[ \t]*,", b"\n0,", self.data))
        values, starts, lengths = number_rows(filled.translate(AS_NUMBERS), np.float64)
        table = np.zeros((len(starts), width))
        for column in range(width):
            is_given = lengths > column
            table[is_given, column] = values[starts[is_given] + column]
        return table, lengths


def key_of(name: str) -> str:
    """Return what a name means to the solver, which ignores letter case and spaces."""
    return "".join(name.upper().split())


def keywords_in(path: Path) -> Iterator[Keyword]:
    """Yield a deck's keywords, with the content of the files that it includes."""
    includes = Includes(path, INCLUDE, lambda line: _keyword(line.strip()[1:], b"").needed("INPUT"))
    pieces = KEYWORD.split(_uncommented(includes.main_text()))
    for header, data in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword = _keyword(header, data)
        if keyword.name in OF_THE_MESH:
            if "INPUT" in keyword.parameters:
                keyword = keyword._replace(data=_uncommented(includes.text_of(keyword.needed("INPUT"))) + data)
            require(
                b"<" not in header and b"<" not in keyword.data,
                "",
                f"uses a value from *PARAMETER in {keyword.spelling}, which cannot be read. Write the value out.",
            )
        yield keyword


def _uncommented(text: bytes) -> bytes:
    return re.sub(rb",[ \t]+\n", b",\n", COMMENT.sub(b"", text))


def _keyword(header: bytes, data: bytes) -> Keyword:
    name, *listed = _fields(header.decode()) or [""]
    pairs = (entry.partition("=") for entry in listed)
    parameters = {_in_full(key, PARAMETERS): value.strip() for key, _, value in pairs}
    return Keyword(_in_full(name, OF_THE_MESH), parameters, data, f"*{name.upper():.40}")


def _in_full(word: str, known: tuple[str, ...]) -> str:
    """Return the known word that a word abbreviates, as GEN does GENERATE, or else the word's own key."""
    key = key_of(word)
    return next((full for full in known if len(key) >= SHORTEST and full.startswith(key)), key)


def _fields(line: str) -> list[str]:
    return [field for found in FIELD.findall(line) if (field := found.replace('"', "").strip())]
