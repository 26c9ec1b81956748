"""Joins the pieces of a VTK data set into one mesh, and finds the groups in its cell arrays."""

import re

import numpy as np

from codesign.formats.meshes import scikit_fem
from codesign.formats.meshes.contents import Block, Contents, Group, split_by_tag, tagged_groups
from codesign.formats.meshes.vtk_cells import Piece, blocks_of

MAX_LABELS = 64
"""A cell array with more distinct values than this is taken for a numbering or a result, and not for groups."""
GHOST_TYPE, GHOST_LEVELS = "vtkGhostType", "vtkGhostLevels"
ABSENT_CELL, HIDDEN_POINT = 1 | 8 | 32, 2
"""The bits of a ghost type that mark a cell as duplicate, refined or hidden, and a point as hidden."""
NO_LABELS = (scikit_fem.PREFIX, "gmsh:geometrical", GHOST_TYPE, GHOST_LEVELS)
WORDS_FOR_LABEL = ("id", "ids", "index", "label", "marker", "no", "number", "tag", "tags", "type")
SAME_POINT = 3e-7
"""Points of two pieces are one if they are within this share of the mesh's extent, which float32 can just resolve."""


def assemble(pieces: list[Piece], is_by_meshio: bool) -> Contents:
    points, places = _shared_points(pieces)
    names = list(dict.fromkeys(name for piece in pieces for name in piece.arrays))
    blocks: list[Block] = []
    arrays: dict[str, list[np.ndarray | None]] = {name: [] for name in names}
    for piece, own_places in zip(pieces, places, strict=True):
        for block, cells in blocks_of(piece):
            is_real = ~_are_ghosts(piece, block, cells)
            blocks.append(Block(block.shape, own_places[block.corners[is_real]]))
            for name in names:
                arrays[name].append(piece.arrays[name][cells[is_real]] if name in piece.arrays else None)
    groups: list[Group] = []
    for name, values in arrays.items():
        labelled = [(block, own) for block, own in zip(blocks, values, strict=True) if own is not None]
        if labelled and name.startswith(scikit_fem.PREFIX):
            groups += scikit_fem.groups(blocks, {name: labelled[0][1]})
        elif labelled and not name.startswith(NO_LABELS):
            groups += _groups_in(name, labelled, is_by_meshio)
    return Contents(points, np.arange(len(points)), blocks, groups)


def _shared_points(pieces: list[Piece]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the points without those that an earlier piece has too, and where each piece's points are among them."""
    points = np.concatenate([np.zeros((0, 3)), *(piece.points for piece in pieces)])
    sizes = [len(piece.points) for piece in pieces]
    firsts = np.arange(len(points))
    if np.count_nonzero(sizes) > 1 and np.isfinite(points).all():
        from scipy.spatial import KDTree

        pairs = KDTree(points).query_pairs(SAME_POINT * np.ptp(points, axis=0).max(), output_type="ndarray")
        owners = np.arange(len(pieces)).repeat(sizes)[pairs]
        earlier, later = pairs[owners[:, 0] != owners[:, 1]].T
        np.minimum.at(firsts, later, earlier)
        while (firsts[firsts] != firsts).any():
            firsts = firsts[firsts]
    is_first = firsts == np.arange(len(points))
    places = (is_first.cumsum() - 1)[firsts]
    return points[is_first], np.split(places, np.cumsum(sizes, dtype=int))[:-1]


def _are_ghosts(piece: Piece, block: Block, cells: np.ndarray) -> np.ndarray:
    """Tell which of a block's cells are copies from another piece, or are blanked."""
    is_ghost = np.zeros(len(cells), dtype=bool)
    if GHOST_TYPE in piece.arrays:
        is_ghost |= piece.arrays[GHOST_TYPE][cells].astype(int) & ABSENT_CELL > 0
    if GHOST_LEVELS in piece.arrays:
        is_ghost |= piece.arrays[GHOST_LEVELS][cells] > 0
    if piece.point_ghosts is not None:
        is_ghost |= (piece.point_ghosts.astype(int) & HIDDEN_POINT > 0)[block.corners].any(1)
    return is_ghost


def _groups_in(array: str, labelled: list[tuple[Block, np.ndarray]], is_by_meshio: bool) -> list[Group]:
    """Return a group for each value of an array, if it holds few strings or few whole numbers."""
    values = np.unique(np.concatenate([own for _, own in labelled]))
    prefix = re.sub(r"\W", "_", array.removeprefix("gmsh:"))
    if not 0 < len(values) <= MAX_LABELS:
        return []
    if values.dtype.kind == "U":
        names = {value: re.sub(r"\W", "_", f"{prefix}_{value}") for value in values.tolist() if value}
    elif not (np.isfinite(values).all() and (values % 1 == 0).all()):
        return []
    elif _lists_sets(array, values, is_by_meshio):
        names = dict(enumerate(array.split("-")))
    else:
        tagged = [entry for block, own in labelled for entry in split_by_tag(block, own)]
        return tagged_groups([(tag, block) for tag, block in tagged if tag >= 0], prefix, {})
    return [(name, [block.subset(own == value) for block, own in labelled]) for value, name in names.items()]


def _lists_sets(array: str, values: np.ndarray, is_by_meshio: bool) -> bool:
    """Tell whether an array is how meshio saves named sets.

    Its name then joins theirs with hyphens, and its values count them from 0, with -1 for a cell in none.
    """
    words = array.split("-")
    fits = len(words) > 1 and values[0] >= -1 and values[-1] < len(words)
    return bool(fits and words[-1].lower() not in WORDS_FOR_LABEL and (is_by_meshio or values[0] == -1))
