"""Find where a mesh ends, or a part of its surface does."""

from itertools import combinations, product

import numpy as np

from codesign.space.mesh.triangulation import Triangulation

PARTS = 8
"""Into how many parts each edge of a rim is cut, for the points that stand for it."""


def points_on_the_boundary(mesh: Triangulation) -> np.ndarray:
    """Return (count, dims) points all over the boundary."""
    return _points_on(mesh, mesh.surface.facets)


def points_on_the_rim(mesh: Triangulation, facets: np.ndarray) -> np.ndarray:
    """Return points along the rim of some facets, which is where only one of them ends."""
    sides = np.concatenate([facets[:, own] for own in combinations(range(mesh.dims), mesh.dims - 1)])
    sides, counts = np.unique(np.sort(sides, axis=1), axis=0, return_counts=True)
    return _points_on(mesh, sides[counts == 1])


def _points_on(mesh: Triangulation, simplices: np.ndarray) -> np.ndarray:
    """Cover the simplices with points. Those on an axis of symmetry are left out, since the body goes on there."""
    shares = np.array([own for own in product(range(PARTS + 1), repeat=simplices.shape[1]) if sum(own) == PARTS])
    return (shares / PARTS @ mesh.points[simplices[mesh.is_off_the_axis(simplices)]]).reshape(-1, mesh.dims)
