"""What a bonded patch feels of a structure, and by the same token how it pushes on it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from codesign.space.mesh.domain import MeshDomain
from codesign.space.sparse_map import selection
from codesign.space.stencils import diagonal


class Strain(NamedTuple):
    """A system's strain at each node. A patch of moment m does the work  Σ areas m strain."""

    reading: sparse.csr_array
    """The (nodes, parts * nodes) matrix that gives it."""
    areas: np.ndarray
    """The length or the area that each node stands for. It is 0 where no patch can be bonded."""
    forces: sparse.csr_array | None
    """The (parts * nodes, nodes) forcing of each part for a moment at each node, or None if the forcing is a moment."""


def of_displacements(reading: sparse.csr_array, areas: np.ndarray, volumes: np.ndarray) -> Strain:
    """Complete the strain of a system whose parts are its displacements and then their rates, which forces drive.

    Args:
        reading: The (nodes, fields * nodes) matrix that gives the strain of the displacements.
        volumes: The volume over which a force acts at each of their values, or 0 where none does.
    """
    per_volume = np.divide(1, volumes, out=np.zeros_like(volumes), where=volumes > 0)
    forces, nothing = diagonal(per_volume) @ reading.T @ diagonal(areas), sparse.csr_array(reading.shape)
    return Strain(sparse.hstack([reading, nothing], "csr"), areas, sparse.vstack([nothing.T, forces], "csr"))


def curvature_on(domain: MeshDomain) -> sparse.csr_array:
    """Return the matrix that gives the sum of a deflection's two curvatures, from its averaged slopes."""
    first, second = domain.scheme.forms.slopes
    return first @ first + second @ second


def surface_stretch(domain: MeshDomain) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the matrix that gives the relative change of a solid's surface area, and each node's share of that area.

    It acts on the displacements along x, y and z in turn. A node inside gets the value of the nearest one outside.
    """
    from scipy.spatial import KDTree

    mesh, (facets, _, normals, areas) = domain.mesh, domain.mesh.surface
    corners = mesh.points[facets]
    turned = np.cross(normals[:, None], np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1))
    # Each corner's basis function rises toward it, at right angles to the opposite edge.
    rises = np.sign((turned * (corners - corners.mean(1, keepdims=True))).sum(2, keepdims=True))
    slopes = rises * turned / (2 * areas[:, None, None])
    rows = np.arange(len(facets)).repeat(3)

    def by_facet(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values.ravel(), (rows, facets.ravel())), shape=(len(facets), mesh.size))

    shares = by_facet(areas.repeat(3) / 3).T
    totals = shares.sum(1)
    outside = np.flatnonzero(totals)
    nearest = outside[KDTree(mesh.points[outside]).query(mesh.points)[1]]
    averaging = diagonal(1 / totals[nearest]) @ selection(nearest, mesh.size) @ shares
    return averaging @ sparse.hstack([by_facet(slopes[..., axis]) for axis in range(3)], "csr"), totals
