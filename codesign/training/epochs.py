"""Epochs. Rollouts never run out, so an epoch is simply a number of updates."""

import itertools
from collections.abc import Iterator
from typing import Any

from pytorch_lightning import Trainer

UPDATES_PER_EPOCH = 100


class Tokens:
    """A loader of `length` equal tokens. It has no position to save, and says so to Lightning."""

    def __init__(self, token: int, length: int) -> None:
        self.token, self.length = token, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        return itertools.repeat(self.token, self.length)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def loader_length(trainer: Trainer) -> int:
    if isinstance(trainer.limit_train_batches, int):
        return trainer.limit_train_batches
    length = UPDATES_PER_EPOCH
    if 0 < trainer.max_steps < length:  # a short run still ends an epoch, and so validates
        length = trainer.max_steps
    if isinstance(trainer.val_check_interval, int) and trainer.check_val_every_n_epoch is not None:
        length = max(length, trainer.val_check_interval)
    return length


def epoch_length(trainer: Trainer) -> int:
    limit = trainer.limit_train_batches
    return limit if isinstance(limit, int) else int(limit * loader_length(trainer))


def planned_updates(trainer: Trainer) -> int:
    """The update at which max_steps or max_epochs ends the run, whichever comes first; -1 if neither does."""
    by_epochs = (trainer.max_epochs or -1) * epoch_length(trainer)
    return min((limit for limit in (trainer.max_steps, by_epochs) if limit > 0), default=-1)


def align_progress(checkpoint: dict[str, Any], trainer: Trainer) -> None:
    """Rewrite Lightning's loop counters as they stand at the end of the checkpoint's last update.

    They depend on the hook that saved them, and count a cut-off epoch as whole, so a resumed run
    would otherwise end and validate at other updates than an unbroken one.
    """
    updates, length = checkpoint["global_step"], epoch_length(trainer)
    if not (updates and length and "loops" in checkpoint):
        checkpoint.pop("loops", None)
        return
    epoch, batch = divmod(updates - 1, length)

    def counts(done: int, processed: int) -> dict[str, int]:
        return {"ready": done + 1, "started": done + 1, "processed": processed, "completed": done}

    loop = checkpoint["loops"]["fit_loop"]
    checkpoint["epoch"] = epoch
    loop["epoch_progress"] = {"total": counts(epoch, epoch), "current": counts(epoch, epoch)}
    loop["epoch_loop.batch_progress"] = {
        "total": counts(updates - 1, updates),
        "current": counts(batch, batch + 1),
        "is_last_batch": batch + 1 == length,
    }
    loop["epoch_loop.state_dict"] = {"_batches_that_stepped": updates - 1}
    loop.pop("epoch_loop.val_loop.batch_progress", None)
