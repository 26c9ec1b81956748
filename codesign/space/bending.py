"""Discretises the bending of an Euler-Bernoulli beam or a Kirchhoff plate on a grid.

The operator is the gradient of the discrete strain energy, so it is self-adjoint and the supports need no special rows.
For that energy, see Timoshenko and Woinowsky-Krieger (1959), "Theory of Plates and Shells".
"""

import itertools
from functools import reduce

import numpy as np
from scipy import sparse

from codesign.errors import require
from codesign.space import stencils
from codesign.space.axis import Axis
from codesign.space.stencils import Affine, Axes, Differences, along, diagonal


def bending(scheme: Differences, stiffness: np.ndarray, poisson: float) -> Affine:
    """Return the bending force per unit area, for a rigidity D at each node and a Poisson ratio ν.

    It is the gradient of ½ ∫ D (κxx² + κyy² + 2ν κxx κyy + 2 (1 - ν) κxy²), where the κ are the curvatures.
    Without clamped or free ends, it is Δ(D Δu) for a beam or a uniform plate.
    """
    axes = scheme.axes
    if not scheme.has_supports and (len(axes) == 1 or (stiffness == stiffness.flat[0]).all()):
        laplacian = reduce(Affine.__add__, (scheme.second(index, np.ones(scheme.shape)) for index in range(len(axes))))
        return laplacian.after(laplacian.times(stiffness.ravel()))
    require(axes[0].order == 2, "", "this beam or plate has second-order differences only. Set grid.order to 2.")
    is_plain = all(end.kind != "robin" and (end.kind != "neumann" or end.value == 0) for a in axes for _, end in a.ends)
    require(is_plain, "boundary", "of this beam or plate must be clamped, pinned, free, periodic or a plain neumann.")

    volume = stencils.volumes(axes)
    weight = diagonal(volume * stiffness.ravel())
    curvatures = _curvatures(scheme, poisson)
    energy = sum(curvature.T @ weight @ curvature for curvature in curvatures)
    for first, second in itertools.combinations(range(len(axes)), 2):
        coupling = curvatures[first].T @ weight @ curvatures[second]
        energy += poisson * (coupling + coupling.T) + 2 * (1 - poisson) * _twist(axes, first, second, stiffness)
    return scheme.without_data(energy).times(stencils.free(axes) / volume)


def total_curvature(scheme: Differences, poisson: float) -> sparse.csr_array:
    """Return the matrix of a beam's curvature at the nodes, or of the sum of a plate's two."""
    first, *others = _curvatures(scheme, poisson)
    return sum(others, first)


def _curvatures(scheme: Differences, poisson: float) -> list[sparse.csr_array]:
    """Return each axis's matrix of the curvature at the nodes. Across a free edge it makes the moment vanish."""
    axes, shape = scheme.axes, scheme.shape
    plain = [along(shape, index, _curvature(axis)) for index, axis in enumerate(axes)]
    curvatures = []
    for index, axis in enumerate(axes):
        is_free = np.zeros(axis.points)
        is_free[[node for node, end in axis.ends if end.support == "free"]] = 1
        along_edge = sum(plain) - plain[index]
        curvatures.append(plain[index] - poisson * along(shape, index, diagonal(is_free)) @ along_edge)
    return curvatures


def _curvature(axis: Axis) -> sparse.csr_array:
    """Return one axis's second difference, which is mirrored at an end that cannot rotate and zero at one that can."""
    is_held = np.ones(axis.points)
    for node, end in axis.ends:
        can_turn = end.support == "free" or (end.kind == "dirichlet" and end.support != "clamped")
        is_held[node] = not can_turn
    return -diagonal(is_held * axis.dx / axis.volumes) @ axis.face_difference.T @ axis.face_difference


def _twist(axes: Axes, first: int, second: int, stiffness: np.ndarray) -> sparse.csr_array:
    """Return the matrix of the quadratic form ∫ D κxy², with the twist κxy taken at the cells' centres."""
    differences, sizes = [], []
    for index, axis in enumerate(axes):
        if index in (first, second):
            differences.append(axis.face_difference)
            sizes.append(np.full(axis.cells, axis.dx))
            stiffness = (np.take(stiffness, axis.faces.first, index) + np.take(stiffness, axis.faces.second, index)) / 2
        else:
            differences.append(sparse.eye_array(axis.points))
            sizes.append(axis.volumes)
    twist = sparse.csr_array(reduce(sparse.kron, differences))
    return twist.T @ diagonal(reduce(np.multiply.outer, sizes) * stiffness) @ twist
