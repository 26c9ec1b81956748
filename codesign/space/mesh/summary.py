"""Describes a mesh in a few lines, in which a wrong unit or a lost group shows at once."""

import numpy as np
from scipy import sparse

from codesign.formats.meshes import cells as simplices
from codesign.space.mesh.regions import Regions
from codesign.space.mesh.triangulation import Triangulation

WIDTH = 100
MEASURES = ("points", "length", "area", "volume")


def summary(regions: Regions) -> dict[str, list[str]]:
    """Return the lines on the mesh, on its extent and on its groups, each under its heading."""
    mesh = regions.mesh
    counts = f"{mesh.size:,} nodes, {len(mesh.cells):,} {'triangles' if mesh.dims == 2 else 'tetrahedra'}"
    if (pieces := _count_pieces(mesh)) > 1:
        counts += f", in {pieces:,} pieces that are not joined"
    by_measure: dict[str, list[str]] = {}
    for name in mesh.groups:
        measure, amount = _measured(mesh, regions.simplices_of(name))
        by_measure.setdefault(measure, []).append(f"{name} = {amount}")
    groups = [line for measure in MEASURES[::-1] for line in _wrapped(f"{measure}: ", by_measure.get(measure, []))]
    return {
        "mesh": [f"{counts}, {' '.join(_measured(mesh, mesh.cells))}"],
        "extent": [regions.span],
        "groups": groups or ["none"],
    }


def _measured(mesh: Triangulation, group: np.ndarray) -> tuple[str, str]:
    """Return what kind of measure a group has, and its amount. In a round body, that of what it sweeps out."""
    dims = group.shape[1] - 1
    if not dims:
        return MEASURES[0], f"{len(group):,}"
    if mesh.is_axisymmetric and (swept := mesh.shared_out(group).sum()):
        return MEASURES[dims + 1], f"{swept:.5g}"
    return MEASURES[dims], f"{simplices.measures(group, mesh.points).sum():.5g}"


def _count_pieces(mesh: Triangulation) -> int:
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array((np.ones(len(mesh.edges), dtype=bool), tuple(mesh.edges.T)), shape=(mesh.size, mesh.size))
    return connected_components(links, directed=False)[0]


def _wrapped(heading: str, entries: list[str]) -> list[str]:
    """Fill lines with a list, and break them only between its entries."""
    lines: list[str] = []
    for entry in entries:
        if not lines:
            lines.append(heading + entry)
        elif len(lines[-1]) + len(entry) < WIDTH:
            lines[-1] += f", {entry}"
        else:
            lines[-1] += ","
            lines.append(" " * len(heading) + entry)
    return lines
