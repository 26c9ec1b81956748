"""Run a batch from the moment at which control is switched on, and keep only what the figures draw of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.control.task import Task
from codesign.devices import upload
from codesign.evaluation.field_errors import counted, extreme_errors
from codesign.evaluation.horizons import measured_horizon, over_horizons
from codesign.rollouts.excesses import excesses
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import AVERAGED_OUTPUTS
from codesign.rollouts.paths import Paths
from codesign.spde.noise import NoiseSample

LONG_FRAMES = 61
"""The frames that are kept of a long run in 2D or 3D."""


@dataclass(frozen=True)
class Case:
    """A batch of rollouts with or without control, as NumPy arrays of shape (time, rollouts, ...)."""

    label: str
    colour: str
    last_states: np.ndarray
    """All rollouts' (rollouts, parts, *grid) states in the end."""
    states: np.ndarray
    """Those of the rollouts that are shown, at the `frames_of` the task."""
    errors: np.ndarray
    """The first rollout's errors at each frame after the first, (frames, parts, *grid); NaN where no target counts."""
    commands: np.ndarray
    state_cost: np.ndarray
    """Each step's share of the state cost of its horizon."""
    extremes: np.ndarray
    """The (steps, 2, rollouts, targets) lowest and highest errors."""
    goals: np.ndarray
    """For an arm, the (steps, rollouts, points, 2 or 3) places at which targets want parts of it."""
    readings: np.ndarray
    """The first rollout's (steps, 2, readings) true values at the sensors, and what those report."""
    violations: dict[str, np.ndarray]
    """For each limit of the running cost, whether it is broken, (steps, rollouts, nodes)."""
    outputs: dict[str, np.ndarray]
    """The (steps, rollouts) mean over the domain of each output that comes to one number."""


def frames_of(task: Task) -> np.ndarray:
    """Return the steps at which fields are kept. On a line, all of them are drawn."""
    steps = (1 + measured_horizon(task)) * task.steps
    if task.has_past and task.domain.dims > 1:
        return np.unique(np.linspace(0, steps, LONG_FRAMES).round().astype(int))
    return np.arange(steps + 1)


def position_parts(task: Task) -> list[int]:
    return [task.fields.index(name) for name in task.problem.equation.position_fields]


def drawable(values: Tensor) -> np.ndarray:
    """Copy values to NumPy. Those that have blown up become NaN, since they would overflow the axes."""
    return torch.where(values.abs() < 1e15, values, torch.nan).cpu().numpy()


class CaseRecorder:
    """Simulates one case, through any horizons in which its loop settles.

    Args:
        shown: How many rollouts have their states kept at every frame.
    """

    def __init__(self, loop: ClosedLoop, is_controlled: bool, shown: int = 1) -> None:
        self.loop, self.task, self.is_controlled, self.shown = loop, loop.task, is_controlled, shown
        self.frames = frames_of(loop.task)
        """The steps that are still to be kept, counted from the start of the next horizon."""
        self.remembered: list[Tensor] = []
        """The states and the errors of the steps before that horizon on which its first readings depend."""

    def record(self, label: str, colour: str, noise: NoiseSample) -> Case:
        run = self.loop.run if self.is_controlled else self.loop.run_uncontrolled
        horizons = over_horizons(run, noise, 1 + measured_horizon(self.task), self._kept)
        return Case(label, colour, self.last_states, **_joined(horizons))

    def _kept(self, paths: Paths) -> dict[str, Any]:
        task, running = self.task, self.task.state_cost.running
        own, self.frames = self.frames[self.frames <= task.steps], self.frames[self.frames > task.steps] - task.steps
        kept, stepped = (upload(steps, paths.states.device) for steps in (own, own[own > 0] - 1))
        self.last_states = drawable(task.stepping.physical(paths.states[-1]))
        limits = running.limits if running else ()
        outputs = [name for name in task.problem.equation.derived_fields if name in AVERAGED_OUTPUTS]
        return {
            "states": drawable(task.stepping.physical(paths.states[kept, : self.shown])),
            "errors": drawable(_first_errors(paths)[stepped]),
            "commands": drawable(paths.commands),
            "state_cost": drawable(paths.terms().state_cost),
            "extremes": extreme_errors(paths).transpose(0, 1).cpu().numpy(),
            "goals": _goals(paths),
            "readings": self._readings(paths),
            "violations": {limit.text: (torch.stack([*excesses(limit, paths)]) > 0).cpu().numpy() for limit in limits},
            "outputs": {name: drawable(paths.domain_mean(name)) for name in outputs},
        }

    def _readings(self, paths: Paths) -> np.ndarray:
        if not (self.is_controlled and self.loop.design.sensors.exist):
            return np.zeros((self.task.steps, 2, 0))
        (measurement, level), given = self.loop.measurement(), [paths.states[:-1, :1], paths.noise.sensors[:, :1]]
        if self.remembered:
            given = [torch.cat(pair) for pair in zip(self.remembered, given, strict=True)]
        self.remembered = [own[-(1 + measurement.window + measurement.delay) :].clone() for own in given]
        values = torch.stack([measurement(given[0][:, 0]), measurement.along(*given)[:, 0]], dim=1)[-self.task.steps :]
        return drawable(values if self.task.stepping.level is None else values + level)


def _joined(horizons: list[Any]) -> Any:
    """Join arrays along their time, also within dicts."""
    if isinstance(horizons[0], dict):
        return {name: _joined([own[name] for own in horizons]) for name in horizons[0]}
    return np.concatenate(horizons)


def _first_errors(paths: Paths) -> Tensor:
    """Lay the first rollout's errors out on the nodes. Where targets overlap, the larger error stands."""
    task, cost, states = paths.task, paths.task.state_cost.nodal, paths.states[1:, :1]
    states = task.stepping.physical(states) if task.problem.reduction else states
    parameters = {name: values[:1] for name, values in paths.noise.parameters.items()}
    errors = torch.full_like(states[:, 0], torch.nan)
    for number, target in enumerate(cost.targets):
        index = (slice(None), *cost.indices[number])
        own, known = cost.errors(number, states, 1, paths.noise.signals[:, :1], parameters)[:, 0], errors[index]
        errors[index] = own.where(counted(target).to(own.device)[:, None] & ~(known.abs() > own.abs()), known)
    return errors


def _goals(paths: Paths) -> np.ndarray:
    """Find the nodes at which targets name all coordinates, and return those places.

    In space, it is enough that they name one at the tip, whose other coordinates are then its own.
    """
    task, states, parts = paths.task, paths.states[1:], position_parts(paths.task)
    if not parts:
        return np.zeros((*states.shape[:2], 0, 2))
    wanted = torch.full_like(states, torch.nan)
    for number, target in enumerate(task.state_cost.targets):
        index = (slice(None), slice(None), *target.index)
        errors = task.state_cost.errors(number, states, 1, paths.noise.signals, paths.noise.parameters)
        wanted[index] = states[index] - errors
    wanted, reached = wanted[:, :, parts], states[:, :, parts]
    if len(parts) == 3 and wanted[0, 0, :, -1].isfinite().any():
        wanted[..., -1] = wanted[..., -1].where(wanted[..., -1].isfinite(), reached[..., -1])
    places = wanted.transpose(2, 3).cpu().numpy()
    return places[:, :, np.isfinite(places[0, 0]).all(1)]
