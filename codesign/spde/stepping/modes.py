"""Diagonalises a separable operator on a grid, in modes that are products of one eigenvector per axis.

This is the fast diagonalisation method of Lynch, Rice and Thomas (1964), "Direct solution of partial difference
equations by tensor product methods", Numer. Math. 6.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from codesign.space.axis import Axis
from codesign.space.grid_domain import GridDomain
from codesign.space.stencils import Differences

TOLERANCE = 1e-12


@dataclass(frozen=True)
class Modes:
    """A basis of product modes, and the operator in that basis."""

    rates: np.ndarray
    """The (*modes, parts, parts) matrices that couple the state's parts within each mode."""
    analysis: list[np.ndarray]
    """Each axis's matrix from all its nodes to its modes."""
    synthesis: list[np.ndarray]
    """Each axis's matrix from its modes back to all its nodes."""


def find_modes(inner: sparse.csr_array, domains: list[GridDomain]) -> Modes | None:
    """Return product modes that decouple the matrix A on the free nodes, or None if none are found.

    It tries the eigenvectors of A's own part along each axis, and then those of the Laplacian.
    """
    axes = domains[0].axes
    if any(not np.array_equal(domain.weights, domains[0].weights) for domain in domains):
        return None
    shape = [int((axis.weights > 0).sum()) for axis in axes]
    lines = [np.arange(size) * math.prod(shape[index + 1 :]) for index, size in enumerate(shape)]
    own = [inner[line][:, line].toarray() for line in lines]
    candidates = [own, [_laplacian(domains[0], index) for index in range(len(axes))]]
    if len(axes) == 1 and len(domains) == 2:  # a beam's restoring force, whatever its supports
        candidates.append([inner[shape[0] :, : shape[0]].toarray()])
    for operators in candidates:
        analysis, synthesis = zip(*map(_eigenvectors, axes, operators), strict=True)
        rates = _rates(inner, len(domains), shape, analysis, synthesis)
        if rates is not None:
            keeps = [np.eye(axis.points)[axis.weights > 0] for axis in axes]
            analysis = [matrix @ keep for matrix, keep in zip(analysis, keeps, strict=True)]
            synthesis = [keep.T @ matrix for matrix, keep in zip(synthesis, keeps, strict=True)]
            return Modes(rates, analysis, synthesis)
    return None


def _laplacian(domain: GridDomain, index: int) -> np.ndarray:
    """Return the Laplacian along one axis, with the largest Robin coefficient of each end."""
    axis = domain.axes[index]
    free, numbers = axis.weights > 0, np.arange(axis.points)

    def robin(end: int) -> np.ndarray:
        return domain.robin(2 * index + end).max() * (numbers == axis.ends[end][0])

    return Differences([axis], robin).diffusion(0, np.ones(axis.points)).matrix.toarray()[np.ix_(free, free)]


def _eigenvectors(axis: Axis, operator: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices to and from the eigenvectors of an operator that is self-adjoint under the weights."""
    root = np.sqrt(axis.weights[axis.weights > 0])
    vectors = np.linalg.eigh(root[:, None] * operator / root)[1]
    return vectors.T * root, vectors / root[:, None]


def _rates(
    inner: sparse.csr_array, parts: int, shape: list[int], analysis: list[np.ndarray], synthesis: list[np.ndarray]
) -> np.ndarray | None:
    """Return the eigenvalues of each block of A, or None if a block is not diagonal in these modes.

    A diagonal block scales any two vectors alike, mode by mode, so two probes test it.
    """
    size, rates = math.prod(shape), np.zeros((*shape, parts, parts))
    probes = np.stack([np.ones(shape), np.random.default_rng(0).choice([-1.0, 1.0], shape)])
    on_nodes = _transform(probes, synthesis).reshape(2, size)
    for row, column in np.ndindex(parts, parts):
        block = inner[row * size : (row + 1) * size, column * size : (column + 1) * size]
        first, second = _transform((block @ on_nodes.T).T.reshape(probes.shape), analysis) * probes
        if abs(first - second).max() > TOLERANCE * abs(first).max():
            return None
        rates[..., row, column] = first
    return rates


def _transform(values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    for matrix in matrices:  # each product moves the first axis of the grid to the end
        values = np.tensordot(values, matrix, axes=(1, 1))
    return values
