"""Turns the cells of a mesh file into a valid triangulation, or says what is wrong with them."""

import itertools
import math

import numpy as np

from codesign.errors import InputError, require
from codesign.formats.meshes import cells as simplices
from codesign.formats.meshes.contents import UNDEFINED_NODE, Block, Contents, Group, require_node_count
from codesign.space.mesh.triangulation import Numbering, Triangulation

SLIVER = 1e-10
"""A cell is degenerate if its area or volume is at most this share of its longest edge's square or cube."""


def clean(contents: Contents) -> Triangulation:
    """Build a checked triangulation from the contents of a file.

    Nodes that are no corner of a cell are dropped, and the others keep their order.
    """
    points, blocks = contents.points, [block for block in contents.blocks if len(block.corners)]
    dims = max((block.dims for block in blocks), default=0)
    require(
        dims >= 2,
        "",
        "holds no triangles, quadrilaterals or tetrahedra. Gmsh saves only the cells of physical groups, "
        "so put the surface or volume in one.",
    )
    is_used = np.zeros(len(points), dtype=bool)
    for block in blocks:
        require(block.corners.min() >= 0 and block.corners.max() < len(points), "", UNDEFINED_NODE)
        if block.dims == dims:
            is_used[block.corners] = True
    used = np.flatnonzero(is_used)
    require_node_count(len(used))
    require(np.isfinite(points[used]).all(), "", "has a coordinate that is not finite. Export it again.")
    if dims == 2:
        points = _flattened(points, used)
    numbers = np.where(is_used, is_used.cumsum() - 1, -1)

    def merged(listed: list[Block]) -> np.ndarray:
        """Return the distinct simplices of the highest dimension. Gmsh 2.2 repeats a cell for each of its groups."""
        highest = max(block.dims for block in listed)
        flat_points = points if dims == 2 else None
        pieces = [simplices.as_simplices(*block, flat_points) for block in listed if block.dims == highest]
        renumbered = numbers[np.concatenate(pieces)]
        is_attached = renumbered.min(initial=0) >= 0
        return simplices.distinct(renumbered if is_attached else renumbered[(renumbered >= 0).all(1)])

    filled: list[Group] = [(name, [own for own in listed if len(own.corners)]) for name, listed in contents.groups]
    groups = _named([(name, merged(listed)) for name, listed in filled if listed])
    labels = contents.labels[used]
    if not np.diff(np.sort(labels)).all():  # the instances of an assembly each count from 1
        labels = used + 1
    return checked(points[used], merged(blocks), groups, Numbering(used, labels, len(points)))


def namesake(name: str, dims: int) -> str:
    """Return the name of a group whose own name belongs to one of a higher dimension."""
    return f"{name} ({('nodes', 'lines', 'surfaces')[dims]})"


def _named(listed: list[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Give each group a name of its own. Those of one name and one dimension are joined."""
    by_name: dict[str, dict[int, np.ndarray]] = {}
    for name, group in listed:
        if len(group):
            own, dims = by_name.setdefault(name, {}), group.shape[1] - 1
            own[dims] = simplices.distinct(np.concatenate([own[dims], group])) if dims in own else group
    groups = {}
    for name, own in by_name.items():
        groups[name] = own.pop(max(own))
        if 0 in own and np.array_equal(np.sort(own[0][:, 0]), np.flatnonzero(np.bincount(groups[name].ravel()))):
            del own[0]  # preprocessors write a node set beside every element set
        groups |= {namesake(name, dims): group for dims, group in own.items()}
    return groups


def _flattened(points: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return a flat mesh's points in 2D, by dropping the coordinate that is constant."""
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
    edges = simplices.spans(np.stack(simplices.sorted_corners(mesh.cells), axis=1), mesh.points)
    determinants = simplices.determinants(edges)
    sides = itertools.chain(edges, (first - second for first, second in itertools.combinations(edges, 2)))
    longest = np.sqrt(np.max([simplices.dots(side, side) for side in sides], axis=0))
    flat = np.flatnonzero(~(abs(determinants) / math.factorial(mesh.dims) > SLIVER * longest**mesh.dims))
    if len(flat):
        measure = "area" if mesh.dims == 2 else "volume"
        where = _place(mesh.centres[flat[0]])
        raise InputError(
            f"is degenerate: {len(flat)} of its cells have no {measure}, the first at {where}. Mesh it again."
        )
    require(np.bincount(mesh.cells.ravel(), minlength=mesh.size).all(), "", "has a collapsed cell. Mesh it again.")
    _require_no_overlap(mesh, determinants > 0)
    return mesh


def _require_no_overlap(mesh: Triangulation, is_positive: np.ndarray) -> None:
    """Raise an InputError if two cells lie on the same side of a facet.

    `is_positive` is each cell's orientation when its corners are sorted. The side of a sorted facet on which its cell
    lies follows from that, and alternates with the corner that the facet leaves out.
    """
    ordered = np.stack(simplices.sorted_corners(mesh.cells), axis=1).astype(np.int32)
    facets = simplices.faces_of(ordered, mesh.dims).reshape(-1, mesh.dims)
    sides = is_positive[:, None] ^ (np.arange(mesh.dims + 1) % 2 == 1)
    keys = 2 * simplices.keys(facets) + sides.ravel()
    in_order = np.sort(keys)
    repeated = in_order[1:][in_order[1:] == in_order[:-1]]
    if len(repeated):
        where = _place(mesh.points[facets[(keys == repeated[0]).argmax()]].mean(0))
        raise InputError(f"is tangled: cells overlap at {where}. Mesh it again.")


def _place(point: np.ndarray) -> str:
    return f"({', '.join(f'{coordinate:.4g}' for coordinate in point)})"
