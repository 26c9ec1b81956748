"""A race between starts that the survey cannot rank. Each trains for one heat, and the best goes on."""

import statistics
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping
from torch import Tensor

from codesign.analysis.survey import Start
from codesign.control.design import Design
from codesign.training.callbacks.announcements import announce
from codesign.training.epochs import planned_updates

RACING_SHARE, SHORTEST_HEAT, LONGEST_HEAT = 0.6, 100, 300
"""Of the run, for all heats together; and in updates."""

Entry = tuple[Start, dict[str, Tensor]]
"""The kind of start, and the design's state."""


@dataclass
class Race:
    """Plain data, which checkpoints hold. By default there is no race."""

    heat: int = 0
    """Its length in updates; 0 once the race is over."""
    waiting: list[Entry] = field(default_factory=list)
    finished: list[tuple[float, Entry]] = field(default_factory=list)
    """Each with its typical objective over the end of its heat."""
    objectives: list[float] = field(default_factory=list)
    """Of the current heat."""
    began: int = 0
    """The update at which the current design took over."""

    def clock(self, trainer: Trainer) -> tuple[int, int]:
        """The update and the planned updates, as the schedule counts them. A layout shows its worth only at rest."""
        return trainer.global_step - self.began, self.heat or planned_updates(trainer) - self.began


def plan_heats(trainer: Trainer) -> tuple[int, int]:
    """How many there is time for, and their length. EarlyStopping would take a new heat's setback for a plateau."""
    updates = int(RACING_SHARE * planned_updates(trainer))
    length = min(updates // 3, LONGEST_HEAT)
    may_stop = any(isinstance(callback, EarlyStopping) for callback in trainer.callbacks)  # type: ignore[attr-defined]
    return (1, 0) if may_stop or length < SHORTEST_HEAT else (updates // length, length)


def state_of(design: Design) -> dict[str, Tensor]:
    return {name: values.to("cpu", copy=True) for name, values in design.state_dict().items()}


class Referee(Callback):
    """Ends each heat. It must come after the callbacks that finish an update."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        race = pl_module.race
        if race.heat:
            race.objectives.append(pl_module.latest.numbers["train/objective"])
            if len(race.objectives) == race.heat:
                self._end_heat(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        """A run that is cut short keeps the best so far."""
        if pl_module.race.heat and pl_module.race.finished:
            pl_module.race.waiting.clear()
            self._end_heat(trainer, pl_module)

    def _end_heat(self, trainer: Trainer, pl_module: Any) -> None:
        race = pl_module.race
        if last := race.objectives[-race.heat // 5 :]:
            typical = statistics.median(np.nan_to_num(last, nan=np.inf).tolist())
            race.finished.append((typical, (pl_module.start, state_of(pl_module.design))))
        if race.waiting:
            pl_module.start, state = race.waiting.pop(0)
        else:
            _, (pl_module.start, state) = min(race.finished, key=lambda result: result[0])
            race.heat, race.finished = 0, []
        race.objectives, race.began = [], trainer.global_step
        pl_module.design.load_state_dict(state)
        trainer.optimizers[0].state.clear()
        announce(trainer, "on_design_replaced")
        announce(trainer, "on_new_start")
