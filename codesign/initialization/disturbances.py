"""Give a linear model the signals that act on the system, as states that noise drives.

Its controller then damps what they excite and predicts them from what it sees. It never counts on the clock for them.
"""

import weakref
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.design import Design
from codesign.control.hardware.base_motion import base_acceleration
from codesign.control.task import Task
from codesign.linear.accelerations import BaseMotion
from codesign.linear.augmentation import with_disturbance
from codesign.linear.identification import Identified
from codesign.linear.model import Told
from codesign.linear.shaping import Shaping, shaping_filter
from codesign.profiles.expressions import DRAWS
from codesign.space.multifrontal import rough_solves

PROBED_STEPS, MOST_SAMPLES = 8, 256
MOST_SHAPES, NEGLIGIBLE = 4, 0.01
"""The most shapes of a load that is stated in t, and the share of the largest below which one is left out."""
TOLD_ERROR = 0.01
"""The error that a filter assumes of a measured signal, as a share of its size. It covers that of a reduced model."""


class Disturbance(NamedTuple):
    push: Tensor
    """What a unit of it adds to the flat state in one step."""
    shaping: Shaping
    column: int | None
    """Its number among the signals, if it is one."""
    path: Tensor | None = None
    """Its (steps,) values, if it is stated in t."""


class Disturbances(NamedTuple):
    each: list[Disturbance]
    levels: Tensor
    """The median of each signal, from which it is measured."""
    foreseen: Tensor
    """The (steps, unknowns) share of a plain model's offsets that the disturbances now stand for."""


_found: "weakref.WeakKeyDictionary[Task, dict[bool, Disturbances]]" = weakref.WeakKeyDictionary()


def with_disturbances(task: Task, design: Design, known: Identified) -> Identified:
    """Add states for each load of a float64 task. Without sensors, one that is stated in t stays known beforehand."""
    hides_time = task.problem.equation.has_moving_load and design.sensors.exist
    if not (task.problem.loads or hides_time):
        return known
    found = disturbances_of(task, hides_time)

    def projected(values: Tensor) -> Tensor:
        return values if known.projection is None else values @ known.projection

    own_order, measured = len(projected(found.foreseen[0])), len(task.set_points)
    offsets = known.model.offset.clone()
    offsets[:, :own_order] -= projected(found.foreseen)
    model, told, states = replace(known.model, offset=offsets), [], []
    for push, shaping, column, _ in found.each:
        states.append((model.order, 1 / projected(push).norm().clamp(min=1e-300)))
        if column is not None and column < measured:
            told.append((column, model.order, 1 / projected(push).norm()))
        model = with_disturbance(model, projected(push), shaping)
    if design.sensed.accelerometers and design.sensed.accelerometers.from_base is not None:
        known = replace(known, base=_base_motion(task, found, states, model.order))
    if not told or (design.sensors.exist and not design.policy.memory_size):  # only a filter can join them to readings
        return replace(known, model=model)
    rows = torch.zeros(measured, model.order, dtype=torch.float64)
    for column, state, factor in told:
        rows[column, state] = factor
    variances = (TOLD_ERROR * task.set_points.spreads).square()
    return replace(known, model=replace(model, told=Told(rows, found.levels[:measured], variances)))


def _base_motion(task: Task, found: Disturbances, states: list[tuple[int, Tensor]], order: int) -> BaseMotion:
    """Tell the supports' acceleration from the disturbances, each of which is one of those states times its factor."""

    def base(signals: Tensor) -> Tensor:
        return base_acceleration(task, signals.expand(task.steps, -1, -1), {})

    at_levels = base(found.levels[None])[:, 0]
    rows = at_levels.new_zeros(at_levels.shape[1], order)
    for (_, _, column, path), (state, factor) in zip(found.each, states, strict=True):
        if path is not None:  # the paths are orthogonal, and their means are zero
            rows[:, state] = factor * (path @ at_levels) / (path @ path)
        else:
            ends, samples = found.levels.repeat(2, 1), task.signals.samples[:, :MOST_SAMPLES, column]
            ends[:, column] = torch.stack([samples.min(), samples.max()])
            slopes = base(ends).diff(dim=1)[:, 0] / (samples.max() - samples.min())
            rows[:, state] = factor * slopes[slopes.norm(dim=1).argmax()]
    return BaseMotion(at_levels.mean(0).expand_as(at_levels), rows)


@torch.no_grad()
@rough_solves(False)
def disturbances_of(task: Task, hides_time: bool) -> Disturbances:
    """Find how each load moves the state from the targets. With `hides_time`, so does all that is stated in t."""
    if hides_time in _found.setdefault(task, {}):
        return _found[task][hides_time]
    samples = task.signals.samples[:, :MOST_SAMPLES].expand(task.steps, -1, -1)
    levels = samples.flatten(0, 1).median(0).values
    probe, means = _Probe(task), task.signals.means.expand(task.steps, -1)
    at_levels, at_means = torch.stack([probe(torch.stack([levels, own]), step) for step, own in enumerate(means)], 1)
    each = []
    for column in map(task.signals.names.index, task.problem.loads):
        paths = samples[..., column] - levels[column]
        if paths.any() and (push := probe.push(levels, column, paths)).any():
            each.append(Disturbance(push, shaping_filter(paths), column))
    if hides_time:
        each += _shapes_in(at_levels)
        at_levels = at_levels.mean(0)
    _found[task][hides_time] = Disturbances(each, levels, at_means - at_levels)
    return _found[task][hides_time]


class _Probe:
    """Takes one step without forcing, from the targets and elsewhere from the first state."""

    def __init__(self, task: Task) -> None:
        self.task = task
        start = task.simulator.reset(torch.zeros(1, DRAWS, dtype=torch.float64))
        self.state = task.state_cost.at_targets(start, task.steps // 2)

    def __call__(self, signals: Tensor, step: int) -> Tensor:
        states, forcing = (
            self.state.repeat_interleave(len(signals), 0),
            signals.new_zeros(len(signals), self.task.noise.size),
        )
        return (
            self.task.in_step(self.task.simulator, signals).step(states, forcing, step).flatten(1).nan_to_num(0, 0, 0)
        )

    def push(self, levels: Tensor, column: int, paths: Tensor) -> Tensor:
        """Return the secant slope over a signal's range, at the time at which that is steepest."""
        ends = levels.repeat(2, 1)
        ends[:, column] += torch.stack([paths.min(), paths.max()])
        steps = torch.linspace(0, self.task.steps - 1, PROBED_STEPS).long().tolist()
        slopes = [self(ends, step).diff(dim=0)[0] / (paths.max() - paths.min()) for step in steps]
        return max(slopes, key=lambda slope: slope.norm().item())


def _shapes_in(steps: Tensor) -> list[Disturbance]:
    """Split the way in which (steps, unknowns) values change with time into a few shapes, each with its own path."""
    paths, sizes, shapes = torch.linalg.svd(steps - steps.mean(0), full_matrices=False)
    least = max(NEGLIGIBLE * sizes[0].item(), 1e-9 * steps.norm().item())
    kept = range(min(MOST_SHAPES, int((sizes > least).sum())))
    paths = sizes * paths
    return [Disturbance(shapes[own], shaping_filter(paths[:, own, None]), None, paths[:, own]) for own in kept]
