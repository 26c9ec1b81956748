"""Make Lightning's own SLURM requeueing safe for a plain Trainer. `fit` uses the Checkpointer instead."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pytorch_lightning import Callback, Trainer

from codesign.errors import warn
from codesign.training import slurm
from codesign.training.ranks import agreed_signal
from codesign.training.signals import NotedSignals

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class RequeueBetweenUpdates(Callback):
    """Hold the requeue signal back from Lightning until all ranks stand between the same two updates."""

    def __init__(self) -> None:
        self.signals = NotedSignals()

    def on_train_start(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        number = slurm.requeue_signal(trainer)
        self.handler: Any = signal.getsignal(number) if number else None
        if number and callable(self.handler):
            self.signals.listen([number])

    def on_train_batch_start(self, trainer: Trainer, pl_module: "CoDesign", *_: Any) -> None:
        if received := agreed_signal(pl_module, self.signals.received):
            self.signals.received = 0
            self.handler(received, None)

    def state_dict(self) -> dict[str, Any]:
        return {"job": slurm.job_id()}

    def on_load_checkpoint(self, trainer: Trainer, pl_module: "CoDesign", checkpoint: dict[str, Any]) -> None:
        is_ours = checkpoint.get("callbacks", {}).get(self.state_key) == self.state_dict()
        if Path(str(trainer.ckpt_path)).name.startswith("hpc_ckpt") and not is_ours:
            warn(f"Lightning is resuming {trainer.ckpt_path}, which another job left. Remove it to train afresh.")
