"""The `model` and `data` sections of a config, checked without importing Lightning."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import torch

from codesign.control.actuators import JET_FIELD, Actuators
from codesign.control.design import Design
from codesign.control.forced_fields import ForcedFields, forced_fields
from codesign.control.hardware.connections import actuated_fields
from codesign.control.hardware.couplings import couplings_of
from codesign.control.hardware.mounting import driven_fields, mounted
from codesign.control.losses import Loss
from codesign.control.objectives import CVaR, Risk
from codesign.control.optimization import Optimization
from codesign.control.policy import Policy
from codesign.control.problem import Problem
from codesign.control.sensors import Sensors
from codesign.control.specs.requirements import UNGUIDED, Guide, Requirements, check_cost, check_names
from codesign.control.specs.spec import Spec
from codesign.control.task import Task
from codesign.control.units import check_units
from codesign.errors import require, require_positive, suggest, under
from codesign.space.domain import CPU
from codesign.space.grid import as_list
from codesign.spde.scope import state_names

Hardware = TypeVar("Hardware", Actuators, Sensors)

IN_THE_TAIL = {"rollouts": 3, "validation_rollouts": 5, "test_rollouts": 20}
"""The fewest rollouts of each kind that a CVaR's tail holds by default, as far as MOST_ROLLOUTS allow."""
MOST_ROLLOUTS = 20_000


@dataclass
class ModelSettings:
    """The `model` section, with the checks and defaults that involve several of its parts."""

    problem: Problem
    actuators: Actuators = field(default_factory=Actuators)
    policy: Policy = field(default_factory=Policy)
    sensors: Sensors = field(default_factory=Sensors)
    loss: Loss = field(default_factory=Loss)
    optimizer: Optimization = field(default_factory=Optimization)
    specs: dict[str, Spec] = field(default_factory=dict)

    def __post_init__(self) -> None:
        message = "'pathwise' differentiates the solver, which a Plant does not allow. Use 'exponentiated'."
        require(not (self.loss.kind == "pathwise" and self.problem.equation.is_black_box), "loss.kind", message)
        can_differentiate = self.loss.gradient != "pathwise" or not self.problem.equation.is_black_box
        require(can_differentiate, "loss.gradient", "'pathwise' cannot pass through a Plant. Use 'auto'.")
        message = "'printed' is about the mean cost. Use 'exponentiated', or drop problem.cost.risk."
        require(self.loss.kind != "printed" or self.problem.cost.is_mean, "loss.kind", message)
        self.problem = mounted(self.problem, self.actuators, self.sensors)
        self._compute_what_is_named()
        self._connect_actuators()
        self._check_period()
        self._check_long_run()
        self._check_coarsening()
        self._check_specs()
        self._check_units()
        may_filter = self.sensors.exist and self.policy.memory_size and not self.problem.equation.takes_mounts
        if may_filter and self.policy.linear_start:
            self.actuators, self.sensors = _searched(self.actuators), _searched(self.sensors)

    def _compute_what_is_named(self) -> None:
        """Have the system compute the derived fields that are used. Unless they are named, none is read or weighed."""
        cost, sensors = self.problem.cost, self.sensors
        named = {*(sensors.fields or ()), *as_list(self.actuators.field or []), *(own.field for own in cost.targets)}
        texts = [cost.running, *(getattr(spec, "value", None) for spec in self.specs.values())]
        offered = self.problem.equation.optional_fields
        named |= {name for text in texts for name in offered if state_names(text, [name])}
        self.problem = self.problem.computing(named - {None})  # type: ignore[arg-type]
        equation = self.problem.equation
        if not equation.derived_fields:
            return
        primary = [name for name in equation.fields if name not in equation.derived_fields]
        for number, target in enumerate(cost.targets):
            message = f"is missing. Say which it applies to: {', '.join(primary + list(offered))}."
            require(target.field, f"problem.cost.targets[{number}].field", message)
        if sensors.exist and sensors.kind == "value" and not sensors.fields:
            self.sensors = replace(sensors, fields=primary)

    def _check_long_run(self) -> None:
        if not self.problem.cost.long_run:
            return
        message = "cannot be true in the long run, where the controller is the same at all times. Leave it out."
        require(not self.policy.sees_time, "policy.sees_time", message)
        self.policy = replace(self.policy, sees_time=False)
        period = round((self.policy.period or self.problem.dt) / self.problem.dt)
        message = "must be a multiple of policy.period, since in the long run one horizon follows another."
        require(self.problem.steps % period == 0, "problem.horizon", message)
        require(not self.specs, "problem.cost.long_run", "cannot stand beside specs, which need a start. Drop one.")

    def _check_coarsening(self) -> None:
        if self.optimizer.coarsening == 1:
            return
        problem, key = self.problem, "optimizer.coarsening"
        has_grid = not (problem.mesh or problem.equation.is_black_box)
        require(has_grid, key, "needs an equation on a grid. Leave it at 1.")
        require(self.sensors.exist, key, "needs sensors, which read the same on any grid. Add some.")
        require(problem.cost.kappa is None, key, "needs cost.weight, since kappa belongs to one grid. Give that.")

    def _connect_actuators(self) -> None:
        """Check the fields that the actuators name. Unless the problem says otherwise, those get noise."""
        problem, names = self.problem, self.problem.equation.fields
        driven = driven_fields(problem, self.actuators)
        is_clear = driven or isinstance(problem.noise, dict) or problem.equation.has_default_forcing or len(names) == 1
        is_clear = is_clear or set(self.actuators.kinds) == {"moment"}
        require(is_clear, "actuators.field", f"is missing. Say which to drive: {', '.join(names)}.")
        has_jets = "jet" in self.actuators.kinds
        message = "a jet blows into an IncompressibleFlow. For this system use flux."
        require(JET_FIELD in problem.equation.derived_fields or not has_jets, "actuators.kind", message)
        for name in driven:
            require(name in names, "actuators.field", f"'{name}' is no field. {suggest(name, names)}")
        for side, name, kind in zip(self.actuators.sides or (), driven, self.actuators.kinds, strict=False):
            with under("actuators.sides"):
                problem.equation.check_side(side or "", name, kind)
        if driven and problem.noise is None:
            self.problem = replace(problem, noise=dict.fromkeys(driven, 1.0))

    def _check_period(self) -> None:
        period, dt, horizon = self.policy.period or self.problem.dt, self.problem.dt, self.problem.horizon
        require(period < horizon + dt / 2, "policy.period", f"{period:g} is over the horizon of {horizon:g}. Lower it.")
        steps = max(round(period / dt), 1)
        message = f"{period:g} is no multiple of dt = {dt:g}. Use {steps * dt:g}, or change dt."
        require(abs(period / dt - steps) < 1e-6, "policy.period", message)

    def _check_specs(self) -> None:
        problem = self.problem
        for name, spec in self.specs.items():
            require(isinstance(spec, Spec), f"specs.{name}", "must be a Spec.")
            is_name = isinstance(name, str) and name.isprintable() and name.strip()
            require(is_name, "specs", f"{name!r} is no name. Use a word, such as flat.")
            with under(f"specs.{name}"):
                check_names(spec, problem)
        check_cost(problem, self.specs, self.actuators.command_price)
        with under("problem"):
            problem.require_all_used([text for spec in self.specs.values() for text in spec.expressions])

    def _check_units(self) -> None:
        problem = self.problem
        names = [*problem.equation.fields, *problem.all_signals.sources, *problem.parameters, *self.specs]
        with under("problem.units"):
            check_units(problem.units, names)

    @property
    def forced(self) -> ForcedFields:
        return forced_fields(self.problem, self.actuators)

    @cached_property
    def noise_prices_control(self) -> bool:
        """Whether P is the very term of Girsanov's formula, as in the paper. That needs forces among noise."""
        problem, actuators = self.problem, self.actuators
        are_forces = set(actuators.kinds) == {"force"} and not problem.reduction
        if problem.cost.effort is not None or not are_forces or not self.forced.all_have_noise:
            return False
        if not self.forced.drives_boundary:
            return True
        couplings = couplings_of(actuators, actuated_fields(problem, actuators).domains, None)
        return not any(coupling.sets_value for coupling in couplings)

    def changed(self, **parts: Any) -> "ModelSettings":
        """Return a variant to try. It is not checked again, since it may leave idle what only a dropped spec named."""
        other = copy.copy(self)
        vars(other).pop("noise_prices_control", None)
        vars(other).update(parts)
        return other

    def requirements(self, guide: Guide = UNGUIDED) -> Requirements:
        return Requirements(self.specs, self.problem.cost.has_goal, guide)

    def task(self, device: torch.device = CPU, dtype: torch.dtype = torch.float32, guide: Guide = UNGUIDED) -> Task:
        return Task(self.problem, device, dtype, actuators=self.actuators, requirements=self.requirements(guide))

    def design(self, seed: int) -> Design:
        design = Design(self.problem, self.actuators, self.policy, self.sensors, seed)
        if design.placement.sets_values:
            message = "a Plant keeps its boundary values to itself, so no actuator can set one. Use an Equation."
            require(not self.problem.equation.is_black_box, "actuators.sides", message)
            message = "an actuator on a Dirichlet side needs the pathwise gradient. Leave this section at its defaults."
            require(self.loss.gradient_for("pathwise") == "pathwise", "loss", message)
        return design


def _searched(hardware: Hardware) -> Hardware:
    """Turn the search on for given positions that may move, since a Kalman filter suits only one layout."""
    is_left_open = hardware.search is None and hardware.positions and any(hardware.movable)
    return replace(hardware, search=True) if is_left_open else hardware


@dataclass
class DataSettings:
    """How many rollouts are drawn. RolloutData describes each field."""

    rollouts: int = 64
    antithetic: bool = True
    chunk_size: int | None = None
    validation_rollouts: int = 100
    test_rollouts: int = 2000
    test_seed: int | None = None

    def __post_init__(self) -> None:
        for key in ("rollouts", "validation_rollouts", "test_rollouts"):
            require(getattr(self, key) >= 2, key, f"must be at least 2, not {getattr(self, key)}.")
        if self.chunk_size is not None:
            require_positive(chunk_size=self.chunk_size)
        require(self.test_seed is None or 0 <= self.test_seed < 2**32, "test_seed", "must be from 0 to 4294967295.")

    def seed_of_test(self, seed: int) -> int:
        """Return the seed of the test noise, for a run of that seed."""
        return seed if self.test_seed is None else self.test_seed


def sizes_for(objective: Risk) -> dict[str, int]:
    """Return the defaults of the `data` section that a thin tail needs raised, as even numbers."""
    if not isinstance(objective, CVaR):
        return {}
    needed = {key: min(2 * math.ceil(count / objective.cvar / 2), MOST_ROLLOUTS) for key, count in IN_THE_TAIL.items()}
    return {key: count for key, count in needed.items() if count > getattr(DataSettings, key)}
