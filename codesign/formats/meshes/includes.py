"""Reads a solver's input deck together with the files that it includes."""

import re
from collections.abc import Callable
from pathlib import Path

from codesign.errors import InputError, require
from codesign.formats.meshes import scanning
from codesign.inputs.text import read_text

MAX_FILES = 10_000


class Includes:
    """Finds and reads the files that belong to one main file, and holds their total size to the limit.

    `statement` matches a line that includes a file, from the newline before it, and `name_in` finds the name there.
    """

    def __init__(self, main: Path, statement: re.Pattern[bytes], name_in: Callable[[bytes], str]) -> None:
        self._main, self._statement, self._name_in = main, statement, name_in
        self._size = self._count = 0

    def main_text(self) -> bytes:
        return self._expanded((self._main,))

    def text_of(self, name: str) -> bytes:
        return self._included(name, (self._main,))

    def _expanded(self, chain: tuple[Path, ...]) -> bytes:
        """Return the last file of a chain of includes as UTF-8 between newlines, with its own includes in place."""
        self._size += chain[-1].stat().st_size
        self._count += 1
        scanning.require_size(self._size)
        require(self._count <= MAX_FILES, "", f"includes over {MAX_FILES:,} files. Export it as one flat file.")
        text = b"\n%b\n" % read_text(chain[-1], scanning.MAX_BYTES).encode()
        return self._statement.sub(lambda found: self._included(self._name_in(found[0]), chain), text)

    def _included(self, name: str, chain: tuple[Path, ...]) -> bytes:
        # Solvers look from the folder in which they run, but some tools write paths from the including file.
        path = find_beside(name, self._main.parent, chain[-1].parent)
        require(not any(map(path.samefile, chain)), "", f"includes {name} within itself. Remove that line.")
        return self._expanded((*chain, path))


def find_beside(name: str, *folders: Path) -> Path:
    """Find a file that a mesh file names. The name may come from Windows, with backslashes and in any letter case."""
    for folder in folders:
        path = folder / name.replace("\\", "/")
        if path.is_file():
            return path
        for other in sorted(path.parent.iterdir()) if path.parent.is_dir() else ():
            if other.name.lower() == path.name.lower() and other.is_file():
                return other
    raise InputError(f"includes {name!r:.100}, which is missing. Put that file there, or export one flat file.")
