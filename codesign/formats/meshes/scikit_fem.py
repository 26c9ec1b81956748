"""Decodes the named boundaries and subdomains that scikit-fem saves as arrays on the cells."""

from collections.abc import Mapping

import numpy as np

from codesign.formats.meshes.cells import FACET_SHAPES
from codesign.formats.meshes.contents import Block, Group

PREFIX = "skfem:"
FACETS = {
    "triangle": [[0, 1], [1, 2], [0, 2]],
    "quad": [[0, 1], [1, 2], [2, 3], [0, 3]],
    "tetra": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [[0, 4, 7, 3], [0, 3, 2, 1], [0, 1, 5, 4], [3, 7, 6, 2], [4, 5, 6, 7], [1, 2, 6, 5]],
}
"""The facets of a saved cell, in the order of the bits that say which of them a boundary holds."""


def groups(blocks: list[Block], arrays: Mapping[str, np.ndarray]) -> list[Group]:
    """Return the groups among a file's arrays, if it has cells of one shape as scikit-fem's files do."""
    found: list[Group] = []
    for array, values in arrays.items():
        if not array.startswith(PREFIX) or len(blocks) != 1:
            continue
        (block,) = blocks
        kind, _, name = array.removeprefix(PREFIX).partition(":")
        if kind == "s":
            found.append((name, [block.subset(values != 0)]))
        elif kind == "b" and block.shape in FACETS:
            facets = block.corners[:, FACETS[block.shape]]
            is_held = values.astype(np.int64)[:, None] >> np.arange(facets.shape[1]) & 1 == 1
            found.append((name, [Block(FACET_SHAPES[facets.shape[2]], facets[is_held])]))
    return found
