"""Moves a system by random commands, where its free motion says nothing of the states that control will reach."""

from dataclasses import replace

import torch
from torch import Tensor

from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.spde.noise import NoiseSample
from codesign.spde.normal_numbers import standard_normal

SPELLS = 3
"""How many commands a horizon holds."""


def telling_commands(loop: ClosedLoop) -> Tensor | None:
    """Return the size of each command that moves the system far, within its limits; or None if it does not say."""
    sensitivity = loop.task.problem.equation.sensitivity(loop.task.stepping)
    if sensitivity is None:
        return None
    basis, ratings = loop.basis(), loop.ratings
    effects = (basis.from_commands @ basis.fields).abs() @ sensitivity.to(basis.fields)
    return torch.minimum(1 / (effects * _gains(loop).abs()), (ratings.high - ratings.low) / 2)


def excited(loop: ClosedLoop, noise: NoiseSample, seed: int) -> NoiseSample:
    """Add such commands to the noise, if there are any."""
    if (sizes := telling_commands(loop)) is None:
        return noise
    task, basis, rollouts = loop.task, loop.basis(), range(len(noise.draws))
    draws = standard_normal((seed, Stream.PILOT, 1), rollouts, SPELLS * len(sizes), task.domain)
    commands = (draws.view(len(rollouts), SPELLS, -1) * sizes).clamp(loop.ratings.low, loop.ratings.high)
    spells = torch.arange(task.steps, device=draws.device) * SPELLS // task.steps
    forcing = (commands * _gains(loop)) @ basis.from_commands @ basis.fields
    return replace(noise, forcing=noise.forcing + forcing.transpose(0, 1)[spells])


def _gains(loop: ClosedLoop) -> Tensor:
    gains = loop.ratings.gains
    return loop.task.domain.tensor(gains.means[0] if gains else 1.0)
