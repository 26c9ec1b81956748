"""Numbers that each rollout draws from expressions such as uniform(1, 2)."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from codesign.errors import require, under
from codesign.spde.profiles.expressions import DRAWS, RANDOM, evaluate, names_in

SAMPLES = 1 << 12


class Distribution:
    """Independent random numbers, each given by an expression. With `times`, those may use t too.

    Args:
        expressions: A number or an expression for each, by the key that an error names.
        times: The (steps,) times, which also set the device and the precision of the values.
    """

    def __init__(self, expressions: Mapping[str, float | str], times: Tensor) -> None:
        self.names, self.texts = list(expressions), [str(own) for own in expressions.values()]
        self.counts = [sum(text.count(name) for name in RANDOM) for text in self.texts]
        self.draw_count = sum(self.counts)
        self.is_steady = not any("t" in names_in(text) for text in self.texts)
        self.steps, self.times = len(times), times[:1] if self.is_steady else times

    def __len__(self) -> int:
        return len(self.names)

    def __call__(self, draws: Tensor) -> Tensor:
        """Return the (steps, batch, count) values for (batch, draw_count) standard normal numbers."""
        values, times = draws.new_zeros(len(self.times), len(draws), len(self)), self.times.to(draws)[:, None]
        for number, (text, own) in enumerate(zip(self.texts, draws.split(self.counts, dim=1), strict=False)):
            values[..., number] += evaluate(text, {"t": times, "draws": own.T})
        return values.expand(self.steps, -1, -1)

    @cached_property
    def samples(self) -> Tensor:
        """(steps or 1, samples, count) float64 values that cover the distribution evenly."""
        draws = quasi_random_draws(SAMPLES // 2, max(self.draw_count, 1))[:, : self.draw_count]
        draws = torch.cat([draws, -draws])
        for name, text, own in zip(self.names, self.texts, draws.split(self.counts, dim=1), strict=False):
            with under(name):
                values = evaluate(text, {"t": self.times.to(draws)[:, None], "draws": own.T})
                require(not values.is_complex() and values.isfinite().all(), "", "must be real and finite.")
        return self(draws)[: len(self.times)]

    @cached_property
    def means(self) -> Tensor:
        """The (steps or 1, count) means."""
        return self.samples.mean(1)

    @cached_property
    def variances(self) -> Tensor:
        """The (count,) variances over the rollouts, averaged over the steps."""
        return (self.samples - self.samples[:, :1]).var(1, correction=0).mean(0) if len(self) else self.means[0]

    @cached_property
    def spreads(self) -> Tensor:
        """A typical change of each number: its standard deviation, or a share of its size if it never varies."""
        overall = (self.variances + (self.means - self.means.mean(0)).square().mean(0)).sqrt()
        size = self.means.abs().amax(0)
        return torch.where(overall > 1e-9 * size, overall, torch.where(size > 0, 0.1 * size, 1))


def quasi_random_draws(count: int, width: int = DRAWS) -> Tensor:
    """Return (count, width) standard normal numbers from a scrambled Sobol sequence."""
    with torch.device("cpu"):
        uniform = torch.quasirandom.SobolEngine(width, scramble=True, seed=0).draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-12, 1 - 1e-12))
