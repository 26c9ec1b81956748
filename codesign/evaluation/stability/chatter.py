"""Look for oscillations that a trained network keeps up only beside its own operating points.

A network's slope changes from place to place, and a real plant never rests just where its model does. So the loop runs
without noise on many plants whose sensors, actuators and fields each have a constant offset.
"""

import math
from typing import NamedTuple

import torch

from codesign.control.controller import Controller
from codesign.evaluation.long_run import HORIZONS
from codesign.evaluation.stability.motion import command_swing, hunting_rows
from codesign.evaluation.stability.quiet_run import QuietRun, random_pushes, run_with, stirred, then_quiet
from codesign.evaluation.stability.randomness import Randomness
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.varied_signals import with_lasting_loads, without_loads
from codesign.rollouts.workload import comfortable_chunk

FEWEST_PLANTS, MOST_PLANTS = 8, 64
SMALLEST_OFFSET = 0.03
"""As a share of the largest, which is as strong as the noise."""


class Chatter(NamedTuple):
    plants: int = 0
    oscillating: int = 0
    swing: float = 0.0
    """The largest amplitude of a command in those."""

    @property
    def share(self) -> float:
        return self.oscillating / max(self.plants, 1)


@torch.no_grad()
def chatter_of(loop: ClosedLoop, seed: int, controller: Controller | None = None) -> Chatter:
    """Try a network that reads sensors, if that is affordable. The problem must go on past its horizon."""
    task, design, randomness = loop.task, loop.design, Randomness(loop)
    plants = min(comfortable_chunk(task.problem) // 4, MOST_PLANTS)
    if plants < FEWEST_PLANTS or not design.sensors.exist or design.network.is_silent:
        return Chatter()
    rows = randomness.rows((seed, Stream.ROBUSTNESS, 7), 2 * plants)
    conditions = rows[:, rows.shape[1] - randomness.conditions :]
    conditions[1::2] = conditions[::2]
    noise, plant = stirred(loop, seed, rows), torch.arange(2 * plants) // 2

    quiet = without_loads(task, then_quiet(noise, HORIZONS), task.steps)
    quiet = with_lasting_loads(task, quiet, is_loaded=plant % 2 > 0)
    sizes = torch.logspace(math.log10(SMALLEST_OFFSET), 0, plants).to(rows)[:, None]
    # Held for a horizon, this share of one step's noise moves the field as far as all of its noise does.
    forcing = noise.forcing[0, ::2] / math.sqrt(task.steps) + random_pushes(loop, seed, plants)[-1]
    quiet.forcing[task.steps :] = (sizes * forcing).repeat_interleave(2, dim=0)
    quiet.sensors[task.steps :] = (sizes * noise.sensors[0, ::2]).repeat_interleave(2, dim=0)

    run = QuietRun(loop, run_with(loop.longer(HORIZONS), quiet, controller), plants, controller)
    hunting = hunting_rows(run)
    return Chatter(plants, len({row // 2 for row in hunting}), command_swing(run, hunting) if hunting else 0.0)
