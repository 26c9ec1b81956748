"""Stress a few training rollouts with stronger noise, so that the policy also learns the states that it rarely meets.

One rollout in ten thousand that runs away makes the objective infinite, yet training would hardly ever see it. Stressed
rollouts weigh so little that they matter only when they go badly wrong. Their set points also jump, as they will
on a rig.
"""

import math
from copy import deepcopy

import torch
from torch.nn.utils import get_total_norm

from codesign.devices import upload
from codesign.errors import InputError
from codesign.rollouts.loop import ClosedLoop
from codesign.spde.noise import NoiseSample

STRENGTHS = (2.0, 1.5)
MOST_GRADIENT = 20.0
"""How many times an ordinary update's gradient the stressed rollouts may add on average."""
SHARE, WEIGHT = 1 / 8, 0.05
"""The share of an update's rollouts that is stressed, and what each weighs beside an ordinary one."""


def stressed_count(rollouts: int) -> int:
    """Return how many of an update's rollouts are stressed. They come first, and are whole antithetic pairs."""
    return 2 * int(SHARE * rollouts / 2)


def stressed(noise: NoiseSample, strength: float, count: int) -> NoiseSample:
    """Multiply all randomness of the first `count` rollouts in place. One factor for all keeps an optimum optimal."""
    if count > 0:
        for values in (noise.forcing[:, :count], noise.draws[:count], noise.sensors[:, :count]):
            values.mul_(strength)
    return noise


def with_gains_at(margin: float, noise: NoiseSample, commands: int, count: int, first: int) -> NoiseSample:
    """Give each of the first `count` rollouts one command whose gain is off by a gain margin, up or down in turn.

    A loop that would lose that margin then pays for it. `first` is the number of the first of these rollouts.
    """
    factors = torch.ones(len(noise.draws), commands)
    for row in range(min(count, len(factors))):
        turn, direction = divmod(first + row, 2)
        factors[row, turn % commands] = margin ** (1 - 2 * direction)
    return noise.with_gains_times(upload(factors.numpy(), noise.forcing.device))


def bearable_stress(loop: ClosedLoop, update: NoiseSample, trial: NoiseSample) -> float:
    """Return the greatest strength whose gradient on the `trial` noise does not drown that of an `update`, or 1.

    Stronger noise can make a system chaotic, undefined or numerically unstable, and its gradient then teaches nothing.
    """
    most = MOST_GRADIENT * _gradient_norm(loop, update)
    for strength in STRENGTHS:
        added = SHARE * WEIGHT * _gradient_norm(loop, stressed(deepcopy(trial), strength, len(trial.draws)))
        if added < most:
            return strength
    return 1.0


@torch.enable_grad()
def _gradient_norm(loop: ClosedLoop, noise: NoiseSample) -> float:
    try:
        objective = loop.run(noise, "pathwise").terms().objective.sum(0).mean()
    except InputError:
        return math.nan
    gradients = torch.autograd.grad(objective, list(loop.design.network.parameters()))
    return get_total_norm([gradient.abs().double() for gradient in gradients]).item()
