"""Measure how a finished controller does while its sensors give NaN."""

import math
from typing import Any

import torch
from torch import Tensor

from codesign.control.controller import Controller
from codesign.evaluation.rival import rival_run
from codesign.exports.usage import with_gain_errors
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk

HORIZONS, GAIN_ERROR, ROLLOUTS = 4, 0.2, 32
RUINED = 1e6
"""The factor on a rollout's cost that stands for a blow-up."""


class _WithoutReadings:
    """A controller that gets NaN from a time on: in even rollouts from all sensors, and in odd ones from one."""

    def __init__(self, controller: Controller, start: float) -> None:
        self.controller, self.start = controller, start

    def initial_memory(self, batch: int) -> Tensor:
        return self.controller.initial_memory(batch)

    def step(self, readings: Tensor, t: float, memory: Tensor, set_points: Any = None) -> tuple[Tensor, Tensor]:
        rows, sensors = (torch.arange(readings.shape[axis], device=readings.device) for axis in (0, 2))
        is_dead = (rows[:, None] % 2 == 0) | (rows[:, None] // 2 % len(sensors) == sensors)
        readings = readings.masked_fill(is_dead[:, None] & (t >= self.start), math.nan)
        return self.controller.step(readings, t, memory, set_points)


@torch.no_grad()
def cost_in_outages(loop: ClosedLoop, seed: int, controller: Controller, beside: Controller) -> float:
    """Return a controller's state cost over that of another, where sensors fail after the first horizon.

    It is a geometric mean over the rollouts, or the outages of all sensors would decide alone. An InputError means
    that the problem is not defined past its horizon.
    """
    long, steps = loop.longer(HORIZONS), loop.task.steps
    rollouts = range(min(ROLLOUTS, comfortable_chunk(long.task.problem)))
    noise = with_gain_errors(loop, long.sample((seed, Stream.USAGE, 1), rollouts), GAIN_ERROR)
    runs = (rival_run(long, _WithoutReadings(own, steps * loop.task.dt)) for own in (controller, beside))
    costs = (run(noise).state_costs()[steps:].double().sum(0).abs() for run in runs)
    own, other = (each.nan_to_num(math.inf, math.inf) for each in costs)
    return (own / other).nan_to_num(1.0).clamp(1 / RUINED, RUINED).log().mean().exp().item()
