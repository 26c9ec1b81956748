"""Turns the cells of VTK's data sets into blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codesign.errors import InputError, require
from codesign.formats.meshes.cells import CORNERS
from codesign.formats.meshes.contents import UNDEFINED_NODE, Block, places_by_value, require_node_count
from codesign.formats.meshes.polygons import polygon_block
from codesign.formats.meshes.scanning import Rows

EMPTY, POLY_VERTEX, POLY_LINE, STRIP, POLYGON, PIXEL, VOXEL, QUADRATIC_POLYGON = 0, 2, 4, 6, 7, 8, 11, 36
TYPES = {
    "vertex": (1,),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (PIXEL, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (VOXEL, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
"""The linear, quadratic, Lagrange and Bézier types of each shape. All list their corners first."""
SHAPES = {number: shape for shape, numbers in TYPES.items() for number in numbers}
CHAINS = {POLY_VERTEX: "vertex", POLY_LINE: "line", STRIP: "triangle"}
"""The types in which every run of consecutive nodes is a simplex."""
UNREADABLE = {15: "pentagonal prism", 16: "hexagonal prism", 41: "convex point set", 42: "polyhedron"}
AROUND = np.array([0, 1, 3, 2, 4, 5, 7, 6])
"""The corners of a pixel or a voxel, which are listed axis by axis, in the order that goes round its faces."""


class Piece(NamedTuple):
    """A data set, or one piece of it."""

    points: np.ndarray
    types: np.ndarray
    cells: Rows
    arrays: dict[str, np.ndarray]
    """The arrays that have one value for each cell."""
    point_ghosts: np.ndarray | None = None


def rows_ending_at(ends: np.ndarray, connectivity: np.ndarray) -> Rows:
    """Return the cells whose lists of nodes end at the given offsets."""
    lengths = np.diff(ends.astype(np.int64), prepend=0)
    if (lengths < 0).any() or lengths.sum() > len(connectivity):
        raise ValueError("offsets that do not fit the connectivity")
    return Rows(connectivity, lengths.cumsum() - lengths, lengths)


def polydata_cells(lists: dict[int, Rows]) -> tuple[np.ndarray, Rows]:
    """Return the types and cells of polygonal data, from its list for each type, in the order of its cell arrays."""
    types, values, starts, lengths = ([np.zeros(0, dtype=np.int64)] for _ in range(4))
    for kind in (POLY_VERTEX, POLY_LINE, POLYGON, STRIP):
        if kind in lists:
            types.append(np.full(len(lists[kind].starts), kind))
            starts.append(lists[kind].starts + sum(map(len, values)))
            values.append(lists[kind].values.astype(np.int64))
            lengths.append(lists[kind].lengths)
    return np.concatenate(types), Rows(*map(np.concatenate, (values, starts, lengths)))


def lattice_cells(shape: list[int]) -> tuple[np.ndarray, Rows]:
    """Return the types and cells of a structured data set with so many nodes along x, y and z."""
    require_node_count(shape[0] * shape[1] * shape[2])
    nodes = np.arange(np.prod(shape)).reshape(shape[::-1]).squeeze()
    firsts = nodes[(slice(-1),) * nodes.ndim].ravel()
    steps = nodes[(slice(2),) * nodes.ndim].ravel()
    ends = len(steps) * np.arange(1, len(firsts) + 1)
    kind = (POLY_VERTEX, POLY_LINE, PIXEL, VOXEL)[nodes.ndim]
    return np.full(len(firsts), kind), rows_ending_at(ends, (firsts[:, None] + steps).ravel())


def blocks_of(piece: Piece) -> Iterator[tuple[Block, np.ndarray]]:
    """Yield a piece's blocks, each with the number of the VTK cell that each of its own cells comes from."""
    values, starts, lengths = piece.cells
    if len(piece.types) != len(starts):
        raise ValueError(f"{len(piece.types)} types for {len(starts)} cells")

    def leading(cells: np.ndarray, count: int) -> np.ndarray:
        corners = values[starts[cells, None] + np.arange(count)].astype(np.int64, copy=False)
        require(corners.min() >= 0 and corners.max() < len(piece.points), "", UNDEFINED_NODE)
        return corners

    for kind, own in sorted(places_by_value(piece.types), key=lambda entry: entry[1][0]):
        if kind in SHAPES:
            count = CORNERS[SHAPES[kind]]
            require(lengths[own].min() >= count, "", "has a cell with too few nodes for its type. Export it again.")
            corners = leading(own, count)
            yield Block(SHAPES[kind], corners[:, AROUND[:count]] if kind in (PIXEL, VOXEL) else corners), own
        elif kind in (*CHAINS, POLYGON, QUADRATIC_POLYGON):
            for length, places in places_by_value(lengths[own] // (2 if kind == QUADRATIC_POLYGON else 1)):
                if length >= (CORNERS[CHAINS[kind]] if kind in CHAINS else 3):
                    corners = leading(own[places], length)
                    block = _links(CHAINS[kind], corners) if kind in CHAINS else polygon_block(corners, piece.points)
                    yield block, own[places].repeat(len(block.corners) // len(places))
        elif kind != EMPTY:
            raise InputError(
                f"has cells of the kind '{UNREADABLE.get(kind, kind)}', which cannot be read. "
                "Apply ParaView's filter Tetrahedralize, and save it again."
            )


def _links(shape: str, chains: np.ndarray) -> Block:
    links = np.lib.stride_tricks.sliding_window_view(chains, CORNERS[shape], axis=1).reshape(-1, CORNERS[shape])
    return Block(shape, links)
