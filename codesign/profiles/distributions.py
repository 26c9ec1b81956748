"""Numbers that each rollout draws from expressions such as uniform(1, 2)."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from codesign.errors import InputError, require, under
from codesign.profiles.expressions import RANDOM, evaluate, names_in, quasi_random_draws
from codesign.profiles.parameters import Parameters, Values

SAMPLES = 1 << 12


class Distribution:
    """Independent random numbers, each given by an expression. Those may use t.

    Args:
        expressions: A number or an expression for each, by the key that an error names.
        steps: For how many steps of `dt` to give values, from t = 0.
        parameters: Those that the expressions may name, unless they are learned.
    """

    def __init__(
        self,
        expressions: Mapping[str, float | str],
        steps: int = 1,
        dt: float = 0.0,
        parameters: Parameters | None = None,
    ) -> None:
        self.parameters = parameters or Parameters({})
        self.names, self.texts = list(expressions), [self.parameters.expanded(str(own)) for own in expressions.values()]
        for key, text in zip(self.names, self.texts, strict=True):
            for name in names_in(text) & set(self.parameters.learned):
                raise InputError(f"cannot use '{name}', which is learned. Only the equation and the cost can.", key)
        self.counts = [sum(text.count(name) for name in RANDOM) for text in self.texts]
        self.draw_count, self.steps, self.dt = sum(self.counts), steps, dt
        self.is_steady = not any("t" in names_in(text) for text in self.texts)
        self.samples = self._samples()
        """(steps or 1, samples, count) float64 values on the CPU that cover the distribution evenly."""

    def __len__(self) -> int:
        return len(self.names)

    def __call__(self, draws: Tensor, parameters: Values | None = None) -> Tensor:
        """Return the (steps, batch, count) values for (batch, draw_count) standard normal numbers."""
        return self._values(draws, parameters or {}).expand(self.steps, -1, -1)

    def _values(self, draws: Tensor, parameters: Values) -> Tensor:
        times = self.dt * torch.arange(1 if self.is_steady else self.steps, dtype=draws.dtype, device=draws.device)
        values = draws.new_zeros(len(times), len(draws), len(self))
        for number, own in enumerate(draws.split(self.counts, dim=1) if self.names else ()):
            with under(self.names[number]):
                drawn = evaluate(self.texts[number], {"t": times[:, None], "draws": own.T, **parameters})
                require(not drawn.is_complex(), "", "must be real.")
            values[..., number] += drawn
        return values

    def _samples(self) -> Tensor:
        draws = torch.zeros(1, 0, dtype=torch.float64, device="cpu")
        more = self.parameters.draw_count if any(map(self.parameters.varying_in, self.texts)) else 0
        if self.draw_count + more:
            draws = quasi_random_draws(SAMPLES // 2, self.draw_count + more)
        own, others = torch.cat([draws, -draws]).split([self.draw_count, more], dim=1)
        samples = self._values(own, self.parameters.draw(others) if more else {})
        for name, own in zip(self.names, samples.unbind(-1), strict=True):
            require(own.isfinite().all(), name, "is not finite in every draw. Check each division, sqrt and log.")
        return samples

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
