"""The problem's parameters that `fit` chooses."""

from torch import Tensor, nn

from codesign.control.problem import Problem


class LearnedParameters(nn.Module):
    """Holds the learned parameters free of units, so that one learning rate suits them all. It is falsy without any."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.names: list[str] = []

    def __len__(self) -> int:
        return len(self.names)

    def values(self) -> dict[str, Tensor]:
        """Return each one's float64 value in the user's units, by name."""
        return {}

    def keep_within_bounds(self) -> None:
        """Undo the part of an optimizer's step that crossed a bound."""
