"""Reads Gmsh's .msh files of the versions 1, 2, 4.0 and 4.1, as text or binary."""

import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from codesign.errors import require, warn
from codesign.formats.meshes import scikit_fem
from codesign.formats.meshes.cells import CORNERS
from codesign.formats.meshes.contents import (
    Block,
    Contents,
    Index,
    joined,
    places_by_value,
    split_by_tag,
    tagged_groups,
)
from codesign.formats.meshes.gmsh_elements import element_type
from codesign.formats.meshes.scanning import CUT_SHORT, Cursor, decoded, number_rows, numbers, read_bytes

ADVICE = "Save it from Gmsh in format 4.1 or 2.2."
MISCOUNTED = "has a section that does not hold what it announces, so lines are missing or extra. Export it again."

Entity = tuple[int, int]
"""The dimension and the tag of a point, curve, surface or volume of the model."""


class Elements(NamedTuple):
    """Elements by their nodes' tags. Version 4 gives their entity, and earlier ones a physical tag for each."""

    block: Block
    entity: Entity | None = None
    physical_tags: np.ndarray | None = None


class Section:
    """Hands out the numbers of one section in order. In binary, `types` says how an int, size or double is stored."""

    def __init__(self, cursor: Cursor, types: dict[str, str] | None, are_whole: bool = False) -> None:
        self._cursor, self._types, self._taken = cursor, types, 0
        self._values = numbers(b"" if types else cursor.until(b"$"), np.int64 if are_whole else np.float64)

    def take(self, count: int, kind: str) -> np.ndarray:
        if self._types:
            return self._cursor.binary(count, self._types[kind])
        require(0 <= count <= len(self._values) - self._taken, "", MISCOUNTED)
        self._taken += count
        return self._values[self._taken - count : self._taken]

    def whole(self, count: int, kind: str) -> list[int]:
        return [int(value) for value in self.take(count, kind)]

    def counted_ints(self) -> list[int]:
        return self.whole(self.whole(1, "size")[0], "int")

    def tagged_rows(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Read rows of an int and `width` doubles, and return those two parts."""
        if self._types:
            rows = self._cursor.binary(count, [("tag", self._types["int"]), ("row", self._types["double"], (width,))])
            return rows["tag"], rows["row"]
        rows = self.take(count * (1 + width), "double").reshape(count, 1 + width)
        return rows[:, 0], rows[:, 1:]

    def finish(self) -> None:
        require(self._taken == len(self._values), "", MISCOUNTED)


def read_gmsh(path: Path) -> Contents:
    content = read_bytes(path)
    start = re.search(rb"\$(MeshFormat|NOD)\s", content)
    require(start, "", f"is no Gmsh mesh. {ADVICE}")
    assert start is not None
    reader = Reader(Cursor(content, start.start()))
    reader.read_sections()
    require(reader.elements, "", "has no cells, or is cut short. Mesh the model, and save it again.")
    highest = max(own.block.dims for own in reader.elements)
    held = {reader.partitions_of.get(own.entity) for own in reader.elements if own.block.dims == highest}
    if reader.partitions > 1 and len(held) == 1:
        warn(f"{path} holds one of {reader.partitions} partitions. For all, turn off Mesh.PartitionSplitMeshFiles.")
    contents = reader.contents()
    if reader.names and not contents.groups:
        warn(f"{path} names groups but puts no cell in them. Save it in format 4.1, or without Mesh.SaveAll.")
    return contents


class Reader:
    """Gathers the sections of a file, any of which may be repeated."""

    def __init__(self, cursor: Cursor) -> None:
        self.cursor, self.version = cursor, 1.0
        self.types: dict[str, str] | None = None
        self.names: dict[Entity, str] = {}
        self.physical_tags: dict[Entity, set[int]] = {}
        self.partitions = 0
        self.partitions_of: dict[Entity | None, tuple[int, ...]] = {}
        self.ghosts: set[int] = set()
        self.nodes: list[tuple[np.ndarray, np.ndarray]] = []
        self.elements: list[Elements] = []
        self.arrays: dict[str, np.ndarray] = {}

    def read_sections(self) -> None:
        while line := self.cursor.filled_line():
            if line.startswith(b"$"):  # Gmsh skips other text between sections
                self._read_section(line[1:])
                self.cursor.until((b"$END" if line in (b"$NOD", b"$ELM") else b"$End") + line[1:])
                self.cursor.line()

    def contents(self) -> Contents:
        labels = joined(tags.astype(np.int64) for tags, _ in self.nodes)
        points = np.concatenate([np.zeros((0, 3)), *(points[:, :3] for _, points in self.nodes)])
        index = Index(labels)
        blocks, tagged = [], []
        for (shape, corners), entity, tags in self.elements:
            block = Block(shape, index.places(corners))
            blocks.append(block)
            if tags is not None:
                tagged += split_by_tag(block, abs(tags))
            elif entity is not None:
                tagged += [(tag, block) for tag in sorted(self.physical_tags.get(entity, ()))]
        groups = tagged_groups([(tag, block) for tag, block in tagged if tag], "physical", self.names)  # 0 is no group
        return Contents(points, labels, blocks, groups + scikit_fem.groups(blocks, self.arrays))

    def _read_section(self, name: bytes) -> None:
        is_by_entity = self.version >= 4
        if name == b"MeshFormat":
            self._read_format()
        elif name == b"PhysicalNames":
            self._read_names()
        elif name in (b"Entities", b"PartitionedEntities"):
            self._read_entities(is_partitioned=name != b"Entities")
        elif name == b"Nodes" and is_by_entity:
            self._read_node_blocks()
        elif name in (b"Nodes", b"NOD", b"ParametricNodes"):
            self._read_node_list(is_parametric=name == b"ParametricNodes")
        elif name == b"Elements" and is_by_entity:
            self._read_element_blocks()
        elif name in (b"Elements", b"ELM"):
            self._read_element_list()
        elif name == b"ElementData":
            self._read_element_data()

    def _line(self) -> bytes:
        """Return the next line of a section, which more must follow."""
        line = self.cursor.filled_line()
        require(self.cursor.position < len(self.cursor.content), "", CUT_SHORT)
        return line

    def _read_format(self) -> None:
        version, is_binary, size = self._line().split()[:3]
        self.version = float(version)
        is_known = 2 <= self.version < 3 or self.version in (4.0, 4.1)
        require(is_known, "", f"has version {self.version:g} of Gmsh's format, which cannot be read. {ADVICE}")
        if int(is_binary):
            order = "<" if self.cursor.binary(1, "<i4")[0] == 1 else ">"
            self.types = {"int": f"{order}i4", "size": f"{order}i{int(size)}", "double": f"{order}f8"}

    def _read_names(self) -> None:
        for line in self.cursor.until(b"$EndPhysicalNames").splitlines():
            if found := re.fullmatch(rb'\s*(?:(\d)\s+)?(-?\d+)\s+"?([^\s"].*?|\s.*?|)"?\s*', line):
                for dims in [int(found[1])] if found[1] else range(4):  # version 2.0 gives no dimension
                    self.names[dims, abs(int(found[2]))] = decoded(found[3])

    def _read_entities(self, is_partitioned: bool) -> None:
        section = Section(self.cursor, self.types)
        if is_partitioned:
            self.partitions, ghosts = section.whole(2, "size")
            self.ghosts |= set(section.whole(2 * ghosts, "int")[::2])
        for dims, count in enumerate(section.whole(4, "size")):
            for _ in range(count):
                (tag,), parent_dims = section.whole(1, "int"), dims
                if is_partitioned:
                    parent_dims = section.whole(2, "int")[0]
                    self.partitions_of[dims, tag] = tuple(section.counted_ints())
                section.take(3 if dims == 0 and self.version > 4 else 6, "double")
                physical_tags = set(map(abs, section.counted_ints()))  # a sign only gives the orientation
                if parent_dims == dims:  # a cut between partitions belongs to no group
                    self.physical_tags[dims, tag] = physical_tags
                if dims:
                    section.counted_ints()
        section.finish()

    def _block_header(self, section: Section) -> tuple[Entity, int, int]:
        """Return a block's entity, its element type or whether it is parametric, and its length."""
        first, second, kind = section.whole(3, "int")
        return (first, second) if self.version > 4 else (second, first), kind, section.whole(1, "size")[0]

    def _read_node_blocks(self) -> None:
        section = Section(self.cursor, self.types)
        for _ in range(section.whole(4 if self.version > 4 else 2, "size")[0]):
            (dims, _tag), is_parametric, count = self._block_header(section)
            width = 3 + dims * bool(is_parametric)
            if self.version > 4:
                tags = section.take(count, "size")
                self.nodes.append((tags, section.take(count * width, "double").reshape(count, width)))
            else:
                self.nodes.append(section.tagged_rows(count, width))
        section.finish()

    def _read_element_blocks(self) -> None:
        section = Section(self.cursor, self.types, are_whole=True)
        for _ in range(section.whole(4 if self.version > 4 else 2, "size")[0]):
            entity, kind, count = self._block_header(section)
            shape, nodes = element_type(kind)
            rows = section.take(count * (1 + nodes), "size" if self.version > 4 else "int").reshape(count, 1 + nodes)
            is_ghost = entity[1] in self.ghosts and entity not in self.physical_tags
            if shape and not is_ghost:
                self.elements.append(Elements(Block(shape, rows[:, 1 : 1 + CORNERS[shape]].astype(np.int64)), entity))
        section.finish()

    def _read_node_list(self, is_parametric: bool) -> None:
        count = int(self._line())
        if not is_parametric:
            section = Section(self.cursor, self.types)
            self.nodes.append(section.tagged_rows(count, 3))
            section.finish()
        elif self.types:
            layout, rows = struct.Struct(self.types["int"][0] + "i3d2i"), []
            for _ in range(count):
                *row, dims, _entity = layout.unpack(self.cursor.binary(layout.size, np.uint8).data)
                self.cursor.position += 8 * (dims % 3)  # only curves and surfaces have parameters
                rows.append(row)
            table = np.reshape(rows, (count, 4))
            self.nodes.append((table[:, 0], table[:, 1:]))
        else:
            values, starts, _ = number_rows(self.cursor.until(b"$"), np.float64)
            require(len(starts) == count, "", MISCOUNTED)
            self.nodes.append((values[starts], values[starts[:, None] + [1, 2, 3]]))

    def _read_element_list(self) -> None:
        count = int(self._line())
        values, kinds, tags_at, tag_counts = self._binary_elements(count) if self.types else self._text_elements()
        require(len(kinds) == count, "", MISCOUNTED)
        for kind, own in sorted(places_by_value(kinds), key=lambda entry: entry[1][0]):
            if shape := element_type(kind)[0]:
                corners = values[(tags_at[own] + tag_counts[own])[:, None] + np.arange(CORNERS[shape])]
                tags = np.where(tag_counts[own] > 0, values[tags_at[own]], 0)
                self.elements.append(Elements(Block(shape, corners.astype(np.int64)), physical_tags=tags))

    def _text_elements(self) -> tuple[np.ndarray, ...]:
        """Return the section's numbers, and each element's type, the place of its tags and their count."""
        values, starts, lengths = number_rows(self.cursor.until(b"$"), np.int64)
        kinds = values[starts + 1]
        tags_at = starts + (2 if self.version < 2 else 3)
        tag_counts = np.full(len(starts), 3) if self.version < 2 else values[starts + 2]
        nodes = starts + lengths - tags_at - tag_counts
        for kind, own in places_by_value(kinds):
            require((nodes[own] == element_type(kind)[1]).all(), "", MISCOUNTED)
        return values, kinds, tags_at, tag_counts

    def _binary_elements(self, count: int) -> tuple[np.ndarray, ...]:
        """Return the same as `_text_elements`. Each run of like elements has a header, and Gmsh writes runs of one."""
        assert self.types is not None
        available = (len(self.cursor.content) - self.cursor.position) // 4
        values = np.frombuffer(self.cursor.content, self.types["int"], available, self.cursor.position).astype(np.int32)
        plain, headers, at = values.data, [], 0
        while count > 0:
            require(at + 3 <= available, "", CUT_SHORT)
            kind, length, tags = plain[at : at + 3]
            require(length >= 0 and tags >= 0, "", MISCOUNTED)
            width = 1 + tags + element_type(kind)[1]
            headers += [at, width]
            at += 3 + length * width
            count -= length
        self.cursor.binary(at, np.int32)
        starts, widths = np.array(headers, dtype=np.int64).reshape(-1, 2).T
        lengths = values[starts + 1]
        in_run = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        starts = starts.repeat(lengths)
        return values, values[starts], starts + 4 + in_run * widths.repeat(lengths), values[starts + 2]

    def _read_element_data(self) -> None:
        """Keep an array in which scikit-fem has stored a group."""
        strings = [self._line() for _ in range(int(self._line()))]
        name = decoded(strings[0]).strip('"') if strings else ""
        if name.startswith(scikit_fem.PREFIX):
            for _ in range(int(self._line())):
                self._line()
            _step, width, count, *_ = [int(self._line()) for _ in range(int(self._line()))]
            self.arrays[name] = Section(self.cursor, self.types).tagged_rows(count, width)[1][:, 0]
