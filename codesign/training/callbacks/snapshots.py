"""Send figures of the design to TensorBoard."""

import time

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from codesign.training.module import CoDesign
from codesign.waiting import waiting_for

TIME_SHARE = 0.04
"""Drawing may take this share of the training time."""
FIRST_GUESS_SECONDS = 1.5
"""How long drawing is assumed to take, until it has been timed."""


class Snapshots(Callback):
    """Draw the design after training, and after a validation whenever drawing has time to spare."""

    def on_train_start(self, trainer: Trainer, pl_module: CoDesign) -> None:
        self.due = time.monotonic() + FIRST_GUESS_SECONDS / TIME_SHARE

    def on_validation_end(self, trainer: Trainer, pl_module: CoDesign) -> None:
        if not trainer.sanity_checking and (start := time.monotonic()) > self.due:
            self._send(trainer, pl_module)
            self.due = start + (time.monotonic() - start) / TIME_SHARE

    def on_fit_end(self, trainer: Trainer, pl_module: CoDesign) -> None:
        with waiting_for("drawing the figures"):
            self._send(trainer, pl_module)

    def _send(self, trainer: Trainer, pl_module: CoDesign) -> None:
        for logger in trainer.loggers:
            if trainer.is_global_zero and isinstance(logger, TensorBoardLogger):
                from codesign.reports.figures import snapshot  # matplotlib loads only when it is needed

                for name, figure in snapshot(pl_module.loop, pl_module.seed).items():
                    logger.experiment.add_figure(f"design/{name}", figure, trainer.global_step, close=False)
