"""Show the progress of a run in the terminal."""

import sys
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm

from codesign.training.epochs import planned_updates
from codesign.training.module import CoDesign


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's watcher thread would outlive the run


class Progress(ProgressBar):
    """Show one bar that counts the updates of the whole run, where Lightning's would start again each epoch."""

    def __init__(self) -> None:
        super().__init__()
        self.bar: tqdm | None = None
        self.enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: CoDesign) -> None:
        if self.enabled and pl_module.makes_updates:
            self.bar = _Bar(
                total=max(planned_updates(trainer), 0) or None,
                initial=trainer.global_step,
                desc="fit",
                unit=" updates",
                dynamic_ncols=True,
                mininterval=0.2 if sys.stderr.isatty() else 10,
            )

    def on_train_batch_end(self, trainer: Trainer, pl_module: CoDesign, *_: Any) -> None:
        if self.bar is not None and pl_module.statistics:
            self.bar.set_postfix_str(f"objective {pl_module.statistics.numbers['train/objective']:.5g}", refresh=False)
            self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: CoDesign) -> None:
        self.disable()

    def enable(self) -> None:
        self.enabled = True

    def disable(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar, self.enabled = None, False
