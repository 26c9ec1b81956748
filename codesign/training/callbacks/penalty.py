"""Penalise actuators and sensors for leaving the domain."""

from typing import TYPE_CHECKING, Any

from pytorch_lightning import Callback, Trainer

from codesign.errors import require_non_negative

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class DomainPenalty(Callback):
    """Push positions that have left the domain back, by adding a penalty's gradient to theirs.

        penalty = coefficient Σ (distance outside the domain / the domain's length)²

    The sum runs over the (actuators + sensors, dims) coordinates that may move and are not periodic. It sees the
    positions with the remainder that `GradientAccumulation` carries, so an actuator stops pressing against a wall.
    The penalty is that of Evans et al. (2020).

    Args:
        coefficient: The weight of the penalty. 0 turns it off.

    Example:
        >>> import codesign
        >>> from codesign.training.callbacks import DomainPenalty
        >>> penalty = DomainPenalty(coefficient=100.0)
        >>> penalty.violations
        0
        >>> codesign.fit("heat", {"trainer.callbacks": [penalty]})  # doctest: +SKIP
    """

    def __init__(self, coefficient: float = 1e3) -> None:
        require_non_negative(coefficient=coefficient)
        self.coefficient = coefficient
        self._violations: Any = 0

    @property
    def violations(self) -> int:
        """The number of updates in which some position lay outside the domain."""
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
