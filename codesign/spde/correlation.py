"""Covariance operators Q for noise that is correlated in space over a length ℓ.

Fields are flattened to (..., nodes). With w the quadrature weights, the noise at the nodes has the covariance
Q w⁻¹ = R Rᵀ.
"""

import math
from typing import Protocol

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.space.axis import Axis
from codesign.space.domain import Domain
from codesign.space.grid_domain import GridDomain
from codesign.space.mesh.domain import MeshDomain
from codesign.space.solvers import Solver
from codesign.space.sparse_map import SparseMap
from codesign.space.stencils import diagonal
from codesign.space.transforms import transform_axes


class Correlation(Protocol):
    """What sampling the noise and the change of measure need from a covariance."""

    def dual(self, fields: Tensor) -> Tensor:
        """Apply the precision matrix w Q⁻¹ = (R Rᵀ)⁻¹ to float64 (count, nodes) fields."""

    def root(self, standard: Tensor) -> Tensor:
        """Apply R, which turns (..., nodes) standard normal numbers into correlated noise."""

    def root_transposed(self, rows: Tensor) -> Tensor:
        """Apply Rᵀ to (count, nodes) rows."""


def correlation_on(domain: Domain, length: float) -> Correlation:
    """Return the covariance with that correlation length: separable on a grid, and Matérn on a mesh."""
    if isinstance(domain, MeshDomain):
        return Matern(domain, length)
    assert isinstance(domain, GridDomain)
    return AlongAxes(domain, length)


class AlongAxes:
    """The separable covariance Q = Π (1 - ℓ² ∂²)⁻¹ on a grid, with one factor per axis.

    Away from the ends, each factor is the exponential (Ornstein-Uhlenbeck) kernel exp(-|x - x'| / ℓ) / 2ℓ.
    """

    def __init__(self, domain: GridDomain, length: float) -> None:
        exact, self.shape = domain.to(domain.device, torch.float64), domain.shape
        pairs = [precision_and_root(axis, length) for axis in domain.axes]
        self.precisions = [exact.tensor(precision) for precision, _ in pairs]
        self.roots = [domain.tensor(root.T) for _, root in pairs]

    def dual(self, fields: Tensor) -> Tensor:
        return self._transformed(fields, self.precisions)

    def root(self, standard: Tensor) -> Tensor:
        return self._transformed(standard, self.roots)

    def root_transposed(self, rows: Tensor) -> Tensor:
        return self._transformed(rows, [root.T for root in self.roots])

    def _transformed(self, flat: Tensor, matrices: list[Tensor]) -> Tensor:
        return transform_axes(flat.unflatten(-1, self.shape), matrices).reshape_as(flat)


def precision_and_root(axis: Axis, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Return one axis's precision matrix K = w (1 - ℓ² ∂²), and a matrix R with R Rᵀ = K⁻¹.

    Both are (points, points), and zero in the rows and columns of Dirichlet nodes.
    """
    stiffness = axis.face_difference.T @ diagonal(axis.faces.conductance * axis.dx**2) @ axis.face_difference
    free = np.ix_(axis.weights > 0, axis.weights > 0)
    precision, root = np.zeros((2, axis.points, axis.points))
    precision[free] = (sparse.diags_array(axis.weights) + length**2 * stiffness).toarray()[free]
    root[free] = np.linalg.inv(np.linalg.cholesky(precision[free])).T
    return precision, root


class Matern:
    """The Matérn covariance Q = (1 - ℓ² Δ / 2)⁻² on a mesh, sampled by solving an elliptic SPDE with white noise.

    It agrees with a grid's Q on long waves, and has a finite variance in 2D and 3D. See Lindgren, Rue and Lindström
    (2011), "An explicit link between Gaussian fields and Gaussian Markov random fields", J. R. Stat. Soc. B 73.
    """

    def __init__(self, domain: MeshDomain, length: float) -> None:
        free = domain.scheme.free
        smoothing = diagonal(free) @ domain.scheme.smoothing(length / math.sqrt(2)) @ diagonal(free)
        self.solve, self.mass_roots = Solver(smoothing, free, domain), domain.tensor(np.sqrt(domain.volumes))
        self.smoothing = SparseMap(smoothing, domain.device, torch.float64)
        self.volumes = torch.tensor(domain.volumes, device=domain.device)

    def dual(self, fields: Tensor) -> Tensor:
        return self.smoothing(self.smoothing(fields) / self.volumes)

    def root(self, standard: Tensor) -> Tensor:
        return self.solve((standard * self.mass_roots).flatten(0, -2)).view(standard.shape)

    def root_transposed(self, rows: Tensor) -> Tensor:
        return self.solve(rows) * self.mass_roots
