"""How far rollouts are from their targets, in the field's own units."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from codesign.control.targets import GridTarget
from codesign.control.task import Task
from codesign.control.units import Units, with_unit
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
    worst = worst_of(extreme_errors(paths)).amax(1)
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


def counted(target: GridTarget) -> Tensor:
    """Tell where and when a target's errors count, (steps or 1, *window)."""
    return target.weights >= COUNTED * target.weights.max()


def extreme_errors(paths: Paths) -> Tensor:
    """Return the lowest and the highest signed error at each target's nodes, (2, steps, rollouts, targets).

    A step that does not count has inf and -inf. Of a large model, only the costliest rollouts are looked at.
    """
    task, cost = paths.task, paths.task.state_cost.nodal
    most, count = comfortable_chunk(task.problem, at_nodes=True), paths.states.shape[1]
    rows = paths.state_costs().sum(0).argsort(descending=True)[:most] if count > most else slice(None)
    parameters = {name: values[rows] for name, values in paths.noise.parameters.items()}
    extremes = paths.states.new_zeros(2, task.steps, min(count, most), len(cost.targets))
    for first in range(0, task.steps, STEPS_AT_ONCE):
        steps = slice(first, first + STEPS_AT_ONCE)
        states, signals = paths.states[1:][steps, rows], paths.noise.signals[steps, rows]
        states = task.stepping.physical(states) if task.problem.reduction else states
        for number, mask in enumerate(map(counted, cost.targets)):
            low = high = cost.errors(number, states, first + 1, signals, parameters)
            if not mask.all():
                counts = (mask[steps] if len(mask) > 1 else mask)[:, None, None].to(low.device)
                low, high = low.where(counts, math.inf), high.where(counts, -math.inf)
            extremes[:, steps, :, number] = torch.stack([low.flatten(2).amin(2), high.flatten(2).amax(2)])
    return extremes


def worst_of(extremes: Tensor) -> Tensor:
    """Return the size of the worse of the (2, ...) lowest and highest errors, which is 0 where none counts."""
    return torch.maximum(-extremes[0], extremes[1]).clamp(min=0)


def per_target(errors: list[float], record: Mapping[str, Any], digits: int = 3, separator: str = ", ") -> str:
    """Write an error for each target, in the units that the record gives."""
    units = record.get("error_units") or [""] * len(errors)
    return separator.join(
        with_unit(f"{error:.{digits}g}", unit) if math.isfinite(error) else "blows up"
        for error, unit in zip(errors, units, strict=True)
    )


def format_worst(case: Mapping[str, Any], record: Mapping[str, Any]) -> str:
    """Word a case's worst errors, and also those after the start has settled if they are clearly smaller."""
    worst = case.get("worst_error", [])
    text, settled = per_target(worst, record), case.get("worst_settled_error", worst)
    if not any(later < 0.9 * own for later, own in zip(settled, worst, strict=True)):
        return text
    return f"{per_target(settled, record)} after {Units.of(record).time(record['settled_from'])}; {text} with the start"


def format_errors(case: Mapping[str, Any], settled_from: float | None, record: Mapping[str, Any]) -> str:
    """Word the errors of every target, in the units that the record gives. A problem without targets has none."""

    def listed(name: str) -> str:
        return per_target(case[name], record, separator=" / ")

    worst = listed("worst_error")
    if settled_from:
        worst = f"{listed('worst_settled_error')} after {Units.of(record).time(settled_from)}"
    return listed("rms_error") and f"RMS error {listed('rms_error')}, at worst {worst}"
