"""The learned part of a policy's memory."""

import math

import torch
from torch import Tensor, nn

from codesign.linear.gains import Gains


class Filters(nn.Module):
    """Damped oscillators, of two numbers each, which mixtures of the readings drive.

    They are stable whatever is learned, so a gradient through them cannot explode. Their first decay times
    run from one step to a quarter of the horizon.
    """

    def __init__(self, readings: int, size: int, steps: int, generator: torch.Generator) -> None:
        super().__init__()
        self.size, pairs = size, math.ceil(size / 2)
        self.log_rates = nn.Parameter(torch.linspace(0, -math.log(max(steps / 4, 1)), pairs, dtype=torch.float32))
        self.turns = nn.Parameter(2 * torch.rand(pairs, generator=generator, dtype=torch.float32))
        """Each oscillator's frequency, in radians per decay time."""
        mixing = torch.randn(size, readings, generator=generator, dtype=torch.float32)
        self.mixing = nn.Parameter(mixing / math.sqrt(readings))

    def gains(self, centre: Tensor, scale: Tensor) -> Gains:
        """Return the oscillators as a linear recurrence, driven by  (reading - centre) / scale."""
        rates = self.log_rates.exp()
        kept, angles = torch.exp(-rates), rates * self.turns
        along, across = kept * angles.cos(), kept * angles.sin()
        rotations = torch.stack([along, across, -across, along], dim=1).view(-1, 2, 1, 2)
        own_pair = torch.eye(len(rates), dtype=rates.dtype, device=rates.device)[:, None, :, None]
        transition = (rotations * own_pair).flatten(2).flatten(0, 1)[: self.size, : self.size]
        intake = (1 - kept).repeat_interleave(2)[: self.size] * self.mixing.T / scale[:, None]
        return Gains(None, torch.cat([intake, transition])[None], -(centre @ intake)[None], self.size)
