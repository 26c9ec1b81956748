"""A problem laid out on a device."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from codesign.control.cost import GridTarget, StateCost, lay_out
from codesign.control.problem import Problem
from codesign.errors import InputError, under
from codesign.spde.devices import full_precision
from codesign.spde.equation import Equation
from codesign.spde.noise import Noise, NoiseSample
from codesign.spde.profiles.expressions import DRAWS
from codesign.spde.space.domain import CPU
from codesign.spde.stepping.simulator import PlantSimulator, Simulator, Stepping, first_state
from codesign.spde.stepping.stiffness import substeps_needed
from codesign.spde.system import Plant, System
from codesign.spde.uncertainty import Ensemble, extreme_variants, variants_of

LARGE_OFFSET = 4.0
"""A field counts as offset when its start is this many times larger than its distance from its targets."""
PROBE_ROLLOUTS = 4


class Task:
    """A problem's simulator, noise and cost, with their tensors on one device in one precision.

    Args:
        substeps: Per step. By default, as many as a stiff reaction needs.
    """

    def __init__(
        self, problem: Problem, device: torch.device = CPU, dtype: torch.dtype = torch.float32, substeps: int = 0
    ) -> None:
        self.problem, self.steps, self.dt, self.rho = problem, problem.steps, problem.dt, problem.rho
        self.domain, fields = problem.domain(device, dtype), problem.fields
        self.fields = fields.parts
        """The names of the state's real parts."""
        domains = problem.part_domains(device, dtype)
        channels = [(domains[part], amplitude) for part, amplitude in problem.channels.items()]
        self.noise = Noise(channels, self.dt, self.steps, self.rho, problem.correlation_length)

        exact = problem.domain()
        with under("cost"):
            real_only = fields.is_complex and not problem.equation.is_complex
            targets = lay_out(problem.cost, exact, fields, self.dt, self.steps, real_only)
        with under("equation"):
            level = _level(first_state(problem.equation, fields, exact)[0], targets)
        self.state_cost = StateCost(targets, self.domain, len(self.fields), self.steps, level)

        forced = tuple(problem.channels) if problem.noise else None
        self.stepping = Stepping(self.domain, fields, self.dt, self.steps, forced, level, substeps or 1)
        with under("uncertain"):
            self.systems = variants_of(problem.equation, problem.uncertain) if problem.uncertain else [problem.equation]
        self.kernels: dict[Hashable, Any] = {}
        """Those traced for it so far."""
        self.simulator = self._simulator()
        if not substeps and self.simulator.has_reaction and (needed := _substeps(problem)) > 1:
            self.stepping = replace(self.stepping, substeps=needed)
            self.simulator = self._simulator()

    @property
    def exact(self) -> "Task":
        """The same in float64 on the CPU."""
        return self if (self.domain.device, self.domain.dtype) == (CPU, torch.float64) else self._exact_copy

    @cached_property
    def _exact_copy(self) -> "Task":
        with torch.inference_mode(False):
            return Task(self.problem, dtype=torch.float64, substeps=self.stepping.substeps)

    def simulator_of(self, noise: NoiseSample, rollout: int) -> Simulator | PlantSimulator:
        """The one that steps that row of the batch."""
        if isinstance(self.simulator, Ensemble):
            return self.simulator.members[noise.variants.of(noise.variants.rollouts[rollout])]
        return self.simulator

    @full_precision()
    def _simulator(self) -> Simulator | PlantSimulator | Ensemble:
        if not self.problem.uncertain:
            with under("equation"):
                return _simulator_of(self.problem.equation, self.stepping)
        try:
            return Ensemble([_simulator_of(system, self.stepping) for system in self.systems])
        except InputError as error:
            raise InputError(f"in one of the draws, {error}", "uncertain") from None


def _simulator_of(system: System, stepping: Stepping) -> Simulator | PlantSimulator:
    if isinstance(system, Plant):
        return PlantSimulator(system, stepping)
    assert isinstance(system, Equation)
    return Simulator(system, stepping)


def _level(start: Tensor, targets: list[GridTarget]) -> Tensor | None:
    """The start of each part that stays near it and far from zero, and zero for the others."""
    missed = torch.full_like(start, -1.0)
    for target in targets:
        furthest = (target.values - start[target.index]).abs().amax(0)
        missed[target.index] = torch.maximum(missed[target.index], furthest)
    level = torch.zeros_like(start)
    for part, (values, distances) in enumerate(zip(start, missed, strict=True)):
        is_targeted = distances.max() >= 0
        excursion = distances.max() if is_targeted else values.max() - values.min()
        if values.abs().max() > LARGE_OFFSET * excursion:
            level[part] = values
    return level if level.any() else None


def _substeps(problem: Problem) -> int:
    """The same on every device and in every run, and so found once."""
    if "_substeps" not in vars(problem):
        task = Task(problem, dtype=torch.float64, substeps=1)
        normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        draws = normal(PROBE_ROLLOUTS, DRAWS)
        forcing = task.noise.colour(normal(task.steps, PROBE_ROLLOUTS, task.noise.size))
        weight, centre, _ = task.state_cost.completed_square

        def at_goals(state: Tensor) -> Tensor:
            return torch.where(weight > 0, centre[-1], state.flatten(1)).view_as(state)

        def needed_by(system: System) -> int:
            assert isinstance(system, Equation)
            return substeps_needed(system, task.stepping, draws, forcing, at_goals)

        variants = extreme_variants(problem.uncertain) if problem.uncertain else [0]
        vars(problem)["_substeps"] = max(needed_by(task.systems[variant]) for variant in variants)
    return vars(problem)["_substeps"]
