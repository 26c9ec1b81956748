"""Stress a few training rollouts with stronger noise, so that the policy also learns the states that it rarely meets.

One rollout in ten thousand that runs away makes the objective infinite, yet training would hardly ever see it. Stressed
rollouts weigh so little that they matter only when they go badly wrong.
"""

from contextlib import suppress
from dataclasses import replace

import torch

from codesign.errors import InputError
from codesign.rollouts.loop import ClosedLoop
from codesign.spde.noise import NoiseSample

STRENGTHS = (3.0, 2.0, 1.5)
MOST_LOST = 0.05
"""The largest share of stressed rollouts that may run away. More would drown the gradient of the others."""


def stressed_count(rollouts: int) -> int:
    """Return how many of an update's rollouts are stressed. They come first, and are whole antithetic pairs."""
    return 2 * (rollouts // 16)


def stressed(noise: NoiseSample, strength: float, count: int) -> NoiseSample:
    """Multiply all randomness of the first `count` rollouts. One factor for all keeps a linear optimum optimal."""
    if count <= 0:
        return noise
    factors = noise.draws.new_ones(len(noise.draws), 1)
    factors[:count] = strength
    return replace(noise, forcing=factors * noise.forcing, draws=factors * noise.draws, sensors=factors * noise.sensors)


@torch.no_grad()
def bearable_stress(loop: ClosedLoop, noise: NoiseSample, bound: float) -> float:
    """Return the greatest strength at which the system stays defined and few rollouts reach the bound, or 1."""
    for strength in STRENGTHS:
        with suppress(InputError):
            states = loop.bounded(bound).run(stressed(noise, strength, len(noise.draws))).states
            peaks = states.transpose(0, 1).flatten(1).abs().amax(1)
            if peaks.isfinite().all() and (peaks >= 0.999 * bound).double().mean() <= MOST_LOST:
                return strength
    return 1.0
