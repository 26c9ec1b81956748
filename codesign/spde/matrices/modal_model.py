"""A model's equations in its slowest modes, and their exact time step."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.errors import require, under
from codesign.profiles.expressions import DRAWS, is_random
from codesign.space.domain import CPU
from codesign.spde.fields import per_field
from codesign.spde.matrices.eigenmodes import Eigenmodes, slowest_modes
from codesign.spde.matrices.loads import MovingLoads, constant_force
from codesign.spde.matrices.structure import Structure, is_symmetric
from codesign.spde.reduction import Reduction
from codesign.spde.simulator import Simulator, Stepping
from codesign.spde.stepping.propagators import step_matrices

ALL_UP_TO = 600
"""The most states of a model that keeps all of its modes by default."""
USUAL_MODES = {1: 200, 2: 50}
"""The modes that a larger one keeps, by its order."""
CHECKED = 2
"""The factor on the modes of the model on which a design is checked."""
STARTS_AT_ONCE = 64


@dataclass(frozen=True)
class ModalModel:
    """masses q' + stiffness q = force,  or  masses q'' + damping q' + stiffness q = force."""

    reduction: Reduction
    masses: np.ndarray
    stiffness: np.ndarray
    damping: np.ndarray | None
    participation: np.ndarray
    """The (fields, modes) forces that a unit acceleration of the whole body along each field takes."""


class Spectrum:
    """The modes of a structure. They are found once for all the models that keep some of them."""

    def __init__(self, structure: Structure, fields: int, order: int, volumes: np.ndarray) -> None:
        self.structure, self.fields, self.order, self.volumes = structure, fields, order, volumes
        self.found: Eigenmodes | None = None
        self.models: dict[int, ModalModel] = {}

    def model(self, count: int | None) -> ModalModel:
        size = len(self.structure.nodes)
        count = min(count or (size if self.order * size <= ALL_UP_TO else USUAL_MODES[self.order]), size)
        if count not in self.models:
            self.models[count] = self._projected(self._modes(count), count)
        return self.models[count]

    def _modes(self, count: int) -> Eigenmodes:
        if self.found is None or (count > len(self.found.values) and not self.found.is_whole):
            mass, stiffness = (self.structure.matrices[role] for role in ("mass", "stiffness"))
            self.found = slowest_modes((stiffness + stiffness.T) / 2, (mass + mass.T) / 2, CHECKED * count)
            is_stable = self.order == 1 or self.found.values[0] >= -1e-6 * abs(self.found.values[:12]).max()
            require(is_stable, "stiffness", "is not positive, so the structure would buckle. Check its sign and file.")
        return self.found

    def _projected(self, modes: Eigenmodes, count: int) -> ModalModel:
        (matrices, nodes, fields), values, vectors = self.structure, modes.values[:count], modes.vectors[:, :count]
        scales = 1 / abs(vectors).max(0)  # so that an amplitude has the units of the fields
        vectors, shapes = vectors * scales, np.zeros((self.fields, len(self.volumes), len(values)))
        shapes[fields[nodes >= 0], nodes[nodes >= 0]] = vectors[nodes >= 0]
        units, spectrum = np.ones((1, len(values))), values
        if self.order == 2:
            frequencies = np.sqrt(values.clip(min=0))
            least = frequencies[frequencies > 1e-4 * frequencies.max()].min(initial=frequencies.max() or 1.0)
            units, spectrum = np.vstack([units, frequencies.clip(min=least)]), frequencies / (2 * np.pi)
        is_whole = modes.is_whole and count >= len(modes.values)
        reduction = Reduction(shapes, units, self.volumes, spectrum, len(nodes), is_whole)

        def projected(matrix: sparse.csr_array) -> np.ndarray:
            return vectors.T @ (matrix @ vectors)

        stiffness = matrices["stiffness"]
        stiffness = np.diag(values * scales**2) if is_symmetric(stiffness) else projected(stiffness)
        damping = projected(matrices["damping"]) if "damping" in matrices else None
        rigid = np.array([fields == field for field in range(self.fields)], dtype=float)
        return ModalModel(reduction, scales**2, stiffness, damping, rigid @ (matrices["mass"] @ vectors))


class ModalSimulator(Simulator):
    """Steps the modes exactly, with the forcing held over the step."""

    def __init__(self, system: Any, model: ModalModel, stepping: Stepping) -> None:
        super().__init__(stepping)
        reduction, tensor = model.reduction, stepping.domain.tensor
        self.coupling: Callable[[Tensor], Tensor] | None = None
        """Each rollout's own map from its flat state and its forcing, side by side, in place of the shared matrices."""
        fields, on_host = len(reduction.shapes), stepping.domain.to(CPU, torch.float64)
        self.nodal = stepping.domain.to(stepping.domain.device, torch.float64)
        self.amplitudes = self.nodal.tensor(reduction.amplitudes).unflatten(0, (fields, -1))
        self.units = self.nodal.tensor(reduction.units)
        from_state, from_force = _exact_step(*_first_order(model, system.rayleigh), stepping.dt, len(reduction.units))
        self.from_state, self.from_force = tensor(from_state.T), tensor(from_force.T)
        self.offset = tensor(from_force @ constant_force(system, reduction, model.participation, on_host))
        self.model = model
        self.loads = self.moving_loads_of(system)
        self.named: Mapping[str, Tensor] = {}
        """The (batch, 1) values of the parameters and the signals that the moving loads name."""
        with under("initial"):
            self.initial = system.initial
            for profile in per_field(self.initial, reduction.shape[0] * fields):
                values = on_host.field(profile, draws=on_host.tensor(np.zeros((1, DRAWS))))
                require(not values.is_complex() and values.isfinite().all(), "", "must be real and finite.")
        self.fixed_start: Tensor | None = None
        start = self.reset(tensor(np.zeros((1, DRAWS))))
        self.fixed_start = None if is_random(system.initial) else start

    def moving_loads_of(self, system: Any) -> MovingLoads:
        return MovingLoads(system, self.model.reduction, self.model.participation, self.stepping.domain)

    def with_signals(self, values: Mapping[str, Tensor]) -> Simulator:
        other = copy.copy(self)
        other.named = {**self.named, **{name: own[:, None] for name, own in values.items()}}
        return other

    def reset(self, draws: Tensor) -> Tensor:
        if self.fixed_start is not None:
            return self.fixed_start.repeat(len(draws), 1, 1)
        at_once = len(draws) if self.nodal.parameters else STARTS_AT_ONCE
        starts = [self._fitted(some) for some in draws.double().split(at_once)]
        return self.stepping.domain.tensor(torch.cat(starts))

    def _fitted(self, draws: Tensor) -> Tensor:
        """Fit the modes to the first fields."""
        states = draws.new_zeros(len(draws), *self.units.shape)
        for part, profile in enumerate(per_field(self.initial, len(self.units) * len(self.amplitudes))):
            if profile != 0:
                derivative, field = divmod(part, len(self.amplitudes))
                states[:, derivative] += self.nodal.field(profile, draws=draws) @ self.amplitudes[field]
        return states / self.units

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        means = {name: own[step][:, None] for name, own in self.stepping.loads.items() if name not in self.named}
        forcing = self.loads.added_to(forcing, step * self.stepping.dt, {**means, **self.named})
        if self.coupling:
            return (self.coupling(torch.cat([state.flatten(1), forcing], dim=1)) + self.offset).view_as(state)
        pushed = torch.addmm(self.offset, forcing, self.from_force)
        return torch.addmm(pushed, state.flatten(1), self.from_state).view_as(state)


def _first_order(model: ModalModel, rayleigh: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Return A and G of  z' = A z + G force,  for flat states."""
    per_mass, units = 1 / model.masses[:, None], model.reduction.units
    if len(units) == 1:
        return -per_mass * model.stiffness, np.diag(per_mass[:, 0])
    damping = model.damping
    if damping is None:
        damping = rayleigh[0] * np.diag(model.masses) + rayleigh[1] * model.stiffness
    per_mass, zeros = per_mass / units[1][:, None], 0 * damping
    rates = np.block([[zeros, np.diag(units[1])], [-per_mass * model.stiffness, -per_mass * damping * units[1]]])
    return rates, np.vstack([zeros, np.diag(per_mass[:, 0])])


def _exact_step(rates: np.ndarray, gain: np.ndarray, dt: float, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the step's matrices for the state and the force. Modes that are not coupled are solved one by one."""
    modes = len(rates) // order
    own = np.einsum("ikjk->kij", rates.reshape(order, modes, order, modes))
    is_coupled = np.count_nonzero(own) < np.count_nonzero(rates)
    matrices: Any = step_matrices(torch.from_numpy(rates if is_coupled else own.copy()), dt, is_exact=True)
    from_state, from_drift = (
        each.numpy() if is_coupled else np.einsum("kij,kl->ikjl", each, np.eye(modes)).reshape(rates.shape)
        for each in matrices
    )
    return np.where(abs(from_state) > 1e-20, from_state, 0), from_drift @ gain
