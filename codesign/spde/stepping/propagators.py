"""One step of  dz/dt = A z + drift,  with the drift held:  z' = P z + Q drift + offset.

    semi_implicit   P = (I - dt A)⁻¹    Q = dt P
    exponential     P = exp(dt A)       Q = A⁻¹ (P - I)

A acts on the free nodes. Dirichlet nodes come out as zero, for the offset to fill.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.errors import InputError, require, suggest
from codesign.spde.space.domain import Domain, transform
from codesign.spde.space.operators import along

STEPPERS = ("semi_implicit", "exponential")
MAX_DENSE_UNKNOWNS = 2048

Propagator = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]
"""(state, drift, offset, out) -> next state, all flattened to (batch, fields * nodes)."""


def make_propagator(matrix: sparse.csr_array, domain: Domain, dt: float, stepper: str) -> Propagator:
    """The fastest propagator that is exact for `matrix`, A over all fields and nodes."""
    require(stepper in STEPPERS, "stepper", f"'{stepper}' is unknown. {suggest(stepper, STEPPERS)}")
    free = np.resize(domain.weights.ravel() > 0, matrix.shape[0])
    inner = matrix[free][:, free]
    if domain.dims == 1 and len(free) <= MAX_DENSE_UNKNOWNS:
        return DensePropagator(inner, free, domain, dt, stepper)
    if domain.dims > 1 and len(free) == domain.size and (modes := _axis_modes(inner, domain)):
        return SeparablePropagator(modes, domain, dt, stepper)
    if stepper == "exponential":
        raise InputError(
            f"'exponential' needs a 1D problem of at most {MAX_DENSE_UNKNOWNS} unknowns, or one field "
            "with uniform diffusion. Use 'semi_implicit'.",
            "stepper",
        )
    return SparsePropagator(inner, free, dt)


class DensePropagator:
    """For short 1D grids, where one matrix product beats any solver."""

    def __init__(self, inner: sparse.csr_array, free: np.ndarray, domain: Domain, dt: float, stepper: str) -> None:
        def embed(block: Tensor) -> Tensor:
            full = np.zeros((len(free), len(free)))
            full[np.ix_(free, free)] = block.numpy().T
            # Entries this small change nothing, and their subnormal products slow a CPU severely.
            return domain.tensor(full * (abs(full) > 1e-20 * abs(full).max()))

        rate, size = torch.from_numpy(inner.toarray()), inner.shape[0]
        identity = torch.eye(size, dtype=torch.float64)
        self.dt = dt
        self.from_drift: Tensor | None = None
        if stepper == "semi_implicit":
            self.from_state = embed(torch.linalg.inv(identity - dt * rate))
        else:
            augmented = torch.cat([torch.cat([rate, identity], dim=1), identity.new_zeros(size, 2 * size)])
            self.from_state, self.from_drift = map(embed, torch.matrix_exp(dt * augmented)[:size].chunk(2, 1))

    def __call__(self, state: Tensor, drift: Tensor, offset: Tensor, out: Tensor | None) -> Tensor:
        if self.from_drift is None:
            return torch.addmm(offset, state.add(drift, alpha=self.dt), self.from_state, out=out)
        return torch.addmm(offset, state, self.from_state, out=out).addmm_(drift, self.from_drift)


AxisModes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One axis's eigenvalues, and the matrices to and from its modes."""


class SeparablePropagator:
    """For a sum of one-axis operators, in any dimension: transform each axis, scale, transform back."""

    def __init__(self, modes: list[AxisModes], domain: Domain, dt: float, stepper: str) -> None:
        rates, to_modes, from_modes = zip(*modes, strict=True)
        self.shape, self.dt = domain.shape, dt
        self.to_modes = [domain.tensor(matrix.T) for matrix in to_modes]
        self.from_modes = [domain.tensor(matrix.T) for matrix in from_modes]
        growth = dt * reduce(np.add.outer, rates)
        self.from_drift: Tensor | None = None
        if stepper == "semi_implicit":
            self.from_state = domain.tensor(1 / (1 - growth))
        else:
            self.from_state = domain.tensor(np.exp(growth))
            mean_growth = np.divide(np.expm1(growth), growth, out=np.ones_like(growth), where=growth != 0)
            self.from_drift = domain.tensor(dt * mean_growth)

    def __call__(self, state: Tensor, drift: Tensor, offset: Tensor, out: Tensor | None) -> Tensor:
        if self.from_drift is None:
            modes = self.from_state * self._analyse(state.add(drift, alpha=self.dt))
        else:
            modes = self.from_state * self._analyse(state) + self.from_drift * self._analyse(drift)
        return torch.add(transform_axes(modes, self.from_modes).flatten(1), offset, out=out)

    def _analyse(self, flat: Tensor) -> Tensor:
        return transform_axes(flat.unflatten(1, self.shape), self.to_modes)


class SparsePropagator:
    """For any other operator: a sparse LU factorisation, which runs on the CPU."""

    def __init__(self, inner: sparse.csr_array, free: np.ndarray, dt: float) -> None:
        from scipy.sparse.linalg import splu

        self.free, self.dt = free, dt
        self.factors = splu((sparse.eye_array(inner.shape[0]) - dt * inner).tocsc(), permc_spec="MMD_AT_PLUS_A")

    def __call__(self, state: Tensor, drift: Tensor, offset: Tensor, out: Tensor | None) -> Tensor:
        return torch.add(_SparseSolve.apply(state.add(drift, alpha=self.dt), self), offset, out=out)

    def solve(self, right_side: Tensor, transposed: bool) -> Tensor:
        given = right_side.detach().cpu().double().numpy()
        solution = np.zeros_like(given)
        solution[:, self.free] = self.factors.solve(given[:, self.free].T, "T" if transposed else "N").T
        return torch.from_numpy(solution).to(right_side)


class _SparseSolve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, right_side: Tensor, propagator: SparsePropagator) -> Tensor:
        context.propagator = propagator
        return propagator.solve(right_side, transposed=False)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.propagator.solve(gradient, transposed=True), None


def transform_axes(values: Tensor, transposed: list[Tensor]) -> Tensor:
    """Apply one matrix along each of the last axes."""
    for dim, matrix in enumerate(transposed, start=-len(transposed)):
        values = transform(values, matrix, dim)
    return values


def _axis_modes(inner: sparse.csr_array, domain: Domain) -> list[AxisModes] | None:
    """Each axis's modes if `inner` is a sum of self-adjoint one-axis operators, else None."""
    shape = [int((axis.weights > 0).sum()) for axis in domain.axes]
    tolerance = 1e-12 * abs(inner).max()
    modes, remainder = [], inner
    for index, axis in enumerate(domain.axes):
        line = np.arange(shape[index]) * math.prod(shape[index + 1 :])
        factor = remainder[line][:, line]
        remainder = remainder - along(shape, index, factor)
        free = axis.weights > 0
        root = np.sqrt(axis.weights[free])
        symmetric = root[:, None] * factor.toarray() / root
        if abs(symmetric - symmetric.T).max() > tolerance:
            return None
        rates, vectors = np.linalg.eigh(symmetric)
        restrict = np.eye(axis.points)[free]
        modes.append((rates, vectors.T * root @ restrict, restrict.T @ (vectors / root[:, None])))
    return modes if abs(remainder).max() <= tolerance else None
