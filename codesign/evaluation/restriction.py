"""Map the standard normal numbers of a fine domain to those of a coarse one that give nearly the same noise."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.space.axis import Axis
from codesign.space.domain import CPU, Domain
from codesign.space.grid_domain import GridDomain
from codesign.space.mesh.domain import MeshDomain
from codesign.space.sparse_map import SparseMap
from codesign.space.stencils import diagonal
from codesign.space.transforms import transform_axes
from codesign.spde.correlation import precision_and_root

Restriction = Callable[[Tensor, Tensor], Tensor]
"""A map to coarse numbers from (..., fine nodes) numbers, and as many independent spares that it may use."""


def restriction(coarse: Domain, fine: Domain, correlation_length: float) -> Restriction:
    if coarse.size == fine.size:
        return lambda numbers, _: numbers
    if isinstance(coarse, MeshDomain) and isinstance(fine, MeshDomain):
        return _between_meshes(coarse, fine)
    assert isinstance(coarse, GridDomain) and isinstance(fine, GridDomain)
    matrices = list(map(partial(_along_axis, correlation_length=correlation_length), coarse.axes, fine.axes))
    return lambda numbers, _: transform_axes(numbers.unflatten(-1, fine.shape), matrices).flatten(2)


def _between_meshes(coarse: MeshDomain, fine: MeshDomain) -> Restriction:
    """Give half of each edge midpoint's noise to either end. Opposed spare numbers make the ends independent."""
    nodes = sparse.eye_array(coarse.size, format="csr")
    first, second = (nodes[ends] for ends in coarse.mesh.edges.T)
    shared, opposed = sparse.vstack([nodes, (first + second) / 2]), sparse.vstack([0 * nodes, (first - second) / 2])
    maps = [diagonal(coarse.volumes**-0.5) @ matrix.T @ diagonal(fine.volumes**0.5) for matrix in (shared, opposed)]
    from_numbers, from_spares = (SparseMap(matrix, CPU, torch.float64) for matrix in maps)
    return lambda numbers, spares: from_numbers(numbers) + from_spares(spares)


def _along_axis(coarse: Axis, fine: Axis, correlation_length: float) -> Tensor:
    """Return a (fine, coarse) matrix with orthonormal columns, which keeps numbers standard normal.

    Of those matrices it is the nearest to the one under which the two noise fields would be equal.
    """
    interpolation = coarse.hats(fine.nodes, coarse.dx).T
    fine_root, coarse_root = (precision_and_root(axis, correlation_length)[1] for axis in (fine, coarse))
    left, _, right = np.linalg.svd(np.linalg.pinv(fine_root) @ interpolation @ coarse_root, full_matrices=False)
    return torch.from_numpy(left @ right)
