"""Measure what a controller that eases off toward its horizon does to a process that goes on."""

import math
from collections.abc import Iterator

import torch

from codesign.errors import InputError
from codesign.evaluation.reliance import ROLLOUTS, SPELLS
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk

UPSET = 4.0
"""The factor on the state cost that is worth a warning. It doubles the errors."""


@torch.no_grad()
def handover_warnings(loop: ClosedLoop, seed: int) -> Iterator[str]:
    """Compare the costliest spell around the horizon with the costliest some way before it and after it."""
    steps = loop.task.steps
    if not loop.design.uses_time or steps < SPELLS or comfortable_chunk(loop.task.problem) < 2 * ROLLOUTS:
        return
    try:
        long = loop.longer(2)
        costs = long.run(long.sample((seed, Stream.ROBUSTNESS, 8), range(ROLLOUTS))).state_costs()
    except InputError:  # the problem may not be defined past its horizon
        return
    spells = [own.mean().item() for own in costs.double().tensor_split(2 * SPELLS)]
    before, around, after = spells[SPELLS // 2 : SPELLS - 2], spells[SPELLS - 1 : SPELLS + 2], spells[-SPELLS // 2 :]
    usual, upset = max(before + after), max(around)
    if 0 < UPSET * usual < upset < math.inf:
        yield (
            f"the controller eases off toward its horizon, t = {steps * loop.task.dt:g}, after which errors cost it "
            f"nothing. The state cost around that time is {upset / usual:.0f} times the usual. If your process goes "
            "on, fit with model.policy.sees_time set to false."
        )
