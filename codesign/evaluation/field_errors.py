"""How far rollouts are from their targets, in the field's own units."""

import math
from typing import Any

from torch import Tensor

from codesign.control.task import Task
from codesign.rollouts.paths import Paths
from codesign.rollouts.workload import comfortable_chunk

COUNTED = 0.01
"""The share of a target's largest weight from which a place and a time count toward its worst error."""
STEPS_AT_ONCE = 128


def field_errors(task: Task, paths: Paths | None, settled: int = 0) -> dict[str, list[float]]:
    """Return each target's `rms_error` and `worst_error`, at any node and step. Without paths all are infinite.

    Args:
        settled: The step from which `worst_settled_error` counts. With 0 there is none.
    """
    names = ["rms_error", "worst_error", *["worst_settled_error"] * bool(settled)]
    if paths is None:
        return {name: [math.inf] * len(task.state_cost.targets) for name in names}
    squares = task.state_cost.mean_squares(paths.states[1:], paths.noise.signals, paths.noise.parameters)
    worst = _worst_errors(paths)
    errors = [squares.double().mean(0).sqrt(), worst.amax(0), worst[settled:].amax(0)]
    return {name: own.nan_to_num(math.inf, math.inf).tolist() for name, own in zip(names, errors, strict=False)}


def settling_step(paths: Paths) -> int:
    """Return the first step whose mean state cost is no higher than any in the second half, or else the middle one.

    A field that starts far from its targets has its worst error there, whatever goes wrong later.
    """
    costs = paths.state_costs().double().nanmean(1).cpu()
    middle = len(costs) // 2
    is_low = costs[:middle] <= costs[middle:].max()
    return int(is_low.int().argmax()) if is_low.any() else middle


def _worst_errors(paths: Paths) -> Tensor:
    """Return the (steps, targets) largest errors at the nodes. Of a large model of modes, only the costliest count."""
    task, cost = paths.task, paths.task.state_cost.nodal
    rows = paths.state_costs().sum(0).argsort(descending=True)[: comfortable_chunk(task.problem, at_nodes=True)]
    parameters = {name: values[rows] for name, values in paths.noise.parameters.items()}
    counted = [(own.weights >= COUNTED * own.weights.max()).to(rows.device) for own in cost.targets]
    worst = paths.states.new_zeros(task.steps, len(cost.targets))
    for first in range(0, task.steps, STEPS_AT_ONCE):
        steps = slice(first, first + STEPS_AT_ONCE)
        states, signals = paths.states[1:][steps, rows], paths.noise.signals[steps, rows]
        states = task.stepping.physical(states) if task.problem.reduction else states
        for number, counts in enumerate(counted):
            errors = cost.errors(number, states, first + 1, signals, parameters).abs().amax((1, 2))
            worst[steps, number] = (errors * (counts[steps] if len(counts) > 1 else counts)).flatten(1).amax(1)
    return worst


def format_errors(case: dict[str, Any], settled_from: float | None = None) -> str:
    """Word the errors of every target. A problem without targets has none."""

    def listed(name: str) -> str:
        return " / ".join(f"{error:.3g}" for error in case[name])

    worst = f"{listed('worst_settled_error')} after t = {settled_from:.3g}" if settled_from else listed("worst_error")
    return listed("rms_error") and f"RMS error {listed('rms_error')}, at worst {worst}"
