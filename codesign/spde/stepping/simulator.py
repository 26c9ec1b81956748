"""Steps a batch of states, given an equation or a black-box plant."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.errors import InputError, require, under
from codesign.native.closed_loop import DenseStep
from codesign.spde.equation import Equation, per_field
from codesign.spde.profiles.expressions import DRAWS
from codesign.spde.space import operators
from codesign.spde.space.domain import CPU, Domain
from codesign.spde.space.operators import Operator
from codesign.spde.stepping.propagators import DensePropagator, make_propagator
from codesign.spde.system import Plant


class Simulator:
    """Integrates an equation. Control and noise enter as one forcing, so Girsanov's formula is exact."""

    def __init__(self, equation: Equation, domain: Domain, dt: float, steps: int) -> None:
        self.equation, self.domain, self.dt = equation, domain, dt
        fields = len(equation.fields)
        exact = domain.to(CPU, torch.float64)
        matrix, flux = _assemble(equation, exact)
        self.propagate = make_propagator(matrix, domain, dt, equation.stepper)
        self.last_field = domain.tensor(np.eye(fields)[-1].reshape(-1, *[1] * domain.dims))
        self.free = domain.tensor(exact.weights > 0).bool()

        with under("boundary"):
            data = [_boundary_data(exact, fields, step * dt) for step in range(steps + 1)]
        pinned = domain.tensor(np.stack([values for values, _ in data]))
        sources = domain.tensor(np.stack([matrix @ values + flux @ slopes for values, slopes in data[1:]]))
        self.first_pinned = pinned[0].view(fields, *domain.shape)
        # What the boundary values add to each step does not depend on the state.
        self.offsets = self.propagate(torch.zeros_like(sources), sources, pinned[1:], None)
        _check_contract(equation, exact)
        # Fills the domain's caches now: tensors first made during validation could not join a graph.
        state = self.reset(sources.new_zeros(1, DRAWS))
        self.step(state, sources.new_zeros(1, domain.size), 0)
        self.dense = self._as_dense(state, steps)
        """The step in the form that the kernels take, if it has that form."""

    def reset(self, draws: Tensor) -> Tensor:
        return torch.where(self.free, self.equation.initial_state(self.domain, draws), self.first_pinned)

    def step(self, state: Tensor, forcing: Tensor, step: int, out: Tensor | None = None) -> Tensor:
        """Advance (batch, fields, *grid) states under (batch, nodes) forcing; `out` is flat."""
        t = step * self.dt
        gain = self.equation.gain(state, t, self.domain)
        if gain is None and state.shape[1] > 1:
            gain = self.last_field
        if gain is not None:
            forcing = (gain * forcing.view(-1, 1, *self.domain.shape)).expand_as(state).flatten(1)
        reaction = self._reaction(state, step)
        drift = forcing if reaction is None else forcing + reaction.flatten(1)
        return self.propagate(state.flatten(1), drift, self.offsets[step], out).view_as(state)

    def _reaction(self, state: Tensor, step: int) -> Tensor | None:
        return self.equation.nonlinear(state, step * self.dt, self.domain)

    def _as_dense(self, state: Tensor, steps: int) -> DenseStep | None:
        has_gain = any(self.equation.gain(state, step * self.dt, self.domain) is not None for step in range(steps))
        if has_gain or not isinstance(self.propagate, DensePropagator):
            return None
        is_linear = type(self.equation).nonlinear is Equation.nonlinear
        reaction = None if is_linear else self._reaction
        return DenseStep(self.dt, self.propagate.from_state, self.propagate.from_drift, self.offsets, reaction)


class PlantSimulator:
    """Gives a black-box plant the simulator's interface."""

    dense = None

    def __init__(self, plant: Plant, domain: Domain, dt: float) -> None:
        self.plant, self.domain, self.dt = plant, domain, dt

    def reset(self, draws: Tensor) -> Tensor:
        return self._received(self.plant.reset(len(draws)), len(draws), "reset")

    def step(self, state: Tensor, forcing: Tensor, step: int, out: Tensor | None = None) -> Tensor:
        sent = [x.cpu().numpy().astype(np.float64) for x in (state, forcing.view(-1, *self.domain.shape))]
        state = self._received(self.plant.step(sent[0], sent[1], step * self.dt), len(state), "step")
        return state if out is None else out.view_as(state).copy_(state)

    def _received(self, state: Any, batch: int, method: str) -> Tensor:
        _require_shape(np.shape(state), (batch, len(self.plant.fields), *self.domain.shape), method)
        return self.domain.tensor(state).clone()


def _assemble(equation: Equation, domain: Domain) -> tuple[sparse.csr_array, sparse.csr_array]:
    """A and its flux matrix over all fields."""
    fields = len(equation.fields)
    linear = equation.linear(domain)
    rows: Any = [[linear]] if isinstance(linear, Operator | int | float) else linear
    require(
        isinstance(rows, list | tuple) and [len(row) for row in rows] == [fields] * fields,
        "",
        f"linear() must return an operator, or {fields} rows of {fields}: one per name in `fields`.",
    )
    blocks = [[operators.zero(domain.axes) + block for block in row] for row in rows]
    return (
        sparse.block_array([[block.matrix for block in row] for row in blocks], format="csr"),
        sparse.block_array([[block.flux for block in row] for row in blocks], format="csr"),
    )


def _boundary_data(domain: Domain, fields: int, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Flat Dirichlet values and flat Neumann or Robin values at time t."""
    pinned = np.zeros((fields, *domain.shape))
    slopes = np.zeros((fields, 2 * domain.dims, *domain.shape))
    for index, axis in enumerate(domain.axes):
        for end, (node, condition) in enumerate(axis.ends):
            if condition.value == 0:
                continue
            side = tuple(slice(node, node + 1) if k == index else slice(None) for k in range(domain.dims))
            target = pinned if condition.kind == "dirichlet" else slopes[:, 2 * index + end]
            for field, profile in enumerate(per_field(condition.value, fields)):
                target[field][side] = domain.field(profile, t, window=side).numpy()
    return pinned.ravel(), slopes.ravel()


def _check_contract(equation: Equation, domain: Domain) -> None:
    shape = (2, len(equation.fields), *domain.shape)
    with under("initial"):
        state = equation.initial_state(domain, domain.tensor(np.zeros((2, DRAWS))))
        _require_shape(state.shape, shape, "initial_state")
        require(state.isfinite().all(), "", "is not finite at every node. Look for NaN, 1/0 or log(0) in it.")
    if (reaction := equation.nonlinear(state, 0.0, domain)) is not None:
        _require_shape(reaction.shape, shape, "nonlinear")
    if (gain := equation.gain(state, 0.0, domain)) is not None:
        sizes = zip(reversed(gain.shape), reversed(shape), strict=False)
        if gain.dim() > len(shape) or any(size not in (1, full) for size, full in sizes):
            _require_shape(gain.shape, shape, "gain")


def _require_shape(shape: tuple[int, ...], expected: tuple[int, ...], method: str) -> None:
    if tuple(shape) != expected:
        raise InputError(f"{method}() returned shape {tuple(shape)}, not (batch, fields, *grid) = {expected}.")
