"""What the ranks of a distributed run must share."""

from typing import Any, NoReturn

import torch
from pytorch_lightning import Trainer
from torch import Tensor

from codesign.errors import RunError
from codesign.rollouts.paths import Terms
from codesign.training.signals import NotedSignals


def own_rollouts(trainer: Trainer, count: int) -> range:
    """This rank's share of `count` rollouts."""
    rank, ranks = trainer.global_rank, trainer.world_size
    return range(count * rank // ranks, count * (rank + 1) // ranks)


def gather_terms(trainer: Trainer, terms: Terms, count: int) -> tuple[Terms, Tensor | None]:
    """The terms of all ranks' rollouts, without gradients; and if there are several, the signal that each has noted."""
    if trainer.world_size == 1:
        return Terms(*(term.detach() for term in terms)), None
    own, stacked = own_rollouts(trainer, count), torch.stack(terms).detach()
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    listeners = [each.signals for each in callbacks if isinstance(getattr(each, "signals", None), NotedSignals)]
    signals = stacked.new_zeros(trainer.world_size)
    signals[trainer.global_rank].fill_(max((listener.received for listener in listeners), default=0))
    # Summing zero-padded shares gathers them exactly, even where their sizes differ.
    padded = torch.nn.functional.pad(stacked, (own.start, count - own.stop))
    message = torch.cat([padded.flatten(), signals])
    torch.distributed.all_reduce(message)  # the strategy's own would add a barrier
    return Terms(*message[: padded.numel()].view_as(padded)), message[padded.numel() :]


def agreed_signal(trainer: Trainer, received: int) -> int:
    """The signal that any rank had received when they last gathered their terms, or 0."""
    if trainer.world_size == 1:
        return received
    latest: Any = trainer.lightning_module.statistics
    return int(latest.numbers["signal"]) if latest else 0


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
