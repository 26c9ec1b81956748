"""A problem laid out on a device."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from codesign.control.modal_cost import ModalCost
from codesign.control.problem import Problem
from codesign.control.state_cost import StateCost
from codesign.control.targets import GridTarget, lay_out
from codesign.devices import full_precision
from codesign.errors import InputError, require, under
from codesign.profiles.distributions import Distribution
from codesign.profiles.expressions import DRAWS
from codesign.space.domain import CPU
from codesign.space.multifrontal import rough_solves
from codesign.spde.equation import Equation
from codesign.spde.noise import ModalNoise, Noise, NoiseSample
from codesign.spde.simulator import Bounded, Simulator, Stepping
from codesign.spde.stepping.stiffness import substeps_needed
from codesign.spde.uncertainty import AT_ONCE, Mixture, extreme_variants, variants_of

LARGE_OFFSET = 4.0
"""A field counts as offset when its start is this many times larger than its distance from its targets."""
PROBE_ROLLOUTS = 4


class Task:
    """A problem's simulator, noise and cost, with their tensors on one device in one precision.

    Args:
        substeps: The number of substeps per step. By default, as many as a stiff reaction needs.
    """

    def __init__(
        self, problem: Problem, device: torch.device = CPU, dtype: torch.dtype = torch.float32, substeps: int = 0
    ) -> None:
        self.problem, self.steps, self.dt, self.rho = problem, problem.steps, problem.dt, problem.rho_in_force
        self.domain, fields = problem.domain(device, dtype), problem.fields
        self.fields = fields.parts
        """The names of the state's real parts."""
        self.noise = self._noise()

        exact = problem.domain()
        with under("set_points"):
            self.set_points = Distribution(problem.set_points, self.steps, self.dt)
            for name in problem.set_points:
                require(name not in exact.variables, name, "is a group of the mesh already. Choose another name.")
        with under("cost"):
            real_only = fields.is_complex and not problem.equation.is_complex
            targets = lay_out(problem.cost, exact, fields, self.dt, self.steps, real_only, self.set_points)
        with under("equation"):
            start = problem.equation.nominal_start(fields, exact)
        level = None if start is None else _level(start[0], targets)

        forced = tuple(problem.channels) if problem.names_forced_fields else None
        self.stepping = Stepping(
            self.domain, fields, self.dt, self.steps, forced, level, substeps or 1, problem.drives_boundary
        )
        self.stepping = replace(self.stepping, parameters=problem.named.nominal)
        self.state_cost: StateCost | ModalCost = StateCost(targets, problem.cost, self.stepping, self.set_points)
        if problem.reduction:
            self.stepping = replace(self.stepping, reduction=problem.reduction)
            self.state_cost = ModalCost(self.state_cost.nodal, self.stepping, problem.reduction)
        with under("uncertain"):
            self.systems = variants_of(problem.equation, problem.uncertain) if problem.uncertain else [problem.equation]
        self.kernels: dict[Hashable, Any] = {}
        """The kernels that have been traced for this task so far."""
        self._variants_kernels: list[dict[Hashable, Any]] = [{} for _ in self.systems]
        self.simulators = self._simulators()
        has_reaction = any(simulator.has_reaction for simulator in self.simulators)
        if not substeps and has_reaction and (needed := _substeps(problem)) > 1:
            self.stepping = replace(self.stepping, substeps=needed)
            self.simulators = self._simulators()

    @property
    def exact(self) -> "Task":
        """The same task in float64 on the CPU."""
        return self if (self.domain.device, self.domain.dtype) == (CPU, torch.float64) else self._exact_copy

    @cached_property
    def _exact_copy(self) -> "Task":
        with torch.inference_mode(False):
            return Task(self.problem, dtype=torch.float64, substeps=self.stepping.substeps)

    @property
    def simulator(self) -> Simulator:
        """The only simulator, unless parameters are uncertain."""
        (simulator,) = self.simulators
        return simulator

    def bounded(self, bound: float) -> "Task":
        """Return the same task with its states clipped to ± bound."""
        task = copy.copy(self)
        task.simulators = [Bounded(simulator, bound) for simulator in self.simulators]
        return task

    def of_variant(self, number: int) -> "Task":
        """Return the same task for only one of the systems that uncertain parameters give."""
        task = copy.copy(self)
        task.systems, task.simulators = [self.systems[number]], [self.simulators[number]]
        task.kernels = self._variants_kernels[number]
        return task

    @property
    def has_variants(self) -> bool:
        return len(self.simulators) > 1

    def exploring(self, amplitude: float) -> "Task":
        """Return the same task with white noise of that amplitude on each forced field that has none."""
        task = copy.copy(self)
        task.noise = self._noise(amplitude)
        return task

    def _noise(self, exploration: float = 0.0) -> Noise:
        problem = self.problem
        domains = problem.part_domains(self.domain.device, self.domain.dtype)
        channels = [(domains[part], amplitude) for part, amplitude in problem.channels.items()]
        noise = Noise(channels, self.dt, self.steps, self.rho, problem.correlation_length, exploration)
        return ModalNoise(noise, problem.reduction.loads(list(problem.channels))) if problem.reduction else noise

    def with_learned(self, noise: NoiseSample, learned: Mapping[str, Tensor] | None) -> NoiseSample:
        """Return the sample with those values for the learned parameters. Without any, they keep their start."""
        if not learned:
            return noise
        values = {name: value.expand(len(noise.draws)) for name, value in learned.items()}
        return replace(noise, parameters={**noise.parameters, **values})

    def simulator_for(self, noise: NoiseSample) -> Simulator:
        """Return a simulator for the whole batch."""
        return Mixture(self.simulators, noise.variants) if self.has_variants else self.simulator

    def at_mean_set_points(self, noise: NoiseSample) -> NoiseSample:
        means = self.domain.tensor(self.set_points.means)[:, None]
        return replace(noise, set_points=means.expand_as(noise.set_points))

    def mean_step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        """Advance states by one step, on average over an even sample of any uncertain parameters."""
        simulators = self.simulators[:AT_ONCE]
        return sum((each.step(state, forcing, step) for each in simulators), torch.zeros_like(state)) / len(simulators)

    def simulator_of(self, noise: NoiseSample, rollout: int) -> Simulator:
        """Return the simulator that steps that row of the batch."""
        return self.simulators[noise.variants.of(noise.variants.rollouts[rollout]) if self.has_variants else 0]

    @full_precision()
    def _simulators(self) -> list[Simulator]:
        if not self.problem.uncertain:
            with under("equation"):
                return [self.problem.equation.build_simulator(self.stepping)]
        try:
            return [system.build_simulator(self.stepping) for system in self.systems]
        except InputError as error:
            raise InputError(f"in one of the draws, {error}", "uncertain") from None


def _level(start: Tensor, targets: list[GridTarget]) -> Tensor | None:
    """Choose the level from which states are measured: a part's start if it stays near that and far from zero."""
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


@rough_solves()
def _substeps(problem: Problem) -> int:
    """Return the substeps that a stiff reaction needs. They do not depend on the device, so the problem keeps them."""
    if "_substeps" not in vars(problem):
        task = Task(problem, dtype=torch.float64, substeps=1)
        normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        cost, draws = task.state_cost, normal(PROBE_ROLLOUTS, DRAWS)
        forcing = task.noise.colour(normal(task.steps, PROBE_ROLLOUTS, task.noise.size))

        def at_goals(state: Tensor) -> Tensor:
            return torch.where(cost.importance > 0, cost.goals[-1], state.flatten(2)).view_as(state)

        variants = extreme_variants(problem.uncertain) if problem.uncertain else [0]
        equations = [cast(Equation, task.systems[variant]) for variant in variants]  # only they have reactions
        needed = [substeps_needed(equation, task.stepping, draws, forcing, at_goals) for equation in equations]
        vars(problem)["_substeps"] = max(needed)
    return vars(problem)["_substeps"]
