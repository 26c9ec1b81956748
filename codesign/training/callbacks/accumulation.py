"""Lets steps smaller than a cell add up."""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer


class GradientAccumulation(Callback):
    """Carries the part of each position step that rounding discarded into the next step.

    The paper accumulates gradients, but an adaptive optimizer normalises their size away, so this
    accumulates the step. What is carried is bounded, or a blocked actuator would wind up.

    Args:
        enabled: False discards the remainder, for the ablation.
    """

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self.wished: np.ndarray | None = None
        """The layout after the last optimizer step, before rounding."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        def remember(*_: Any) -> None:
            self.wished = pl_module.design.layout

        trainer.optimizers[0].register_step_post_hook(remember)

    def on_after_backward(self, trainer: Trainer, pl_module: Any) -> None:
        design = pl_module.design
        if self.enabled and self.wished is not None and design.fractions.requires_grad:
            layout = design.layout
            bound = design.placement.longest_hop(layout)
            design.place(layout + design.placement.offset(layout, self.wished).clip(-bound, bound))

    def state_dict(self) -> dict[str, Any]:
        return {"wished": None if self.wished is None else torch.from_numpy(self.wished)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.wished = None if state_dict["wished"] is None else state_dict["wished"].cpu().numpy()
