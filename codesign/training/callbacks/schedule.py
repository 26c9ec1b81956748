"""Apply the schedule of the learning rates."""

from typing import TYPE_CHECKING, Any

from pytorch_lightning import Callback, Trainer

from codesign.training.callbacks.guard import Guard
from codesign.training.epochs import planned_updates
from codesign.training.lightning_internals import callbacks_of
from codesign.training.optimizer import group_rates

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class Schedule(Callback):
    """Set each update's learning rates as the one before ends, so that LearningRateMonitor reads the right ones."""

    def on_train_start(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        self.guard = callbacks_of(trainer, Guard)[0]
        self._set_rates(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: "CoDesign", *_: Any) -> None:
        self._set_rates(trainer, pl_module)

    def _set_rates(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        rates = group_rates(pl_module.optimization, pl_module.design, trainer.global_step, planned_updates(trainer))
        for group, rate in zip(trainer.optimizers[0].param_groups, rates, strict=True):
            group["lr"] = rate * self.guard.rate_factor
