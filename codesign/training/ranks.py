"""What the ranks of a distributed run must share."""

from typing import NoReturn

import torch
from pytorch_lightning import Trainer

from codesign.errors import RunError
from codesign.rollouts.paths import Terms


def own_rollouts(trainer: Trainer, count: int) -> range:
    """This rank's share of `count` rollouts."""
    rank, ranks = trainer.global_rank, trainer.world_size
    return range(count * rank // ranks, count * (rank + 1) // ranks)


def gather_terms(trainer: Trainer, terms: Terms, count: int) -> Terms:
    """The terms of all ranks' rollouts, without gradients."""
    if trainer.world_size == 1:
        return Terms(*(term.detach() for term in terms))
    own, stacked = own_rollouts(trainer, count), torch.stack(terms).detach()
    # Summing zero-padded shares gathers them exactly, even where their sizes differ.
    padded = torch.nn.functional.pad(stacked, (own.start, count - own.stop))
    return Terms(*trainer.strategy.reduce(padded, reduce_op="sum"))


def agreed_signal(trainer: Trainer, received: int) -> int:
    """The signal that any rank has received, or 0. All ranks must call it."""
    if trainer.world_size == 1:
        return received
    return int(trainer.strategy.reduce(torch.tensor(received, device=trainer.strategy.root_device), reduce_op="max"))


def halt(trainer: Trainer, message: str, signal: int = 0) -> NoReturn:
    """End the run with the same error on every rank. All ranks must call it."""
    if trainer.progress_bar_callback:
        trainer.progress_bar_callback.disable()
    trainer.strategy.barrier()
    error = RunError(message, signal)
    error.global_rank, error.local_rank = trainer.global_rank, trainer.local_rank
    raise error


def start_method(trainer: Trainer) -> str | None:
    """How this process starts all the ranks, if it is no rank itself: by "spawn" or "fork"."""
    return getattr(trainer.strategy.launcher, "_start_method", None)
