"""The settings of the gradient estimator."""

from dataclasses import dataclass
from typing import Literal

from codesign.errors import require

Gradient = Literal["score_function", "pathwise"]


@dataclass
class Loss:
    """How the gradient of the objective E[J + P/2] is estimated from a batch of rollouts.

        score function:  -√ρ Σ_r E_r ∇N_r,       E = softmax(-β ρ (J + N / √ρ + P / 2)),      N = Σ <Φ, dW>
        pathwise:        Σ_r E_r ∇(J + P / 2)_r,  E = softmax(-β ρ (J + P / 2))

    The exponential weights are those of Evans, Kendall, Boutselis and Theodorou (RSS 2020), tempered by β ≤ 1. The
    score function (Williams, 1992) never differentiates the solver. The pathwise gradient does, and is far less noisy.

    Args:
        kind: The exponentiated cost, the paper's loss as printed, or the plain objective through the solver.
        min_ess: Temper the weights until this share of the rollouts is effective; 0 never tempers.
        centred: Whether 1/R is subtracted from the score function's weights.
        cost_to_go: Whether the score function weighs each step by the cost that follows it, not by the whole cost.
        gradient: How the exponentiated cost is differentiated. With auto, the start tries both ways on a nonlinear
            problem, unless one of the three settings above is switched off, which asks for the score function.
        cooling: Whether the pathwise gradient's β falls to zero over the first 100 updates, which leaves the mean cost.
            With false, β stays as large as min_ess allows.

    Example:
        >>> from codesign import Loss
        >>> untempered = Loss(min_ess=0.0)
    """

    kind: Literal["exponentiated", "printed", "pathwise"] = "exponentiated"
    min_ess: float = 0.7
    centred: bool = True
    cost_to_go: bool = True
    gradient: Literal["auto", "pathwise", "score_function"] = "auto"
    cooling: bool = True

    def __post_init__(self) -> None:
        require(0 <= self.min_ess < 1, "min_ess", f"is a share: at least 0 and below 1, not {self.min_ess}.")
        needed = {"pathwise": "pathwise", "printed": "score_function"}.get(self.kind, self.gradient)
        require(self.gradient in ("auto", needed), "gradient", f"must be auto or {needed} for the {self.kind} loss.")

    def gradient_for(self, usual: Gradient) -> Gradient:
        """Return the gradient that these settings ask for, or `usual` if they leave it open."""
        if self.gradient != "auto":
            return self.gradient
        if self.kind == "pathwise":
            return "pathwise"
        is_open = self.kind == "exponentiated" and self.min_ess and self.centred and self.cost_to_go
        return usual if is_open else "score_function"
