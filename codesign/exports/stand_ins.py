"""Measures which readings a controller should expect, so that those can stand in for bad ones."""

from contextlib import suppress
from typing import Any

import torch

from codesign.control.controller import Controller
from codesign.control.policies.bridge import StandIns
from codesign.control.policies.part import within_horizon
from codesign.control.policies.ramps import Ramps, best_knots
from codesign.errors import InputError
from codesign.exports.outages import GAIN_ERROR, HORIZONS, cost_in_outages
from codesign.exports.usage import FEWEST_ROLLOUTS, Usage, regression, usage_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.workload import comfortable_chunk

MOST_KNOTS = 16
AT_REST = 1e4
"""How many ordinary samples one of a long run's last horizon counts for.

Integral action sums a stand-in's error. So any error at rest makes the commands drift while sensors are dead.
"""
REACH = 10.0
"""How many times the width of the readings' recorded range a stand-in may lie outside it."""


def measured_stand_ins(loop: ClosedLoop, seed: int) -> dict[str, Any] | None:
    """Return the stand-ins as a controller holds them, or None if the loop runs away."""
    usage = usage_for_stand_ins(loop, seed)
    return usage and stand_ins_for(loop, usage)


def usage_for_stand_ins(loop: ClosedLoop, seed: int) -> Usage | None:
    """Return the rollouts of one horizon, or those that go on to rest, whichever give the better stand-ins."""
    usual, to_rest = usage_of(loop, seed), _usage_to_rest(loop, seed)
    if usual is None or to_rest is None:
        return usual or to_rest
    controller = loop.controller()
    parts = controller.get_extra_state()
    rivals = (
        Controller(parts | {"stand_ins": stand_ins_for(loop, own)}, controller.network) for own in (to_rest, usual)
    )
    with suppress(InputError):  # a plant may refuse the states to which an outage leads
        return to_rest if cost_in_outages(loop, seed, *rivals) < 1 else usual
    return to_rest


def _usage_to_rest(loop: ClosedLoop, seed: int) -> Usage | None:
    """Let a controller that finds its own steady state come to rest, on plants with other gains too."""
    design = loop.design
    is_affordable = comfortable_chunk(loop.task.problem) >= HORIZONS * FEWEST_ROLLOUTS
    if not (design.sensors.exist and design.policy.memory_size and design.must_settle and is_affordable):
        return None
    with suppress(InputError):  # the problem may not be defined past its horizon
        return usage_of(loop.longer(HORIZONS), seed, GAIN_ERROR, settles=True)
    return None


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
        first = seen[usage.progress < 1]
        path = first.mean(1) / (first - first.mean(1, keepdim=True)).square().mean((0, 1)).sqrt().clamp(min=1e-15)
        if len(knots := best_knots(path.double(), len(path) // 2, MOST_KNOTS, tolerance=1.0)) > 1:
            ramps = [own.to(seen) for own in Ramps.between(usage.progress, knots)]
            features.append(Ramps(*ramps)(within_horizon(usage.progress))[:, None].expand(-1, seen.shape[1], -1))
    importance = torch.where(usage.progress >= HORIZONS - 1, AT_REST, 1.0)
    shift, matrix = regression(torch.cat(features, dim=2), seen, importance)
    if (reduction := loop.task.stepping.reduction) and not loop.design.sensors.exist:
        to_nodes = torch.from_numpy(reduction.to_nodes).T
        shift, matrix = shift @ to_nodes, matrix @ to_nodes
    return StandIns(shift.to(seen), matrix.to(seen) if len(matrix) else None, ramps, bounds)._asdict()
