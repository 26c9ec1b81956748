"""Keeps actuators and sensors on allowed grid nodes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer

from codesign.control.hardware.placement import Placement
from codesign.training.epochs import planned_updates

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class GridRounding(Callback):
    """After each update, moves every free actuator and sensor to the nearest node that the constraints leave open.

    One whose best point lies between two nodes hops between them, and stays longer on the nearer.
    For the end of a run it is held there, and the policy learns for that very layout.
    """

    def __init__(self) -> None:
        self.updates: list[int] = []
        self.layouts: list[np.ndarray] = []
        """The first layout and each later one, reached at the matching entry of `updates`."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: "CoDesign", *_: Any) -> None:
        self.before = pl_module.design.layout
        self._record(trainer.global_step, self.before)  # it is new at the start, and if the Guard has gone back

    def on_train_batch_end(self, trainer: Trainer, pl_module: "CoDesign", *_: Any) -> None:
        design = pl_module.design
        if design.fractions.requires_grad:
            design.note_step()
            window = pl_module.settings.optimizer.settling_window(planned_updates(trainer))
            if window is None or trainer.global_step < window.stop:
                layout = design.placement.move(self.before, design.layout)
            else:
                layout = self._settled_layout(window, design.placement)
            design.place(layout)
            self._record(trainer.global_step, layout)

    def _settled_layout(self, window: range, placement: Placement) -> np.ndarray:
        """Of the layouts visited in the window, the nearest to their mean over time."""
        stays = np.diff(np.clip([*self.updates, window.stop], window.start, window.stop))
        has_moved_since = self.updates[-1] > window.stop  # the run was resumed with an earlier end, or went back
        if has_moved_since or not stays.any():
            return self.before
        visited = np.array(self.layouts)[stays > 0]
        offsets = placement.offset(visited[-1], visited)
        mean = np.average(offsets, axis=0, weights=stays[stays > 0])
        return visited[np.square(offsets - mean).sum((1, 2)).argmin()]

    def _record(self, update: int, layout: np.ndarray) -> None:
        if not self.layouts or abs(layout - self.layouts[-1]).max() > 1e-12 * abs(layout).max():
            self.updates.append(update)
            self.layouts.append(layout)

    def state_dict(self) -> dict[str, Any]:
        return {"updates": torch.tensor(self.updates), "layouts": torch.from_numpy(np.array(self.layouts))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.updates, self.layouts = state_dict["updates"].tolist(), list(state_dict["layouts"].cpu().numpy())
