"""Defines what every reader returns, and the steps towards it that the formats share."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from codesign.errors import require
from codesign.formats.meshes.cells import DIMENSIONS

MAX_NODES = 250_000
UNDEFINED_NODE = "has a cell with a node that it does not define. Export it again."

BY_DIMENSION = ("points", "lines", "surfaces")


class Block(NamedTuple):
    """Cells of one shape. Each is a row of its corners, which are places among the file's nodes, from 0."""

    shape: str
    corners: np.ndarray

    @property
    def dims(self) -> int:
        return DIMENSIONS[self.shape]

    def subset(self, chosen: np.ndarray) -> "Block":
        return Block(self.shape, self.corners[chosen])


Group = tuple[str, list[Block]]
"""A name and its cells. A file may use one name for several groups, such as an element set and a node set."""


class Contents(NamedTuple):
    """The mesh as a file states it, before any check."""

    points: np.ndarray
    labels: np.ndarray
    """The number that the file gives each node."""
    blocks: list[Block]
    groups: list[Group]
    is_axisymmetric: bool = False
    """Whether the file says that its cells are the section of a round body."""


class Index:
    """Finds nodes or elements by the numbers that a file gives them. Of two with one number, the later counts."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels
        self._is_dense = not len(labels) or (labels.min() >= 0 and labels.max() < 8 * len(labels))
        if self._is_dense:
            self._places = np.full(labels.max(initial=0) + 2, -1)
            self._places[labels] = np.arange(len(labels))
        else:
            self._places = labels.argsort(kind="stable")
            self._sorted = labels[self._places]

    def places(self, named: np.ndarray) -> np.ndarray:
        """Return the place of each number, or -1 for one that the file does not define."""
        if self._is_dense:
            return self._places[named.clip(-1, len(self._places) - 1)]
        nearest = np.searchsorted(self._sorted, named, side="right") - 1
        return np.where(self._sorted[nearest] == named, self._places[nearest], -1)

    def defined(self, named: np.ndarray) -> np.ndarray:
        """Return the places of those numbers that the file defines."""
        places = self.places(named)
        return places[places >= 0]

    def in_range(self, first: int, last: int, step: int = 1) -> np.ndarray:
        """Return the places of the defined numbers in a range, which includes its ends."""
        if last - first < len(self.labels):
            return self.defined(np.arange(first, last + 1, step))
        return np.flatnonzero((self.labels >= first) & (self.labels <= last) & ((self.labels - first) % step == 0))


def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Concatenate vectors of whole numbers, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])


def of_nodes(places: np.ndarray) -> list[Block]:
    """Return a set of nodes as the cells of a group."""
    return [Block("vertex", places[:, None])]


def chosen_by_block(blocks: list[Block], places: np.ndarray) -> Iterator[tuple[int, Block]]:
    """Yield each block's number and those of its cells that have the given places, counted through all blocks."""
    places = np.sort(places)
    starts = np.cumsum([0, *(len(block.corners) for block in blocks)])
    bounds = np.searchsorted(places, starts)
    for number in np.flatnonzero(np.diff(bounds)).tolist():
        yield number, blocks[number].subset(places[bounds[number] : bounds[number + 1]] - starts[number])


def of_cells(blocks: list[Block], places: np.ndarray) -> list[Block]:
    """Return the cells that have the given places, counted through all blocks."""
    return [block for _, block in chosen_by_block(blocks, places)]


def places_by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct value of a vector, in rising order, with the places that have it."""
    order = values.argsort(kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(values[order])) + 1) if len(values) else ():
        yield int(values[places[0]]), places


def split_by_tag(block: Block, tags: np.ndarray) -> list[tuple[int, Block]]:
    """Split a block by a whole number per cell, and return each number with its cells."""
    return [(tag, block.subset(places)) for tag, places in places_by_value(tags)]


def tagged_groups(
    tagged: Iterable[tuple[int, Block]], prefix: str, names: Mapping[tuple[int, int], str]
) -> list[Group]:
    """Make a group of the cells of each dimension and tag.

    One that is not in `names` is called like prefix_3, or like prefix_3_lines if a higher dimension has taken that.
    """
    cells: dict[tuple[int, int], list[Block]] = {}
    for tag, block in tagged:
        cells.setdefault((block.dims, tag), []).append(block)
    groups: list[Group] = []
    taken = set()
    for dims, tag in sorted(cells, key=lambda key: -key[0]):
        name = names.get((dims, tag))
        if not name:
            name = f"{prefix}_{tag}_{BY_DIMENSION[dims]}" if tag in taken else f"{prefix}_{tag}"
            taken.add(tag)
        groups.append((name, cells[dims, tag]))
    return groups


def require_node_count(count: int) -> None:
    """Raise an InputError if a mesh has too many corners."""
    require(count <= MAX_NODES, "", f"has {count:,} nodes, over the limit of {MAX_NODES:,}. Mesh it coarser.")
