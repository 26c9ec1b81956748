"""Count a run in updates and epochs. Rollouts never run out, so an epoch is just a number of updates."""

import itertools
from collections.abc import Iterator
from typing import Any

from pytorch_lightning import Trainer

UPDATES_PER_EPOCH = 100


class Tokens:
    """A loader that yields the same token `length` times. Its empty state tells Lightning that it can resume."""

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
    """Return how many tokens the training loader should yield, given the Trainer's limits."""
    if isinstance(trainer.limit_train_batches, int):
        return trainer.limit_train_batches
    length = UPDATES_PER_EPOCH
    if 0 < trainer.max_steps < length:  # a short run still ends an epoch, and so validates
        length = trainer.max_steps
    if isinstance(trainer.val_check_interval, int) and trainer.check_val_every_n_epoch is not None:
        length = max(length, trainer.val_check_interval)
    return length


def epoch_length(trainer: Trainer) -> int:
    """Return the number of updates in an epoch, once Lightning has applied `limit_train_batches`."""
    limit = trainer.limit_train_batches
    return limit if isinstance(limit, int) else int(limit * loader_length(trainer))


def planned_updates(trainer: Trainer) -> int:
    """Return the update at which max_steps or max_epochs ends the run, or -1 if neither does."""
    by_epochs = (trainer.max_epochs or -1) * epoch_length(trainer)
    return min((limit for limit in (trainer.max_steps, by_epochs) if limit > 0), default=-1)
