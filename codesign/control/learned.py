"""The problem's parameters that `fit` chooses."""

import torch
from torch import Tensor, nn

from codesign.control.problem import Problem


class LearnedParameters(nn.Module):
    """Holds the learned parameters free of units, so that one learning rate suits them all. It is falsy without any.

    Each is a fraction of the way between its bounds. Between positive bounds that way is measured by ratios, so that
    a value which may span decades moves by the same factor at either end.
    """

    bounds: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        learned = problem.named.learned
        self.names = list(learned)
        self.by_ratio = [own.bounds.low > 0 for own in learned.values()]
        self.fractions: nn.Parameter | None = None
        if learned:
            stated = torch.tensor([[own.start, *own.bounds] for own in learned.values()], dtype=torch.float64)
            start, low, high = torch.where(torch.tensor(self.by_ratio)[:, None], stated.log(), stated).T
            self.register_buffer("bounds", stated[:, 1:].clone(), persistent=False)
            self.fractions = nn.Parameter((start - low) / (high - low))

    def __len__(self) -> int:
        return len(self.names)

    def values(self) -> dict[str, Tensor]:
        """Return each one's float64 value in the user's units, by name."""
        if self.fractions is None:
            return {}
        return dict(zip(self.names, map(_between, self.bounds, self.fractions, self.by_ratio), strict=True))

    def numbers(self) -> dict[str, float]:
        """Return the same as plain numbers, which waits for the device."""
        return {name: value.item() for name, value in self.values().items()}

    @torch.no_grad()
    def keep_within_bounds(self) -> None:
        """Undo the part of an optimizer's step that crossed a bound."""
        if self.fractions is not None:
            self.fractions.clamp_(0, 1)


def _between(bounds: Tensor, fraction: Tensor, by_ratio: bool) -> Tensor:
    """Interpolate in a way that gives each bound exactly."""
    low, high = bounds
    return low ** (1 - fraction) * high**fraction if by_ratio else torch.lerp(low, high, fraction)
