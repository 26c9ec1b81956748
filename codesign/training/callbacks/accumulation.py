"""Let position steps that are smaller than a grid cell add up."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from codesign.devices import upload

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class GradientAccumulation(Callback):
    """Carry the part of each position step that rounding discarded into the next step.

    With x the rounded positions and y those before rounding, both of shape (actuators + sensors, dims),

        y ← x + clip(y - x, ±reach) + step,      x ← round(y).

    The reach is one cell, plus what it takes to cross forbidden regions. Without that bound, a blocked actuator would
    wind up. Evans et al. (2020) accumulate the gradient. An adaptive optimizer normalises a gradient's size away, so
    this accumulates the step.

    Args:
        enabled: Whether to carry the remainder. False discards it, which serves as an ablation.

    Example:
        >>> import codesign
        >>> from codesign.training.callbacks import GradientAccumulation
        >>> ablation = GradientAccumulation(enabled=False)
        >>> codesign.fit("heat", {"trainer.callbacks": [ablation]})  # doctest: +SKIP
    """

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self.wished: Tensor | None = None
        """The layout that the last optimizer step reached, before it was rounded."""
        self._reach: tuple[np.ndarray, Tensor] | None = None
        """The latest layout, and the reach there."""

    def on_train_start(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        def remember(*_: Any) -> None:
            self.wished = pl_module.design.held_points

        trainer.optimizers[0].register_step_post_hook(remember)
        self._reach = None

    def on_after_backward(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        design = pl_module.design
        if self.enabled and self.wished is not None and design.fractions.requires_grad:
            placement, layout, device = design.placement, design.layout, design.fractions.device
            if self._reach is None or not np.array_equal(layout, self._reach[0]):
                reach = placement.longest_hop(layout) * np.array(placement.movable)[:, None]
                self._reach = layout, upload(reach, device)
            design.approach(self.wished.to(device), self._reach[1])

    def forget(self) -> None:
        """Drop the carried remainder, because the design has gone back to an earlier layout."""
        self.wished = None

    def state_dict(self) -> dict[str, Any]:
        return {"wished": None if self.wished is None else self.wished.cpu()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.wished = state_dict["wished"]
