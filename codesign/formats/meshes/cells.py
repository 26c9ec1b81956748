"""Splits cells of any shape into simplices, and measures and refines those.

A simplex is a point, a line, a triangle or a tetrahedron, stored as a row of node numbers.
"""

import itertools
import math

import numpy as np

CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
DIMENSIONS = dict.fromkeys(CORNERS, 3) | {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}
FACET_SHAPES = {2: "line", 3: "triangle", 4: "quad"}
"""The shape of a cell's edge or face, by its number of corners."""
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
MAX_KEY = 1 << 62
"""Keys stay below this, which leaves one bit for a caller's own use."""


def as_simplices(shape: str, cells: np.ndarray, flat_points: np.ndarray | None) -> np.ndarray:
    """Split cells into simplices on their corners.

    Given the points of a 2D mesh, it cuts each quadrilateral along its better diagonal.
    """
    if shape in FACES:
        pieces = _cones(cells, FACES[shape])
    elif shape == "quad":
        pieces = _cut(cells, cells.argmin(1) if flat_points is None else _better_diagonals(flat_points[cells]))
    else:
        return cells
    pairs = itertools.combinations(pieces.T, 2)
    return pieces[np.all([first != second for first, second in pairs], axis=0)]  # a collapsed cell repeats a corner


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


def sorted_corners(simplices: np.ndarray) -> list[np.ndarray]:
    """Return the lowest corner of each simplex, then the next, and so on. On such short rows, this beats a sort."""
    columns = [column.astype(np.int64) for column in simplices.T]
    for end in range(1, len(columns)):
        for right in range(end, 0, -1):
            pair = columns[right - 1], columns[right]
            columns[right - 1], columns[right] = np.minimum(*pair), np.maximum(*pair)
    return columns


def keys(simplices: np.ndarray) -> np.ndarray:
    """Return a whole number per simplex that sorts as its sorted corners do. Only keys from one call compare."""
    packed, *later = sorted_corners(simplices)
    base = int(simplices.max(initial=0)) + 1
    for column in later:
        if (int(packed.max(initial=0)) + 1) * base > MAX_KEY:
            packed = np.unique(packed, return_inverse=True)[1]
        packed = packed * base + column
    return packed


def among(simplices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return whether each simplex is one of the others."""
    own, theirs = np.split(keys(np.concatenate([simplices, others])), [len(simplices)])
    theirs = np.append(np.sort(theirs), MAX_KEY)
    return theirs[np.searchsorted(theirs, own)] == own


def distinct(simplices: np.ndarray) -> np.ndarray:
    """Drop repeated simplices, keeping the first of each in its place."""
    own = keys(simplices)
    if np.diff(np.sort(own)).all():  # the usual case, which a plain sort shows much sooner
        return simplices
    return simplices[np.sort(np.unique(own, return_index=True)[1])]


def faces_of(simplices: np.ndarray, corners: int) -> np.ndarray:
    """Return every face of each simplex that has `corners` corners, shaped (simplices, faces, corners)."""
    return simplices[:, list(itertools.combinations(range(simplices.shape[1]), corners))]


def spans(simplices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the edges from each simplex's first corner, shaped (edges, dims, simplices) for quick arithmetic."""
    edges = np.empty((simplices.shape[1] - 1, points.shape[1], len(simplices)))
    for axis, line in enumerate(points.T):
        at_corners = line[simplices.T]
        np.subtract(at_corners[1:], at_corners[0], out=edges[:, axis])
    return edges


def cofactors(edges: np.ndarray, row: int) -> np.ndarray:
    """Return one row of the cofactors of (2, 2, count) or (3, 3, count) matrices."""
    if len(edges) == 2:
        x, y = edges[1 - row]
        return np.array([-y, x] if row else [y, -x])
    (a, b, c), (x, y, z) = edges[(row + 1) % 3], edges[(row + 2) % 3]
    return np.array([b * z - c * y, c * x - a * z, a * y - b * x])


def determinants(edges: np.ndarray) -> np.ndarray:
    """Return the determinants of (2, 2, count) or (3, 3, count) matrices."""
    return dots(edges[0], cofactors(edges, 0))


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the scalar products of (dims, count) vectors."""
    return np.einsum("ij,ij->j", first, second)


def measures(simplices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return each simplex's volume, area or length, or 1 for a point."""
    edges = spans(simplices, points)
    if not len(edges):
        return np.ones(len(simplices))
    if len(edges) == points.shape[1]:
        return abs(determinants(edges)) / math.factorial(len(edges))
    return np.linalg.norm(edges[0] if len(edges) == 1 else np.cross(edges[0], edges[1], axis=0) / 2, axis=0)


def hat_slopes(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the (cells, corners, dims) gradients of the cells' barycentric coordinates."""
    edges = spans(cells, points)
    later = np.array([cofactors(edges, row) for row in range(len(edges))])
    later /= dots(edges[0], later[0])
    return np.ascontiguousarray(np.concatenate([-later.sum(0, keepdims=True), later]).transpose(2, 0, 1))


def halved(simplices: np.ndarray, edges: np.ndarray, nodes: int) -> np.ndarray:
    """Refine simplices by halving every edge. The midpoints of the sorted `edges` are numbered from `nodes` on."""
    edge_keys = edges[:, 0] * nodes + edges[:, 1]

    def node(name: str) -> np.ndarray:
        ends = sorted_corners(simplices[:, list(map(int, name))])
        return ends[0] if len(name) == 1 else nodes + np.searchsorted(edge_keys, ends[0] * nodes + ends[1])

    children = [child.split() for child in CHILDREN[simplices.shape[1]]]
    known = {name: node(name) for name in set().union(*children)}
    return np.concatenate([np.stack([known[name] for name in child], 1) for child in children])
