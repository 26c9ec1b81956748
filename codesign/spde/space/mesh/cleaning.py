"""Turns the cells of a mesh file into a valid triangulation, or says what is wrong with them."""

from typing import NamedTuple

import numpy as np

from codesign.errors import InputError, require
from codesign.spde.space.mesh import cells as simplices
from codesign.spde.space.mesh.triangulation import Numbering, Triangulation

MAX_NODES = 50_000
SOLIDS, SHEETS = ("tetra", *simplices.FACES), ("triangle", "quad")
SLIVER = 1e-10
"""A cell is degenerate if its area or volume is at most this share of its longest edge's square or cube."""


class Block(NamedTuple):
    """Cells of one of meshio's types, each a row of node numbers."""

    kind: str
    cells: np.ndarray


def clean(points: np.ndarray, blocks: list[Block], groups: dict[str, list[Block]], labels: np.ndarray) -> Triangulation:
    """Build a checked triangulation from a file's points, cells and groups, and the numbers that it gives the points.

    Nodes that are no corner of a cell are dropped, and the others keep their order.
    """
    blocks = [block for block in blocks if len(block.cells)]
    shapes = {simplices.shape_of(block.kind) for block in blocks}
    dims = 3 if shapes & set(SOLIDS) else 2
    require(
        shapes & {*SOLIDS, *SHEETS},
        "",
        "holds no triangles, quadrilaterals or tetrahedra. Gmsh saves only the cells of physical groups, "
        "so put the surface or volume in one.",
    )
    for block in blocks:
        is_known = block.cells.min() >= 0 and block.cells.max() < len(points)
        require(is_known, "", "has a cell with a node that it does not define. Export it again.")
    blocks = [block for block in blocks if simplices.shape_of(block.kind) in (SOLIDS if dims == 3 else SHEETS)]
    corners = [cells[:, : simplices.CORNERS[simplices.shape_of(kind)]].ravel() for kind, cells in blocks]
    used = np.unique(np.concatenate(corners))
    require(len(used) <= MAX_NODES, "", f"has {len(used):,} nodes, over the limit of {MAX_NODES:,}. Mesh it coarser.")
    require(np.isfinite(points[used]).all(), "", "has a coordinate that is not finite. Export it again.")
    if dims == 2:
        points = _flattened(points, used)
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))

    def merged(listed: list[Block]) -> np.ndarray:
        """Return the distinct simplices of the highest dimension. Gmsh 2.2 repeats a cell for each of its groups."""
        pieces = [numbers[simplices.as_simplices(*block, points if dims == 2 else None)] for block in listed]
        highest = np.concatenate([piece for piece in pieces if piece.shape[1] == max(p.shape[1] for p in pieces)])
        return simplices.distinct(highest[(highest >= 0).all(1)])

    named = {name: merged(listed) for name, listed in groups.items() if listed}
    named = {name: group for name, group in named.items() if len(group)}
    return checked(points[used], merged(blocks), named, Numbering(used, labels[used], len(points)))


def _flattened(points: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return a flat mesh's points in 2D, by dropping the coordinate that is constant."""
    if points.shape[1] == 2:
        return points
    extents = np.ptp(points[used], axis=0)
    constant = np.flatnonzero(extents <= 1e-6 * extents.max())
    require(
        len(constant),
        "",
        "is a curved or tilted surface without a volume. Lay a flat part in the x-y plane; mesh a solid one in 3D, "
        "and in Gmsh put its volume in a physical group.",
    )
    return np.delete(points, constant[-1], axis=1)


def checked(
    points: np.ndarray, cells: np.ndarray, groups: dict[str, np.ndarray], in_file: Numbering | None = None
) -> Triangulation:
    """Return the triangulation, or raise an InputError if its cells are degenerate or overlap."""
    mesh = Triangulation(points.astype(np.float64), cells.astype(np.int64), groups, in_file=in_file)
    require(len(cells), "", "has only collapsed cells. Mesh it again.")
    ends = mesh.points[simplices.faces_of(mesh.cells, 2)]
    longest = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1).max(1)
    flat = np.flatnonzero(~(mesh.cell_volumes > SLIVER * longest**mesh.dims))
    if len(flat):
        measure = "area" if mesh.dims == 2 else "volume"
        where = _place(mesh.centres[flat[0]])
        raise InputError(
            f"is degenerate: {len(flat)} of its cells have no {measure}, the first at {where}. Mesh it again."
        )
    require(mesh.volumes.all(), "", "has a collapsed cell. Mesh it again.")
    _require_no_overlap(mesh)
    return mesh


def _require_no_overlap(mesh: Triangulation) -> None:
    """Raise an InputError unless each shared facet has exactly one cell on either side."""
    facets = simplices.faces_of(mesh.cells, mesh.dims).reshape(-1, mesh.dims)
    inward = mesh.hat_slopes[:, ::-1].reshape(-1, mesh.dims)
    _, numbers, counts = np.unique(simplices.keys(facets), return_inverse=True, return_counts=True)
    sums = np.zeros((len(counts), mesh.dims))
    np.add.at(sums, numbers, inward / np.linalg.norm(inward, axis=1, keepdims=True))
    is_folded = ((counts > 1) & (np.linalg.norm(sums, axis=1) > 0.5))[numbers]
    if is_folded.any():
        where = _place(mesh.points[facets[is_folded.argmax()]].mean(0))
        raise InputError(f"is tangled: cells overlap at {where}. Mesh it again.")


def _place(point: np.ndarray) -> str:
    return f"({', '.join(f'{coordinate:.4g}' for coordinate in point)})"
