"""Keep actuators and sensors inside the domain, and on the grid nodes where they are allowed."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer

from codesign.control.hardware.placement import Placement
from codesign.errors import require_non_negative
from codesign.training.epochs import planned_updates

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


class GridRounding(Callback):
    """Move each free actuator and sensor to the nearest allowed node after every update.

        x ← the node nearest to x + step that the constraints leave open

    The layout x has the shape (actuators + sensors, dims). Rounding to the grid follows Evans et al. (2020).

    An actuator whose best position lies between two nodes hops between them, and stays longer on the nearer one. For
    the last part of a run, which `Optimization.settling` sets, it is held on that node. The policy then learns for the
    very layout with which the run ends.

    Attributes:
        layouts: The first layout, and each later one that differs from the one before.
        updates: The update at which each of those was reached.

    Example:
        >>> import codesign
        >>> from codesign.training.callbacks import GridRounding
        >>> rounding = GridRounding()
        >>> codesign.fit("heat", {"trainer.callbacks": [rounding]})  # doctest: +SKIP
        >>> path = dict(zip(rounding.updates, rounding.layouts))
    """

    def __init__(self) -> None:
        self.updates: list[int] = []
        self.layouts: list[np.ndarray] = []

    def on_train_batch_start(self, trainer: Trainer, pl_module: "CoDesign", *_: Any) -> None:
        self.before = pl_module.design.layout
        self._record(trainer.global_step, self.before)  # it is new at the start, and after the Guard restores one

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
        """Return the layout, of those visited in the window of updates, that is nearest to their mean over time."""
        stays = np.diff(np.clip([*self.updates, window.stop], window.start, window.stop))
        has_moved_since = self.updates[-1] > window.stop  # the run was resumed with an earlier end, or went back
        if has_moved_since or not stays.any():
            return self.before
        visited = np.array(self.layouts)[stays > 0]
        offsets = placement.offset(visited[-1], visited)
        mean = np.average(offsets, axis=0, weights=stays[stays > 0])
        return visited[np.square(offsets - mean).sum((1, 2)).argmin()]

    def _record(self, update: int, layout: np.ndarray) -> None:
        """Add a layout to the history, unless it equals the last one."""
        if not self.layouts or abs(layout - self.layouts[-1]).max() > 1e-12 * abs(layout).max():
            self.updates.append(update)
            self.layouts.append(layout)

    def state_dict(self) -> dict[str, Any]:
        return {"updates": torch.tensor(self.updates), "layouts": torch.from_numpy(np.array(self.layouts))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.updates, self.layouts = state_dict["updates"].tolist(), list(state_dict["layouts"].cpu().numpy())
