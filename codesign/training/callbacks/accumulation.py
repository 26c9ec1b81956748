"""Lets steps smaller than a cell add up."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from codesign.spde.devices import upload

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class GradientAccumulation(Callback):
    """Carries the part of each position step that rounding discarded into the next step.

    The paper accumulates gradients, but an adaptive optimizer normalises their size away, so this
    accumulates the step. What is carried is bounded, or a blocked actuator would wind up.

    Args:
        enabled: False discards the remainder, for the ablation.
    """

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self.wished: Tensor | None = None
        """The layout after the last optimizer step, before rounding."""
        self._reach: tuple[np.ndarray, Tensor] | None = None

    def on_train_start(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        def remember(*_: Any) -> None:
            self.wished = pl_module.design.held_points

        trainer.optimizers[0].register_step_post_hook(remember)
        self._reach = None

    def on_after_backward(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        design = pl_module.design
        if self.enabled and self.wished is not None and design.fractions.requires_grad:
            placement, device = design.placement, design.fractions.device
            reach = placement.longest_hop(design.layout) * np.array(placement.movable)[:, None]
            if self._reach is None or not np.array_equal(reach, self._reach[0]):
                self._reach = reach, upload(reach, device)
            design.approach(self.wished.to(device), self._reach[1])

    def forget(self) -> None:
        """For when the design has gone back to an earlier layout."""
        self.wished = None

    def state_dict(self) -> dict[str, Any]:
        return {"wished": None if self.wished is None else self.wished.cpu()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.wished = state_dict["wished"]
