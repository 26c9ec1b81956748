"""Reads VTK's legacy .vtk files up to version 5.1, as text or binary."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from codesign.errors import InputError, require
from codesign.formats.meshes import vtk_cells
from codesign.formats.meshes.contents import Contents
from codesign.formats.meshes.scanning import CUT_SHORT, Cursor, Rows, decoded, numbers, read_bytes
from codesign.formats.meshes.vtk_cells import Piece
from codesign.formats.meshes.vtk_pieces import GHOST_TYPE, assemble

TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtktypefloat32": "f4", "vtktypefloat64": "f8", "bit": "u1"},
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
POLYDATA = {
    "VERTICES": vtk_cells.POLY_VERTEX,
    "LINES": vtk_cells.POLY_LINE,
    "POLYGONS": vtk_cells.POLYGON,
    "TRIANGLE_STRIPS": vtk_cells.STRIP,
}
LATTICES = ("STRUCTURED_GRID", "RECTILINEAR_GRID", "STRUCTURED_POINTS")
COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
COMPONENTS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
"""The components of the attributes that state only their name and their type."""
ARGUMENTS = {
    **dict.fromkeys(("DATASET", "CELL_TYPES", "CELL_DATA", "POINT_DATA"), 1),
    **dict.fromkeys(("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO", "TEXTURE_COORDINATES"), 3),
    **{"EXTENT": 6, "DIRECTION": 9},
}
"""How many words follow a keyword, where that is not two. In text, lines may break anywhere among words."""
WORD = re.compile(rb"[^\s\x1a\0]+")
METADATA = re.compile(rb"\s*METADATA[ \t\r]*\n", re.IGNORECASE)
AFTER_SCALARS = re.compile(rb"(?:[ \t]+(\d+))?(?:\s*LOOKUP_TABLE\s+\S+)?", re.IGNORECASE)
OFFSETS = re.compile(rb"\s*OFFSETS", re.IGNORECASE)


def read_legacy_vtk(path: Path) -> Contents:
    cursor = Cursor(read_bytes(path))
    is_vtk = cursor.filled_line().lower().startswith(b"# vtk")
    require(is_vtk, "", "is no legacy VTK file. Export it again, or give it the suffix of its format.")
    title = cursor.line()
    reader = Reader(cursor, is_binary=cursor.words(1).strip().upper() == b"BINARY")
    while found := WORD.search(cursor.content, cursor.position):
        cursor.position = found.end()
        try:
            reader.read_section(decoded(found[0][:40]).upper())
        except (ValueError, LookupError):
            require(cursor.position < len(cursor.content), "", CUT_SHORT)  # the file ends within a word
            raise
    return assemble([reader.piece()], is_by_meshio=b"meshio" in title)


class Reader:
    """Gathers the sections of a file."""

    def __init__(self, cursor: Cursor, is_binary: bool) -> None:
        self.cursor, self.is_binary = cursor, is_binary
        self.dataset = ""
        self.geometry: dict[str, np.ndarray] = {}
        self.cells: dict[str, Rows] = {}
        self.arrays: dict[str, dict[str, np.ndarray]] = {"": {}, "CELL_DATA": {}, "POINT_DATA": {}}
        self.owner, self.count = "", 0
        """Whether the attributes that follow belong to the cells or to the points, and how many of those there are."""

    def read_section(self, keyword: str) -> None:
        words = self._words(ARGUMENTS.get(keyword, 2))
        if keyword == "DATASET":
            self.dataset = words[0].upper()
        elif keyword == "POINTS":
            self.geometry[keyword] = self._array(int(words[0]), 3, words[1]).reshape(-1, 3)
        elif keyword in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            self.geometry[keyword] = self._array(int(words[0]), 1, words[1])
        elif keyword in ("DIMENSIONS", "EXTENT", "ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION"):
            self.geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words, dtype=float)
        elif keyword == "CELL_TYPES":
            types = self.geometry[keyword] = self._array(int(words[0]), 1, "int")
            ends_in_digit = not self.is_binary and self.cursor.position == len(self.cursor.content)
            if ends_in_digit and len(types) > 1 and types[-1] == types[-2] // 10:  # 1 may be the start of 10
                require(np.ptp(self.cells["CELLS"].lengths[-2:]), "", CUT_SHORT)
        elif keyword in ("CELLS", *POLYDATA):
            self.cells[keyword] = self._cell_list(int(words[0]), int(words[1]))
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            self.owner, self.count = keyword, int(words[0])
        elif keyword == "FIELD":
            for _ in range(int(words[1])):
                if (name := self._words(1)[0]) != "NULL_ARRAY":
                    components, tuples, kind = self._words(3)
                    self._attribute(name, int(tuples), int(components), kind)
        else:
            self._read_attribute(keyword, words)

    def piece(self) -> Piece:
        if self.dataset in LATTICES:
            shape = self._lattice_shape()
            types, cells = vtk_cells.lattice_cells(shape)
            points = self._part("POINTS") if self.dataset == "STRUCTURED_GRID" else self._lattice_points(shape)
        elif self.dataset == "POLYDATA":
            points = self._part("POINTS")
            types, cells = vtk_cells.polydata_cells({POLYDATA[name]: rows for name, rows in self.cells.items()})
        elif self.dataset == "UNSTRUCTURED_GRID":
            points, types, cells = self._part("POINTS"), self._part("CELL_TYPES"), self.cells["CELLS"]
        else:
            raise InputError("holds no grid and no polygonal data, or is cut short. Save it as an unstructured grid.")
        arrays = {name: values for name, values in self.arrays["CELL_DATA"].items() if len(values) == len(types)}
        return Piece(points.astype(np.float64), types, cells, arrays, self.arrays["POINT_DATA"].get(GHOST_TYPE))

    def _part(self, keyword: str) -> np.ndarray:
        require(keyword in self.geometry, "", f"has no {keyword}, so it {CUT_SHORT}")
        return self.geometry[keyword]

    def _lattice_shape(self) -> list[int]:
        if "EXTENT" in self.geometry:
            return [int(last - first) + 1 for first, last in self.geometry["EXTENT"].reshape(3, 2)]
        return [int(size) for size in self._part("DIMENSIONS").reshape(3)]

    def _lattice_points(self, shape: list[int]) -> np.ndarray:
        if self.dataset == "RECTILINEAR_GRID":
            lines = [self._part(f"{axis}_COORDINATES") for axis in "XYZ"]
        else:
            firsts = self.geometry.get("EXTENT", np.zeros(6))[::2]
            spacings = self._part("SPACING")
            lines = [spacings[axis] * (firsts[axis] + np.arange(shape[axis])) for axis in range(3)]
        points = np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
        return self.geometry.get("ORIGIN", 0) + points @ self.geometry.get("DIRECTION", np.eye(3)).reshape(3, 3).T

    def _words(self, count: int) -> list[str]:
        return [decoded(word) for word in self.cursor.words(count).split()]

    def _read_attribute(self, keyword: str, words: list[str]) -> None:
        colour = "unsigned_char" if self.is_binary else "float"
        if keyword == "SCALARS":
            found = AFTER_SCALARS.match(self.cursor.content, self.cursor.position)
            assert found is not None  # all of the pattern is optional
            self.cursor.position = found.end()
            self._attribute(words[0], self.count, int(found[1] or 1), words[1])
        elif keyword in COMPONENTS:
            self._attribute(words[0], self.count, COMPONENTS[keyword], words[1])
        elif keyword == "TEXTURE_COORDINATES":
            self._array(self.count, int(words[1]), words[2])
        elif keyword == "COLOR_SCALARS":
            self._array(self.count, int(words[1]), colour)
        elif keyword == "LOOKUP_TABLE":
            self._array(int(words[1]), 4, colour)
        else:
            raise ValueError(f"{keyword!r:.30} where a keyword belongs")

    def _attribute(self, name: str, count: int, components: int, kind: str) -> None:
        is_needed = components == 1 and (self.owner == "CELL_DATA" or name == GHOST_TYPE)
        values = self._array(count, components, kind, is_needed)
        if is_needed:
            self.arrays[self.owner][unquote(name)] = values

    def _array(self, tuples: int, components: int, kind: str, is_needed: bool = True) -> np.ndarray:
        count, kind = tuples * components, kind.lower()
        if count and (self.is_binary or kind.endswith("string")):
            self.cursor.line()  # these begin on the next line
        if kind in ("string", "utf8_string"):
            values = np.array([self._string() for _ in range(count)], dtype=str)
        elif kind == "variant":  # each is a type and a value, as text in binary files too
            values = np.array([unquote(decoded(self.cursor.filled_line().partition(b" ")[2])) for _ in range(count)])
        elif kind not in TYPES:
            raise ValueError(f"an array of the unknown type {kind!r:.30}")
        elif self.is_binary and kind == "bit":
            values = np.unpackbits(self.cursor.binary((count + 7) // 8, "u1"))[:count]
        elif self.is_binary:
            values = self.cursor.binary(count, ">" + TYPES[kind]).astype(TYPES[kind])
        else:
            text = self.cursor.words(count)
            values = numbers(text if is_needed else b"", TYPES[kind] if "f" in TYPES[kind] else np.int64)
        self._skip_metadata(components)
        return values

    def _string(self) -> str:
        if not self.is_binary:
            return unquote(decoded(self.cursor.line()))
        # The top two bits of a string's length say how many bytes that length takes.
        first = int(self.cursor.binary(1, "u1")[0])
        rest = self.cursor.binary((7, 3, 1, 0)[first >> 6], "u1").tobytes()
        return decoded(self.cursor.binary(int.from_bytes(bytes([first & 63]) + rest, "big"), "u1").tobytes())

    def _skip_metadata(self, components: int) -> None:
        if found := METADATA.match(self.cursor.content, self.cursor.position):
            self.cursor.position = found.end()
            while self.cursor.position < len(self.cursor.content) and (line := self.cursor.line()):
                if line.upper() == b"COMPONENT_NAMES":
                    for _ in range(components):  # a name may be blank, which would otherwise end the section
                        self.cursor.line()

    def _cell_list(self, count: int, size: int) -> Rows:
        if OFFSETS.match(self.cursor.content, self.cursor.position):
            offsets = self._array(count, 1, self._words(2)[1])
            return vtk_cells.rows_ending_at(offsets[1:], self._array(size, 1, self._words(2)[1]))
        values = self._array(size, 1, "int").astype(np.int64, copy=False)
        require(count <= size, "", CUT_SHORT)
        # Before version 5, each cell begins with its length, so only a walk through all of them finds the next.
        plain, starts, at = values.data, [], 0
        for _ in range(count):
            starts.append(at)
            at += 1 + plain[at]
        if at > size:
            raise ValueError("cells that are longer than their list")
        return Rows(values, np.array(starts, dtype=np.int64) + 1, values[starts])
