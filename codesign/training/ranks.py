"""What the ranks of a distributed run must share."""

from typing import TYPE_CHECKING, NoReturn

import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from codesign.errors import RunError
from codesign.rollouts.paths import Terms
from codesign.training.lightning_internals import callbacks_of
from codesign.training.signals import NotedSignals

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


def own_rollouts(trainer: Trainer, count: int) -> range:
    """This rank's share of `count` rollouts."""
    rank, ranks = trainer.global_rank, trainer.world_size
    return range(count * rank // ranks, count * (rank + 1) // ranks)


def gather_terms(trainer: Trainer, terms: Terms, count: int) -> tuple[Terms, Tensor | None]:
    """The terms of all ranks' rollouts, without gradients; and if there are several, the signal that each has noted."""
    if trainer.world_size == 1:
        return Terms(*(term.detach() for term in terms)), None
    own, stacked = own_rollouts(trainer, count), torch.stack(terms).detach()
    noted = [getattr(callback, "signals", None) for callback in callbacks_of(trainer, Callback)]
    received = max((each.received for each in noted if isinstance(each, NotedSignals)), default=0)
    signals = stacked.new_zeros(trainer.world_size)
    signals[trainer.global_rank].fill_(received)
    # Summing zero-padded shares gathers them exactly, even where their sizes differ.
    padded = torch.nn.functional.pad(stacked, (own.start, count - own.stop))
    message = torch.cat([padded.flatten(), signals])
    torch.distributed.all_reduce(message)  # the strategy's own would add a barrier
    return Terms(*message[: padded.numel()].view_as(padded)), message[padded.numel() :]


def agreed_signal(module: "CoDesign", received: int) -> int:
    """The signal that any rank had received when they last gathered their terms, or 0."""
    if module.trainer.world_size == 1:
        return received
    return int(module.statistics.numbers["signal"]) if module.statistics else 0


def halt(trainer: Trainer, message: str, signal: int = 0) -> NoReturn:
    """End the run with the same error on every rank. All ranks must call it."""
    if trainer.progress_bar_callback:
        trainer.progress_bar_callback.disable()
    trainer.strategy.barrier()
    error = RunError(message, signal)
    error.global_rank, error.local_rank = trainer.global_rank, trainer.local_rank
    raise error
