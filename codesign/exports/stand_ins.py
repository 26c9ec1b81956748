"""Measures which readings a controller should expect, so that those can stand in for bad ones."""

from typing import Any

import torch

from codesign.control.policies.bridge import StandIns
from codesign.control.policies.ramps import Ramps, best_knots
from codesign.exports.usage import Usage, regression, usage_of
from codesign.rollouts.loop import ClosedLoop

MOST_KNOTS = 16
REACH = 10.0
"""How many times the width of the readings' recorded range a stand-in may lie outside it."""


def measured_stand_ins(loop: ClosedLoop, seed: int) -> dict[str, Any] | None:
    """Return the stand-ins as a controller holds them, or None if the loop runs away."""
    usage = usage_of(loop, seed)
    return usage and stand_ins_for(loop, usage)


def stand_ins_for(loop: ClosedLoop, usage: Usage) -> dict[str, Any]:
    """Regress the readings on what the controller knows before they arrive.

    With a Kalman filter in the memory, that is its prediction. A whole field is regressed only on the set points,
    since its tables would otherwise outgrow the controller's own.
    """
    seen, features, ramps, bounds = usage.seen, [usage.set_points], [], []
    if loop.design.sensors.exist:
        if usage.memory.shape[2]:
            low, high = seen.amin((0, 1)), seen.amax((0, 1))
            features, bounds = [*features, usage.memory], [low - REACH * (high - low), high + REACH * (high - low)]
        path = seen.mean(1) / (seen - seen.mean(1, keepdim=True)).square().mean((0, 1)).sqrt().clamp(min=1e-15)
        if len(knots := best_knots(path.double(), len(path) // 2, MOST_KNOTS, tolerance=1.0)) > 1:
            ramps = [own.to(seen) for own in Ramps.between(usage.progress, knots)]
            features.append(Ramps(*ramps)(usage.progress)[:, None].expand(-1, seen.shape[1], -1))
    shift, matrix = regression(torch.cat(features, dim=2), seen)
    if (reduction := loop.task.stepping.reduction) and not loop.design.sensors.exist:
        to_nodes = torch.from_numpy(reduction.to_nodes).T
        shift, matrix = shift @ to_nodes, matrix @ to_nodes
    return StandIns(shift.to(seen), matrix.to(seen) if len(matrix) else None, ramps, bounds)._asdict()
