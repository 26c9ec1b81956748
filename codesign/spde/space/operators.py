"""Sparse finite-difference operators in float64, which add, scale and compose."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from codesign.spde.space.axis import Axis


@dataclass(frozen=True)
class Operator:
    """The affine map u -> matrix u + flux g, over the flattened grid.

    g holds the values of the Neumann and Robin conditions, one full grid per side. Derivatives
    vanish on Dirichlet nodes, so `laplacian @ laplacian` is the simply supported fourth derivative.
    A number in a sum stands for that multiple of the identity.
    """

    matrix: sparse.csr_array
    flux: sparse.csr_array

    __array_ufunc__ = None  # makes `array * operator` reach __rmul__

    def __add__(self, other: Any) -> Operator:
        if not isinstance(other, Operator):
            identity = sparse.eye_array(self.matrix.shape[0], format="csr")
            other = other * Operator(identity, 0 * self.flux)
        return Operator(self.matrix + other.matrix, self.flux + other.flux)

    def __mul__(self, factor: Any) -> Operator:
        """Scale the result by a number or by a field."""
        rows = _diagonal(factor, self.matrix.shape[0])
        return Operator(rows @ self.matrix, rows @ self.flux)

    def __matmul__(self, inner: Operator) -> Operator:
        return Operator(self.matrix @ inner.matrix, self.matrix @ inner.flux)

    def __neg__(self) -> Operator:
        return self * -1.0

    def __sub__(self, other: Any) -> Operator:
        return self + -other

    def __rsub__(self, other: Any) -> Operator:
        return -self + other

    def __truediv__(self, divisor: Any) -> Operator:
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__


def zero(axes: Sequence[Axis]) -> Operator:
    nodes = math.prod(axis.points for axis in axes)
    return Operator(sparse.csr_array((nodes, nodes)), sparse.csr_array((nodes, 2 * len(axes) * nodes)))


def diffusion(axes: Sequence[Axis], diffusivity: Any) -> Operator:
    """∇·(D ∇u) in flux form, which conserves u and is symmetric under the quadrature weights."""
    shape = [axis.points for axis in axes]
    at_nodes = _diagonal(diffusivity, math.prod(shape)).diagonal()
    total = zero(axes)
    for index, axis in enumerate(axes):
        difference = along(shape, index, axis.face_difference)
        at_faces = sparse.diags_array(along(shape, index, axis.face_mean) @ at_nodes * axis.dx)
        inflow = Operator(-difference.T @ at_faces @ difference, 0 * total.flux)
        inflow += at_nodes * (_outward_slope(axes, index, 0) + _outward_slope(axes, index, 1))
        total += along(shape, index, sparse.diags_array(axis.inverse_weights)).diagonal() * inflow
    return _free(axes) * total


def derivative(axes: Sequence[Axis], index: int) -> Operator:
    """∂u/∂x by central differences; at a Neumann or Robin end, what the condition prescribes."""
    axis = axes[index]
    inside = sparse.diags_array(1.0 * (axis.weights == axis.dx)) @ axis.central_difference
    central = Operator(along([a.points for a in axes], index, inside), zero(axes).flux)
    return _free(axes) * (central - _outward_slope(axes, index, 0) + _outward_slope(axes, index, 1))


def along(shape: Sequence[int], index: int, matrix: sparse.sparray) -> sparse.csr_array:
    """A one-axis matrix as a matrix over the flattened grid."""
    before = sparse.eye_array(math.prod(shape[:index]))
    after = sparse.eye_array(math.prod(shape[index + 1 :]))
    return sparse.kron(sparse.kron(before, matrix, format="csr"), after, format="csr")


def _outward_slope(axes: Sequence[Axis], index: int, end: int) -> Operator:
    """∂u/∂n = g - c u on one side, and zero elsewhere."""
    node, condition = axes[index].ends[end]
    if condition.kind not in ("neumann", "robin"):
        return zero(axes)
    is_end = sparse.diags_array(1.0 * (np.arange(axes[index].points) == node))
    on_side = along([axis.points for axis in axes], index, is_end)
    this_side = sparse.eye_array(1, 2 * len(axes), k=2 * index + end)
    return Operator(-condition.coefficient * on_side, sparse.kron(this_side, on_side, format="csr"))


def _free(axes: Sequence[Axis]) -> np.ndarray:
    return 1.0 * (reduce(np.multiply.outer, [axis.weights for axis in axes]) > 0)


def _diagonal(values: Any, nodes: int) -> sparse.csr_array:
    flat = np.asarray(values, dtype=np.float64).ravel()
    return sparse.diags_array(np.broadcast_to(flat, nodes).copy(), format="csr")
