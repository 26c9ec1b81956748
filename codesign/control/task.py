"""A problem laid out on a device."""

import copy
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from codesign.control.actuators import Actuators
from codesign.control.forced_fields import forced_fields
from codesign.control.modal_cost import ModalCost
from codesign.control.problem import Problem
from codesign.control.specs.outcomes import SpecOnNodes
from codesign.control.specs.prices import Prices
from codesign.control.specs.requirements import NO_SPECS, Guide, Requirements
from codesign.control.starts import Starts
from codesign.control.state_cost import StateCost
from codesign.control.substeps import substeps_for
from codesign.control.targets import GridTarget, lay_out
from codesign.devices import full_precision, upload
from codesign.errors import require, under
from codesign.profiles.expressions import quasi_random_draws
from codesign.profiles.parameters import Values
from codesign.space.domain import CPU
from codesign.space.multifrontal import rough_solves
from codesign.spde.noise import ModalNoise, Noise, NoiseSample
from codesign.spde.parametric.choice import parametric_simulator
from codesign.spde.parametric.groups import shared_draws
from codesign.spde.parametric.simulator import ParametricSimulator
from codesign.spde.simulator import Bounded, Simulator, Stepping

LARGE_OFFSET = 4.0
"""A field counts as offset when its start is this many times larger than its distance from its targets."""
AVERAGED = 8
"""The number of draws over which a mean step is taken."""


class Task:
    """A problem's simulator, noise and cost, with their tensors on one device in one precision.

    Args:
        substeps: The number of substeps per step. By default, as many as a stiff reaction needs.
        actuators: Those that will act on it, since they may name the forced fields or drive the boundary.
        requirements: The specs. They give a problem without a cost its own.
        origin: The task of which this is a variant, and whose snapshots it starts from.
    """

    delay = 0
    """The steps by which what the system states in t comes late."""

    def __init__(
        self,
        problem: Problem,
        device: torch.device = CPU,
        dtype: torch.dtype = torch.float32,
        substeps: int = 0,
        actuators: Actuators | None = None,
        requirements: Requirements = NO_SPECS,
        origin: "Task | None" = None,
    ) -> None:
        self.has_past: bool = origin.has_past if origin else problem.cost.long_run
        """Whether rollouts have a past, and costs are per unit of time: in the long run, but for `first_horizon`."""
        self.stated, self.requirements, self.prices = problem, requirements, Prices()
        problem = requirements.posed(problem)
        self.problem, self.actuators, self.forced = problem, actuators, forced_fields(problem, actuators)
        self.steps, self.dt, self.rho = problem.steps, problem.dt, self.forced.rho
        self.domain, fields = problem.domain(device, dtype), problem.fields
        self.fields = fields.parts
        """The names of the state's real parts."""
        self.noise = self._noise()

        exact = problem.domain()
        for name, key in (
            problem.all_signals.keys | {name: f"parameters.{name}" for name in problem.parameters}
        ).items():
            require(name not in exact.variables, key, "is a group of the mesh already. Choose another name.")
        self.signals = problem.signal_distribution(requirements.times)
        self.set_points = self.signals.measured()
        """The signals that the controller is told."""
        with under("cost"):
            real_only = fields.is_complex and not problem.equation.is_complex
            targets = lay_out(
                problem.cost, exact, fields, self.dt, self.steps, real_only, self.signals, not requirements.has_cost
            )
        with under("equation"):
            start = problem.equation.nominal_start(fields, exact)
        level = None if start is None else _level(start[0], targets)

        forced = tuple(self.forced.channels(fields)) if self.forced.are_named else None
        self.stepping = Stepping(
            self.domain, fields, self.dt, self.steps, forced, level, substeps or 1, self.forced.drives_boundary
        )
        self.stepping = replace(
            self.stepping, parameters=problem.named.nominal, loads=self.as_loads(self.signals.means)
        )
        self.stepping = replace(self.stepping, time_order=problem.time_order)
        self.state_cost: StateCost | ModalCost = StateCost(targets, problem.cost, self.stepping, self.signals)
        if problem.reduction:
            self.stepping = replace(self.stepping, reduction=problem.reduction)
            self.state_cost = ModalCost(self.state_cost.nodal, self.stepping, problem.reduction)
        self.kernels: dict[Hashable, Any] = {}
        """The kernels that have been traced for this task so far."""
        self._longer: dict[int, Task] = {}
        self.bound: float | None = None
        self._plain = self._nominal_simulator()
        may_be_stiff = not substeps and (self._parametric or self._plain).has_reaction
        unsplit = partial(Task, dtype=torch.float64, substeps=1, actuators=actuators)
        if may_be_stiff and (needed := substeps_for(problem, self.forced, unsplit)) > 1:
            self.stepping = replace(self.stepping, substeps=needed)
            self._plain = self._nominal_simulator()
            del self._parametric
        self.starts: Starts = Starts(self, self._plain, origin.starts if origin else None)
        self.simulator = self.starts.given_to(self._plain)
        """The simulator for the nominal parameters. `simulator_for` gives a batch's own."""

    def as_reported(self, costs: Tensor) -> Tensor:
        """Turn shares of a horizon's cost into shares of the objective, which in the long run is per unit of time."""
        return costs / self.problem.horizon if self.has_past else costs

    def as_loads(self, signals: Tensor) -> dict[str, Tensor]:
        """Turn one path of all signals, (steps or 1, count), into a stepping's loads."""
        return self.loads_in(self.domain.tensor(signals.expand(self.steps, -1)[:, None])) if self.problem.loads else {}

    def loads_in(self, signals: Tensor) -> dict[str, Tensor]:
        """Pick the signals that act on the system from (..., signals) values of all."""
        return {name: signals[..., self.signals.names.index(name)] for name in self.problem.loads}

    def in_step(self, simulator: Simulator, signals: Tensor) -> Simulator:
        """Give a simulator one step's (batch, signals) values. Without any, it steps with their means."""
        return simulator.with_signals(self.loads_in(signals)) if self.problem.loads and signals.shape[1] else simulator

    def with_problem(self, problem: Problem, substeps: int = 0) -> "Task":
        """Lay out another problem for the same actuators, on the same device and in the same precision."""
        return Task(problem, self.domain.device, self.domain.dtype, substeps, self.actuators, self.requirements, self)

    def guided_by(self, guide: Guide) -> "Task":
        """Return the task with the cost and the tolerances that follow from another guide."""
        requirements, domain = replace(self.requirements, guide=guide), self.domain
        if requirements == self.requirements:
            return self
        return Task(
            self.stated, domain.device, domain.dtype, self.stepping.substeps, self.actuators, requirements, self
        )

    def with_cost_times(self, factor: float) -> "Task":
        cost = self.problem.cost
        weights: dict[str, Any] = {key: factor * own for key in ("kappa", "weight") if (own := getattr(cost, key))}
        return self.with_problem(replace(self.problem, cost=replace(cost, **weights)), self.stepping.substeps)

    @cached_property
    def specs(self) -> dict[str, SpecOnNodes]:
        """The specs that rollouts are held to, by name."""
        tolerances, found = self.requirements.tolerances, {}
        wiring = self.actuators.wiring if self.actuators and self.actuators.zones else ()
        for name, spec in self.requirements.on_rollouts.items():
            with torch.inference_mode(False), under(f"model.specs.{name}"):
                found[name] = SpecOnNodes(spec, tolerances[name], self.stepping, self.signals.names, wiring)
        return found

    def longer(self, horizons: int, keep: bool) -> "Task":
        """Return the task for so many times the horizon. With `keep`, it and its kernels serve later calls too."""
        if (task := self._longer.get(horizons)) is None:
            problem = replace(self.problem, horizon=horizons * self.problem.horizon)
            with torch.inference_mode(False):
                task = self.with_problem(problem, self.stepping.substeps).first_horizon
        if keep:
            self._longer[horizons] = task
        return task

    @property
    def first_horizon(self) -> "Task":
        """The same task, with rollouts that begin at the start and costs that are sums."""
        return self._without_a_past if self.has_past else self

    @cached_property
    def _without_a_past(self) -> "Task":
        return self._variant(has_past=False, _parametric=self._parametric)

    def _variant(self, **changes: Any) -> "Task":
        task = copy.copy(self)
        vars(task).pop("_without_a_past", None)
        vars(task).update(changes)
        return task

    @property
    def exact(self) -> "Task":
        """The same task in float64 on the CPU."""
        if (self.domain.device, self.domain.dtype) == (CPU, torch.float64):
            return self
        return self._exact_copy if self.has_past else self._exact_copy.first_horizon

    @cached_property
    def _exact_copy(self) -> "Task":
        with torch.inference_mode(False):
            return Task(
                self.problem, CPU, torch.float64, self.stepping.substeps, self.actuators, self.requirements, self
            )

    @full_precision()
    def _nominal_simulator(self) -> Simulator:
        with under("uncertain" if self.problem.uncertain else "equation"):
            return self.problem.family.nominal_system().build_simulator(self.stepping)

    @cached_property
    def _parametric(self) -> ParametricSimulator | None:
        if not self.problem.family.names:
            return None
        with torch.inference_mode(False), torch.no_grad(), full_precision(), rough_solves(False):
            return parametric_simulator(self.problem.family, self._plain)

    def warnings(self) -> Iterator[str]:
        """Say where the system is not simulated as its author may expect."""
        yield from (self._parametric or self.simulator).warnings()
        yield from self.problem.family.warnings()

    def at_values(self, values: Mapping[str, float]) -> "Task":
        """Return the task with those parameters made constants, such as a design's learned ones after training."""
        if all(self.problem.named.constants.get(name) == value for name, value in values.items()):
            return self
        task = self.with_problem(self.stated.with_values(values))
        task.prices = self.prices
        return task

    def bounded(self, bound: float) -> "Task":
        """Return the same task with its states clipped to ± bound."""
        return self._variant(simulator=Bounded(self.simulator, bound), bound=bound, _parametric=self._parametric)

    def exploring(self, amplitude: float) -> "Task":
        """Return the same task with white noise of that amplitude on each forced field that has none."""
        return self._variant(noise=self._noise(amplitude))

    def _noise(self, exploration: float = 0.0) -> Noise:
        problem, amplitudes = self.problem, self.forced.channels(self.problem.fields)
        domains = problem.part_domains(self.domain.device, self.domain.dtype)
        channels = [(domains[part], amplitude) for part, amplitude in amplitudes.items()]
        noise = Noise(channels, self.dt, self.steps, self.rho, problem.correlation_length, exploration)
        return ModalNoise(noise, problem.reduction.loads(list(amplitudes))) if problem.reduction else noise

    def parameters_of(self, key: tuple[int, ...], rollouts: range, draws: Tensor) -> Values:
        """Return the parameters of a key's numbered rollouts, given the standard normal numbers that those drew.

        Where each value takes work of its own, groups of rollouts share one, unless a risk needs the tail in full.
        """
        is_costly = self._parametric is not None and self._parametric.works_value_by_value
        if is_costly and self.problem.is_uncertain and self.problem.cost.is_mean:
            draws = upload(shared_draws(key, rollouts, draws.shape[1]).numpy(), draws.device)
        return self.draw_parameters(draws)

    def draw_parameters(self, draws: Tensor) -> Values:
        """Return all parameters that vary, for standard normal numbers. The learned ones are at their start."""
        named = self.problem.named
        drawn = self.problem.family.held_in_range(named.draw(draws)) if self._parametric else named.draw(draws)
        starts = {
            name: draws.new_full([len(draws)], named.nominal[name], dtype=torch.float64) for name in named.learned
        }
        return named.completed(drawn | starts)

    def with_learned(self, noise: NoiseSample, learned: Mapping[str, Tensor] | None) -> NoiseSample:
        """Return the sample with those values for the learned parameters. Without any, they keep their start."""
        names = [name for name in self.problem.named.learned if name in (learned or {})]
        if not (learned and names):
            return noise
        values = {name: learned[name].to(noise.draws.device).expand(len(noise.draws)) for name in names}
        return replace(noise, parameters=self.problem.named.completed({**self._values_in(noise), **values}))

    def simulator_for(self, noise: NoiseSample) -> Simulator:
        """Return a simulator for the whole batch."""
        return self.simulator_at(self._values_in(noise))

    def simulator_of(self, noise: NoiseSample, rollout: int) -> Simulator:
        """Return a simulator that steps any batch as that row of the sample is stepped."""
        return self.simulator_at({name: own[rollout, None].detach() for name, own in self._values_in(noise).items()})

    @full_precision()
    def simulator_at(self, values: Values) -> Simulator:
        if self._parametric is None:
            return self.simulator
        simulator = self._parametric.for_rollouts({name: values[name] for name in self.problem.family.names})
        simulator = self.starts.given_to(simulator)
        return simulator if self.bound is None else Bounded(simulator, self.bound)

    def _values_in(self, noise: NoiseSample) -> Values:
        """Return a sample's parameters, or the nominal ones if it was drawn without any."""
        named = self.problem.named
        if all(name in noise.parameters for name in named.varying):
            return noise.parameters
        return {**self.draw_parameters(noise.draws.new_zeros(len(noise.draws), named.draw_count)), **noise.parameters}

    def even_sample(self, count: int) -> Values:
        """Return so many values of the parameters, which cover their distribution evenly."""
        ranks = quasi_random_draws(count, self.problem.named.draw_count or 1).argsort(0).argsort(0)
        return self.draw_parameters(torch.special.ndtri((ranks.double() + 0.5) / count).to(self.domain.device))

    def at_mean_set_points(self, noise: NoiseSample) -> NoiseSample:
        """Put every signal that does not act on the system at its mean."""
        return self.at_means(noise, [name for name in self.signals.names if name not in self.problem.loads])

    def at_means(self, noise: NoiseSample, names: Collection[str]) -> NoiseSample:
        is_chosen = self.domain.tensor([float(name in names) for name in self.signals.names]) > 0
        return noise.with_signals(
            torch.where(is_chosen, self.domain.tensor(self.signals.means)[:, None], noise.signals)
        )

    def mean_step(self, state: Tensor, forcing: Tensor, step: int, signals: Tensor | None = None) -> Tensor:
        """Advance states by one step, on average over an even sample of any drawn parameters."""
        simulators = self._sampled_simulators if self.problem.is_uncertain else [self.simulator]
        simulators = simulators if signals is None else [self.in_step(each, signals) for each in simulators]
        return sum((each.step(state, forcing, step) for each in simulators), torch.zeros_like(state)) / len(simulators)

    @cached_property
    def _sampled_simulators(self) -> list[Simulator]:
        with torch.inference_mode(False):
            values = self.even_sample(AVERAGED)
            return [
                self.simulator_at({name: own[row, None] for name, own in values.items()}) for row in range(AVERAGED)
            ]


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
