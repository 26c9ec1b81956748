"""One step of  dz/dt = A z + drift,  with the drift held:  z' = P z + Q drift + offset.

    semi_implicit   P = (I - dt A)⁻¹    Q = dt P
    exponential     P = exp(dt A)       Q = A⁻¹ (P - I)

A acts on the free nodes. Dirichlet nodes come out as zero, for the offset to fill.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.errors import require, suggest
from codesign.spde.space.domain import Domain, transform_axes
from codesign.spde.stepping.assembly import LinearPart
from codesign.spde.stepping.modes import Modes, find_modes

STEPPERS = ("auto", "semi_implicit", "exponential")
MAX_DENSE_UNKNOWNS = 2048

Propagator = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]
"""(state, drift, offset, out) -> next state, all flattened to (batch, fields * nodes)."""


def make_propagator(linear: LinearPart, domains: list[Domain], dt: float, stepper: str) -> Propagator:
    """The fastest propagator for A, given one domain per part."""
    require(stepper in STEPPERS, "stepper", f"'{stepper}' is unknown. {suggest(stepper, STEPPERS)}")
    is_exact = stepper == "exponential" or linear.oscillates
    domain, free = domains[0], linear.free
    inner = linear.matrix[free][:, free]
    if domain.dims == 1 and len(free) <= MAX_DENSE_UNKNOWNS:
        return DensePropagator(inner, free, domain, dt, is_exact)
    if domain.dims > 1 and (modes := find_modes(inner, domains)):
        return ModalPropagator(modes, domain, dt, is_exact)
    rational = BACKWARD_EULER
    if is_exact:
        rational = DAMPING_PADE if linear.is_diffusive and not linear.oscillates else CONSERVING_PADE
    return SparsePropagator(inner, free, dt, rational)


class DensePropagator:
    """For short 1D grids, where one matrix product beats any solver."""

    def __init__(self, inner: sparse.csr_array, free: np.ndarray, domain: Domain, dt: float, is_exact: bool) -> None:
        def embed(block: Tensor) -> Tensor:
            full = np.zeros((len(free), len(free)))
            full[np.ix_(free, free)] = block.numpy().T
            # Entries this small change nothing, and their subnormal products slow a CPU severely.
            return domain.tensor(full * (abs(full) > 1e-20 * abs(full).max()))

        self.dt = dt
        from_state, from_drift = _step_matrices(torch.from_numpy(inner.toarray()), dt, is_exact)
        self.from_state = embed(from_state)
        self.from_drift = None if from_drift is None else embed(from_drift)

    def __call__(self, state: Tensor, drift: Tensor, offset: Tensor, out: Tensor | None) -> Tensor:
        if self.from_drift is None:
            return torch.addmm(offset, state.add(drift, alpha=self.dt), self.from_state, out=out)
        return torch.addmm(offset, state, self.from_state, out=out).addmm_(drift, self.from_drift)


class ModalPropagator:
    """For an operator with one set of modes per axis: transform each axis, step each mode, transform back."""

    def __init__(self, modes: Modes, domain: Domain, dt: float, is_exact: bool) -> None:
        def parts_first(matrices: Tensor) -> Tensor:
            return domain.tensor(matrices.movedim((-2, -1), (0, 1)))

        self.shape, self.dt = (modes.rates.shape[-1], *domain.shape), dt
        self.to_modes = [domain.tensor(matrix.T) for matrix in modes.analysis]
        self.from_modes = [domain.tensor(matrix.T) for matrix in modes.synthesis]
        from_state, from_drift = _step_matrices(torch.from_numpy(modes.rates), dt, is_exact)
        self.from_state = parts_first(from_state)
        self.from_drift = None if from_drift is None else parts_first(from_drift)

    def __call__(self, state: Tensor, drift: Tensor, offset: Tensor, out: Tensor | None) -> Tensor:
        if self.from_drift is None:
            modes = self._stepped(self.from_state, state.add(drift, alpha=self.dt))
        else:
            modes = self._stepped(self.from_state, state) + self._stepped(self.from_drift, drift)
        return torch.add(transform_axes(modes, self.from_modes).flatten(1), offset, out=out)

    def _stepped(self, matrices: Tensor, flat: Tensor) -> Tensor:
        modes = transform_axes(flat.unflatten(1, self.shape), self.to_modes)
        return matrices[0] * modes if len(matrices) == 1 else (matrices * modes[:, None]).sum(2)


def _step_matrices(rates: Tensor, dt: float, is_exact: bool) -> tuple[Tensor, Tensor | None]:
    """P and Q for (..., n, n) matrices A. Q is None where it is dt P."""
    size = rates.shape[-1]
    identity = torch.eye(size, dtype=torch.float64).expand_as(rates)
    if not is_exact:
        return torch.linalg.inv(identity - dt * rates), None
    top = torch.cat([rates, identity], dim=-1)
    exponential = torch.matrix_exp(dt * torch.cat([top, torch.zeros_like(top)], dim=-2))
    return exponential[..., :size, :size], exponential[..., :size, size:]


class Rational(NamedTuple):
    """exp(x) ≈ 1 + x φ(x), with φ(x) = Re[residue / (x - pole)]."""

    pole: complex
    residue: complex


BACKWARD_EULER = Rational(1.0, -1.0)
CONSERVING_PADE = Rational(3 + 1j * math.sqrt(3), -4j * math.sqrt(3))
"""Degrees (2, 2): fourth order, and a wave keeps its energy at any dt."""
DAMPING_PADE = Rational(2 + 1j * math.sqrt(2), -1 - 2j * math.sqrt(2))
"""Degrees (1, 2): third order, and a stiff mode dies in one step."""


class SparsePropagator:
    """For any other operator: one sparse LU factorisation, which runs on the CPU."""

    def __init__(self, inner: sparse.csr_array, free: np.ndarray, dt: float, rational: Rational) -> None:
        from scipy.sparse.linalg import splu

        self.free, self.dt, self.rational = free, dt, rational
        shifted = dt * inner - rational.pole * sparse.eye_array(inner.shape[0])
        # The ordering for a dominant diagonal fills in badly where waves force the solver to pivot.
        self.factors = splu(shifted.tocsc(), permc_spec="MMD_AT_PLUS_A" if rational is BACKWARD_EULER else "COLAMD")

    def __call__(self, state: Tensor, drift: Tensor, offset: Tensor, out: Tensor | None) -> Tensor:
        return torch.add(_SparseStep.apply(state, drift, self), offset, out=out)

    def forward(self, state: np.ndarray, drift: np.ndarray) -> list[np.ndarray]:
        pole, residue = self.rational
        solved = self.factors.solve(residue * (pole * state + self.dt * drift))
        return [(1 + residue.real) * state + solved.real]

    def adjoint(self, gradient: np.ndarray) -> list[np.ndarray]:
        pole, residue = self.rational
        solved = self.factors.solve(residue * gradient, "T")
        return [(1 + residue.real) * gradient + (pole * solved).real, self.dt * solved.real]

    def on_free_nodes(self, function: Callable[..., list[np.ndarray]], *tensors: Tensor) -> list[Tensor]:
        results = []
        for values in function(*(tensor.detach().cpu().double().numpy()[:, self.free].T for tensor in tensors)):
            full = np.zeros(tensors[0].shape)
            full[:, self.free] = values.T
            results.append(torch.from_numpy(full).to(tensors[0]))
        return results


class _SparseStep(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, state: Tensor, drift: Tensor, propagator: SparsePropagator) -> Tensor:
        context.propagator = propagator
        return propagator.on_free_nodes(propagator.forward, state, drift)[0]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return *context.propagator.on_free_nodes(context.propagator.adjoint, gradient), None
