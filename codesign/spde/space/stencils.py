"""Finite differences as sparse matrices over the flattened grid, closed by the boundary conditions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from codesign.errors import require
from codesign.spde.space.axis import Axis, Links

Axes = Sequence[Axis]

MAX_SMOOTH_RATIO = 2.0


@dataclass(frozen=True)
class Affine:
    """u -> matrix u + flux g, where g holds the values of the Neumann and Robin conditions, one full grid per side."""

    matrix: sparse.csr_array
    flux: sparse.csr_array

    def __add__(self, other: Affine) -> Affine:
        return Affine(self.matrix + other.matrix, self.flux + other.flux)

    def after(self, inner: Affine) -> Affine:
        """The inner result is taken to obey this map's conditions with g = 0."""
        return Affine(self.matrix @ inner.matrix, self.matrix @ inner.flux)

    def times(self, factor: Any) -> Affine:
        """The result scaled by a number, or by one per node."""
        rows = diagonal(np.broadcast_to(factor, self.matrix.shape[0]))
        return Affine(rows @ self.matrix, rows @ self.flux)


def without_data(axes: Axes, matrix: sparse.sparray) -> Affine:
    nodes = math.prod(shape_of(axes))
    return Affine(sparse.csr_array(matrix), sparse.csr_array((nodes, 2 * len(axes) * nodes)))


def zero(axes: Axes) -> Affine:
    return without_data(axes, sparse.csr_array((math.prod(shape_of(axes)),) * 2))


def slope(axes: Axes, index: int) -> Affine:
    """∂u/∂x: what the condition prescribes at a Neumann or Robin end, and 0 on Dirichlet nodes."""
    axis, inside = axes[index], np.ones(axes[index].points)
    if not axis.periodic:
        inside[[0, -1]] = 0
    central = without_data(axes, along(shape_of(axes), index, diagonal(inside) @ axis.central_difference))
    ends = _outward_slope(axes, index, 1) + _outward_slope(axes, index, 0).times(-1)
    return (central + ends).times(free(axes))


def open_slope(axes: Axes, index: int) -> Affine:
    """∂/∂x of a quantity that obeys no condition: one-sided at the ends."""
    return without_data(axes, along(shape_of(axes), index, axes[index].central_difference))


def second(axes: Axes, index: int, at_nodes: np.ndarray, at_faces: np.ndarray | None = None) -> Affine:
    """∂/∂x (c ∂u/∂x), for c in the grid's shape; `at_faces` gives its values between the nodes, if known."""
    axis = axes[index]
    ends = [np.take(at_nodes, nodes, index) for nodes in (axis.links.first, axis.links.second)]
    is_positive = np.isrealobj(at_nodes) and (at_nodes >= 0).all()
    if axis.order > 2:
        if is_positive:
            _require_smooth(axis, index, at_nodes)
        at_links = (ends[0] + ends[1]) / 2
    elif at_faces is not None:
        at_links = at_faces
    elif is_positive:  # resistances in series
        with np.errstate(divide="ignore"):
            at_links = 2 / (1 / ends[0] + 1 / ends[1])
    else:
        at_links = (ends[0] + ends[1]) / 2
    return exchange(axes, index, axis.links, at_links, at_nodes)


def exchange(axes: Axes, index: int, links: Links, at_links: np.ndarray, at_nodes: np.ndarray) -> Affine:
    """Diffusion along the links, and through the ends with the diffusivity `at_nodes`. It conserves u."""
    axis, shape = axes[index], shape_of(axes)
    nodes = sparse.eye_array(axis.points, format="csr")
    difference = along(shape, index, nodes[links.second] - nodes[links.first])
    conductance = at_links * on_axis(links.conductance, index, len(axes))
    inflow = without_data(axes, -difference.T @ diagonal(conductance) @ difference)
    inflow += (_outward_slope(axes, index, 0) + _outward_slope(axes, index, 1)).times(at_nodes.ravel())
    per_volume = np.broadcast_to(on_axis(axis.inverse_weights, index, len(axes)), shape)
    return inflow.times(per_volume.ravel() * free(axes))


def cross(axes: Axes, outer: int, inner: int, at_nodes: np.ndarray) -> Affine:
    """∂/∂x (c ∂u/∂y) in the form that lets nothing through a Neumann side."""
    volume = volumes(axes)
    outer_slope, inner_slope = (
        along(shape_of(axes), index, axes[index].summing_difference) for index in (outer, inner)
    )
    inflow = -outer_slope.T @ diagonal(volume * at_nodes.ravel()) @ inner_slope
    return without_data(axes, inflow).times(free(axes) / volume)


def along(shape: Sequence[int], index: int, matrix: sparse.sparray) -> sparse.csr_array:
    """A one-axis matrix as a matrix over the flattened grid."""
    before = sparse.eye_array(math.prod(shape[:index]))
    after = sparse.eye_array(math.prod(shape[index + 1 :]))
    return sparse.kron(sparse.kron(before, matrix, format="csr"), after, format="csr")


def on_axis(values: np.ndarray, index: int, dims: int) -> np.ndarray:
    """One axis's values, shaped to broadcast against the grid."""
    return values.reshape([-1 if axis == index else 1 for axis in range(dims)])


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(axis.points for axis in axes)


def volumes(axes: Axes) -> np.ndarray:
    return reduce(np.multiply.outer, [axis.volumes for axis in axes]).ravel()


def free(axes: Axes) -> np.ndarray:
    """Flat: False on Dirichlet nodes."""
    return reduce(np.multiply.outer, [axis.weights for axis in axes]).ravel() > 0


def diagonal(values: np.ndarray) -> sparse.csr_array:
    return sparse.diags_array(1.0 * np.ravel(values), format="csr")


def _outward_slope(axes: Axes, index: int, end: int) -> Affine:
    """∂u/∂n = g - c u on one side, and zero elsewhere."""
    node, condition = axes[index].ends[end]
    if condition.kind not in ("neumann", "robin"):
        return zero(axes)
    on_side = along(shape_of(axes), index, diagonal(np.arange(axes[index].points) == node))
    this_side = sparse.eye_array(1, 2 * len(axes), k=2 * index + end)
    return Affine(-condition.coefficient * on_side, sparse.kron(this_side, on_side, format="csr"))


def _require_smooth(axis: Axis, index: int, values: np.ndarray) -> None:
    """The far links conduct backwards, and across a jump they would outweigh the near ones."""
    first, second = (np.take(values, nodes, index) for nodes in (axis.faces.first, axis.faces.second))
    require(
        (np.maximum(first, second) <= MAX_SMOOTH_RATIO * np.minimum(first, second)).all(),
        "",
        "a coefficient more than doubles from one node to the next, which fourth-order differences cannot follow. "
        "Set grid.order to 2, or add points.",
    )
