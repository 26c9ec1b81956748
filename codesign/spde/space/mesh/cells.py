"""Cells of any shape as simplices: points, lines, triangles and tetrahedra, each a row of node numbers."""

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
CHILDREN = {
    1: ["0"],
    2: ["0 01", "1 01"],
    3: ["0 01 02", "1 01 12", "2 02 12", "01 02 12"],
    4: [
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}
"""By a simplex's corners, its halves. Two digits are the middle between two corners."""


def shape_of(kind: str) -> str:
    """meshio's name of a cell, without its order."""
    shape = re.sub(r"^vtk_lagrange_|\d+$", "", kind.lower())
    shape = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(shape, shape)
    if shape not in CORNERS:
        raise InputError(f"has cells of the kind '{kind}'. Mesh it with triangles, quadrilaterals or tetrahedra.")
    return shape


def as_simplices(kind: str, cells: np.ndarray, flat_points: np.ndarray | None) -> np.ndarray:
    """By their corners. With the points of a flat mesh, quadrilaterals are cut along their better diagonal."""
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
    """Along the diagonal from each one's corner `first`."""
    turned = np.take_along_axis(quads, (first[:, None] + np.arange(4)) % 4, axis=1)
    return np.concatenate([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]])


def _better_diagonals(corners: np.ndarray) -> np.ndarray:
    """The one through the wider pair of angles, which for a dart is the one inside."""
    onward, back = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    turns = onward[..., 0] * back[..., 1] - onward[..., 1] * back[..., 0]
    angles = np.arctan2(turns * np.sign(turns.sum(1, keepdims=True)), (onward * back).sum(-1)) % (2 * np.pi)
    return (angles[:, 1] + angles[:, 3] > np.pi + 1e-4).astype(int)


def _cones(cells: np.ndarray, faces: list[list[int]]) -> np.ndarray:
    """From each cell's lowest node to its faces, which are cut from their own lowest, so that neighbours agree."""
    cones, tips = [], cells.min(1, keepdims=True)
    for face in (cells[:, corners] for corners in faces):
        triangles = face if face.shape[1] == 3 else _cut(face, face.argmin(1))
        cones.append(np.hstack([np.tile(tips, (len(triangles) // len(cells), 1)), triangles]))
    return np.concatenate(cones)


def keys(simplices: np.ndarray) -> np.ndarray:
    """One value each, which is the same whatever the order of the corners."""
    ordered = np.ascontiguousarray(np.sort(simplices), dtype=">u4")
    return ordered.view(f"V{4 * simplices.shape[1]}").ravel()


def distinct(simplices: np.ndarray) -> np.ndarray:
    return simplices[np.sort(np.unique(keys(simplices), return_index=True)[1])]


def faces_of(simplices: np.ndarray, corners: int) -> np.ndarray:
    """(simplices, faces, corners)."""
    return simplices[:, list(itertools.combinations(range(simplices.shape[1]), corners))]


def measures(simplices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Volumes, areas or lengths; 1 for a point."""
    spans = points[simplices[:, 1:]] - points[simplices[:, :1]]
    if spans.shape[1] == spans.shape[2]:
        return abs(np.linalg.det(spans)) / math.factorial(spans.shape[1])
    return np.sqrt(np.linalg.det(spans @ spans.swapaxes(1, 2)).clip(min=0)) / math.factorial(spans.shape[1])


def shared_out(simplices: np.ndarray, amounts: np.ndarray, nodes: int) -> np.ndarray:
    """Per node, its equal share of the amount of each simplex that it is a corner of."""
    totals = np.zeros(nodes, dtype=amounts.dtype)
    np.add.at(totals, simplices, amounts[:, None] / simplices.shape[1])
    return totals


def halved(simplices: np.ndarray, edges: np.ndarray, nodes: int) -> np.ndarray:
    """Half as large along each edge. The middles of the sorted `edges` are numbered from `nodes` on."""

    def node(name: str) -> np.ndarray:
        ends = simplices[:, list(map(int, name))]
        return ends[:, 0] if len(name) == 1 else nodes + np.searchsorted(keys(edges), keys(ends))

    children = [child.split() for child in CHILDREN[simplices.shape[1]]]
    known = {name: node(name) for name in set().union(*children)}
    return np.concatenate([np.stack([known[name] for name in child], 1) for child in children])
