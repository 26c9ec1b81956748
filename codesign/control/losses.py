"""The loss as users state it."""

from dataclasses import dataclass
from typing import Literal

from codesign.errors import require

Gradient = Literal["score_function", "pathwise"]


@dataclass
class Loss:
    """What is minimised.

    Args:
        kind: The exponentiated-cost loss, the paper's expression as printed, or backpropagation through the solver.
        min_ess: Temper the weights until this share of the rollouts is effective; 0 never tempers.
        centred: Whether 1/R is subtracted from the weights.
        cost_to_go: Whether each step is weighed by the cost that follows it, in place of the whole cost.
    """

    kind: Literal["exponentiated", "printed", "pathwise"] = "exponentiated"
    min_ess: float = 0.7
    centred: bool = True
    cost_to_go: bool = True
    gradient: Literal["auto", "pathwise", "score_function"] = "auto"

    @property
    def preferred_gradient(self) -> Gradient:
        """The gradient for a system that allows either. Tempering, centring and the cost to go mend the score function,
        so settings that switch one of them off are taken to ask for it."""
        if self.gradient != "auto":
            return self.gradient
        is_usual = self.kind == "exponentiated" and self.min_ess and self.centred and self.cost_to_go
        return "pathwise" if is_usual or self.kind == "pathwise" else "score_function"

    def __post_init__(self) -> None:
        require(0 <= self.min_ess < 1, "min_ess", f"is a share: at least 0 and below 1, not {self.min_ess}.")
