"""The loss as users state it."""

from dataclasses import dataclass
from typing import Literal

from codesign.errors import require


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

    def __post_init__(self) -> None:
        require(0 <= self.min_ess < 1, "min_ess", f"is a share: at least 0 and below 1, not {self.min_ess}.")
