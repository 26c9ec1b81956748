"""Keeps checkpoints/last.ckpt current, and saves it when a signal asks the run to stop."""

import io
import signal
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from codesign.runs.checkpoint import LAST
from codesign.runs.files import write_atomically
from codesign.training.ranks import halt
from codesign.training.run_folder import RunFolder
from codesign.training.signals import StopSignals


class Checkpointer(Checkpoint):
    """Lightning runs Checkpoint callbacks last, so this sees each update complete."""

    def __init__(self, run: RunFolder, every: int) -> None:
        self.run, self.every = run, every
        self.signals, self.has_saved = StopSignals(), False

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.run.create(trainer, pl_module.config)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.signals.listen()
        self.save(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        received = self.signals.received
        if trainer.world_size > 1:
            received = int(trainer.strategy.reduce(torch.tensor(received, device=pl_module.device), reduce_op="max"))
        if received or trainer.global_step % self.every == 0:
            self.save(trainer)
        if received:
            resume = self.run.command("fit --ckpt_path", self.run.path / LAST)
            name = signal.Signals(received).name
            halt(
                trainer,
                f"Stopped by {name} after update {trainer.global_step}. Resume with:\n  {resume}",
                128 + received,
            )

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.save(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not self.has_saved:  # the resumed run had already finished
            self.save(trainer)

    def save(self, trainer: Trainer) -> str:
        path, writer = self.run.path / LAST, _AtomicWriter()
        usual, trainer.strategy.checkpoint_io = trainer.strategy.checkpoint_io, writer
        try:
            trainer.save_checkpoint(path, weights_only=False)
        finally:
            trainer.strategy.checkpoint_io = usual
        if failure := trainer.strategy.broadcast(writer.failure):
            halt(trainer, f"error: cannot write {path}: {failure}. Any earlier checkpoint there is intact. "
                 "Free some space or fix the permissions, then resume from it.", 1)  # fmt: skip
        self.has_saved = True
        return str(path)


class _AtomicWriter(TorchCheckpointIO):
    """Keeps a failure for later, since the other ranks are waiting at a barrier."""

    failure = ""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        try:
            write_atomically(path, buffer.getvalue())
        except OSError as error:
            self.failure = error.strerror or str(error)
