"""The paper's penalty on leaving the domain."""

from typing import TYPE_CHECKING, Any

from pytorch_lightning import Callback, Trainer

from codesign.errors import require_non_negative

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class DomainPenalty(Callback):
    """Adds the gradient of  coefficient · Σ (distance outside the domain / length)².

    It acts on the position with its carried remainder, so an actuator stops pressing on a wall.

    Args:
        coefficient: The penalty's weight.
    """

    def __init__(self, coefficient: float = 1e3) -> None:
        require_non_negative(coefficient=coefficient)
        self.coefficient = coefficient
        self._violations: Any = 0

    @property
    def violations(self) -> int:
        """Updates in which some actuator was outside."""
        return int(self._violations)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: "CoDesign", *_: Any) -> None:
        design = pl_module.design
        if design.fractions.grad is None:
            return
        fractions = design.fractions.detach()
        excess = (fractions - fractions.clamp(0, 1)) * design.movable * (1 - design.periodic)
        self._violations = self._violations + excess.any()
        design.fractions.grad.add_(excess, alpha=2 * self.coefficient)

    def state_dict(self) -> dict[str, Any]:
        return {"violations": self.violations}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._violations = state_dict["violations"]
