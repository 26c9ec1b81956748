"""Splits cells of any shape into simplices, and measures and refines those.

A simplex is a point, a line, a triangle or a tetrahedron, stored as a row of node numbers.
"""

import itertools
import math
import re

import numpy as np

from codesign.errors import InputError

CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
FACES = {
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
"""The faces of each solid cell that is not a tetrahedron, as lists of its corners."""
CHILDREN = {
    1: ["0"],
    2: ["0 01", "1 01"],
    3: ["0 01 02", "1 01 12", "2 02 12", "01 02 12"],
    4: [
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}
"""The children of a simplex under regular (red) refinement, by its number of corners.

One digit is a corner, and two digits are the midpoint between two corners. For tetrahedra, see Bey (1995),
"Tetrahedral grid refinement", Computing 55.
"""


def shape_of(kind: str) -> str:
    """Return the shape of one of meshio's cell types, such as "triangle" for "triangle6"."""
    shape = re.sub(r"^vtk_lagrange_|\d+$", "", kind.lower())
    shape = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(shape, shape)
    if shape not in CORNERS:
        raise InputError(f"has cells of the kind '{kind}'. Mesh it with triangles, quadrilaterals or tetrahedra.")
    return shape


def as_simplices(kind: str, cells: np.ndarray, flat_points: np.ndarray | None) -> np.ndarray:
    """Split cells into simplices on their corners, dropping any higher-order nodes.

    Given the points of a 2D mesh, it cuts each quadrilateral along its better diagonal.
    """
    shape = shape_of(kind)
    cells = cells[:, : CORNERS[shape]]
    if shape in FACES:
        pieces = _cones(cells, FACES[shape])
    elif shape == "quad":
        pieces = _cut(cells, cells.argmin(1) if flat_points is None else _better_diagonals(flat_points[cells]))
    else:
        return cells
    return pieces[(np.diff(np.sort(pieces)) > 0).all(1)]  # a collapsed cell repeats a corner


def _cut(quads: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Cut each quadrilateral into two triangles, along the diagonal from its corner `first`."""
    turned = np.take_along_axis(quads, (first[:, None] + np.arange(4)) % 4, axis=1)
    return np.concatenate([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]])


def _better_diagonals(corners: np.ndarray) -> np.ndarray:
    """Return the corner, 0 or 1, at which each quadrilateral's Delaunay diagonal starts.

    That diagonal splits the wider pair of opposite angles, so it lies inside a concave quadrilateral too.
    """
    onward, back = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    turns = onward[..., 0] * back[..., 1] - onward[..., 1] * back[..., 0]
    angles = np.arctan2(turns * np.sign(turns.sum(1, keepdims=True)), (onward * back).sum(-1)) % (2 * np.pi)
    return (angles[:, 1] + angles[:, 3] > np.pi + 1e-4).astype(int)


def _cones(cells: np.ndarray, faces: list[list[int]]) -> np.ndarray:
    """Split solid cells into tetrahedra, by joining each cell's lowest-numbered node to its faces.

    Each face is cut from its own lowest-numbered node, so that neighbouring cells agree. See Dompierre, Labbé, Vallet
    and Camarero (1999), "How to subdivide pyramids, prisms and hexahedra into tetrahedra".
    """
    cones, tips = [], cells.min(1, keepdims=True)
    for face in (cells[:, corners] for corners in faces):
        triangles = face if face.shape[1] == 3 else _cut(face, face.argmin(1))
        cones.append(np.hstack([np.tile(tips, (len(triangles) // len(cells), 1)), triangles]))
    return np.concatenate(cones)


def keys(simplices: np.ndarray) -> np.ndarray:
    """Return one sortable key per simplex, which does not depend on the order of its corners."""
    ordered = np.ascontiguousarray(np.sort(simplices), dtype=">u4")
    return ordered.view(f"V{4 * simplices.shape[1]}").ravel()


def distinct(simplices: np.ndarray) -> np.ndarray:
    """Drop repeated simplices, keeping the first of each in its place."""
    return simplices[np.sort(np.unique(keys(simplices), return_index=True)[1])]


def faces_of(simplices: np.ndarray, corners: int) -> np.ndarray:
    """Return every face of each simplex that has `corners` corners, shaped (simplices, faces, corners)."""
    return simplices[:, list(itertools.combinations(range(simplices.shape[1]), corners))]


def measures(simplices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return each simplex's volume, area or length, or 1 for a point."""
    spans = points[simplices[:, 1:]] - points[simplices[:, :1]]
    if spans.shape[1] == spans.shape[2]:
        return abs(np.linalg.det(spans)) / math.factorial(spans.shape[1])
    return np.sqrt(np.linalg.det(spans @ spans.swapaxes(1, 2)).clip(min=0)) / math.factorial(spans.shape[1])


def halved(simplices: np.ndarray, edges: np.ndarray, nodes: int) -> np.ndarray:
    """Refine simplices by halving every edge. The midpoints of the sorted `edges` are numbered from `nodes` on."""

    def node(name: str) -> np.ndarray:
        ends = simplices[:, list(map(int, name))]
        return ends[:, 0] if len(name) == 1 else nodes + np.searchsorted(keys(edges), keys(ends))

    children = [child.split() for child in CHILDREN[simplices.shape[1]]]
    known = {name: node(name) for name in set().union(*children)}
    return np.concatenate([np.stack([known[name] for name in child], 1) for child in children])
