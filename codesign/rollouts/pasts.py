"""What rollouts of the long run bring into a horizon: the ends of earlier ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from codesign.profiles.distributions import Distribution
from codesign.spde.noise import NoiseSample, Past, RunOn

SETTLING_HORIZONS = 4
"""For how many horizons a loop runs before it is measured."""


def _with_later_signals(noise: NoiseSample, signals: Distribution, horizons: int) -> NoiseSample:
    """Let noise in a band run on for so many horizons. Were it to repeat, it would jump at each one's end."""
    if not signals.has_noise:
        return noise
    counts = torch.as_tensor(horizons, device=noise.signal_draws.device).expand(len(noise.signal_draws))
    draws = signals.later(noise.signal_draws, counts)
    return replace(noise.with_signals(signals(draws, noise.parameters)), signal_draws=draws)


@dataclass(frozen=True)
class Settling(Past):
    """Earlier horizons under the same controller and conditions, each with noise of its own."""

    draw: Callable[[int], NoiseSample]
    """Gives the noise of the earlier horizon of that number."""
    signals: Distribution

    def noise_in(self, number: int, noise: NoiseSample) -> NoiseSample:
        """Return all the noise of the horizon of that number, given that of the one that is measured."""
        if number == SETTLING_HORIZONS:
            return noise
        own = self.draw(number).to(noise.forcing.device, noise.forcing.dtype)
        noise = replace(noise, forcing=own.forcing, sensors=own.sensors)
        return _with_later_signals(noise, self.signals, number - SETTLING_HORIZONS)

    def reached(self, fresh: Sequence[Tensor], noise: NoiseSample, run: RunOn) -> Sequence[Tensor]:
        for number in range(SETTLING_HORIZONS):
            fresh = run(self.noise_in(number, noise), fresh)
        return fresh

    def rows(self, rows: Tensor) -> "Settling":
        return Settling(lambda number: self.draw(number).rows(rows), self.signals)


@dataclass(frozen=True)
class Carried(Past):
    """Where the last horizon left each rollout."""

    values: Sequence[Tensor]
    """The state and the agent's memory, or nothing before the first horizon."""
    starts_afresh: Tensor

    def reached(self, fresh: Sequence[Tensor], noise: NoiseSample, run: RunOn) -> Sequence[Tensor]:
        if [own.shape for own in self.values] != [own.shape for own in fresh]:  # a resumed run may have other sizes
            return fresh
        return [
            torch.where(self.starts_afresh.view(-1, *[1] * (new.dim() - 1)), new, old.to(new))
            for old, new in zip(self.values, fresh, strict=True)
        ]

    def rows(self, rows: Tensor) -> "Carried":
        return Carried([own[rows] for own in self.values], self.starts_afresh[rows])
