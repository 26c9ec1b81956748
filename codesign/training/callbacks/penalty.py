"""The paper's penalty on leaving the domain."""

from typing import Any

import torch
from pytorch_lightning import Callback, Trainer

from codesign.errors import require_non_negative


class DomainPenalty(Callback):
    """Adds the gradient of  coefficient · Σ (distance outside the domain / length)².

    It acts on the position with its carried remainder, so an actuator stops pressing on a wall.

    Args:
        coefficient: The penalty's weight.
    """

    def __init__(self, coefficient: float = 1e3) -> None:
        require_non_negative(coefficient=coefficient)
        self.coefficient = coefficient
        self.violations = 0
        """Updates in which some actuator was outside."""

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Any, optimizer: Any) -> None:
        design = pl_module.design
        if design.fractions.grad is None:
            return
        fractions = design.placement.as_fractions(design.layout)
        excess = (fractions - fractions.clip(0, 1)) * ~design.placement.periodic
        if excess.any():
            self.violations += 1
            design.fractions.grad += torch.from_numpy(2 * self.coefficient * excess).to(design.fractions)

    def state_dict(self) -> dict[str, Any]:
        return {"violations": self.violations}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.violations = state_dict["violations"]
