"""Keeps the actuators on allowed grid nodes."""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer


class GridRounding(Callback):
    """After each update, moves every free actuator to the nearest node that the constraints leave open."""

    def __init__(self) -> None:
        self.updates: list[int] = []
        self.layouts: list[np.ndarray] = []
        """The first layout and each later one, reached at the matching entry of `updates`."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        self.before = pl_module.design.layout
        if not self.layouts:
            self._note(trainer.global_step, self.before)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        design = pl_module.design
        if design.fractions.requires_grad:
            layout = design.placement.move(self.before, design.layout)
            design.place(layout)
            self._note(trainer.global_step, layout)

    def _note(self, update: int, layout: np.ndarray) -> None:
        if not self.layouts or abs(layout - self.layouts[-1]).max() > 1e-12 * abs(layout).max():
            self.updates.append(update)
            self.layouts.append(layout)

    def state_dict(self) -> dict[str, Any]:
        return {"updates": torch.tensor(self.updates), "layouts": torch.from_numpy(np.array(self.layouts))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.updates, self.layouts = state_dict["updates"].tolist(), list(state_dict["layouts"].cpu().numpy())
