"""Share rollouts, signals and errors among the ranks of a distributed run."""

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
    """Return the numbers of the rollouts, out of `count`, that this rank simulates."""
    rank, ranks = trainer.global_rank, trainer.world_size
    return range(count * rank // ranks, count * (rank + 1) // ranks)


def gather_terms(trainer: Trainer, terms: Terms, count: int) -> tuple[Terms, Tensor | None]:
    """Gather the terms of all ranks' rollouts, and the signals that the ranks have received, in one collective.

    Each rank pads its share with zeros. Their sum then gathers the shares exactly, even where their sizes differ.

    Returns:
        The (steps, count) terms without gradients, and each rank's signal number or 0. A single rank gets None for
        the signals.
    """
    if trainer.world_size == 1:
        return Terms(*(term.detach() for term in terms)), None
    own, stacked = own_rollouts(trainer, count), torch.stack(terms).detach()
    noted = [getattr(callback, "signals", None) for callback in callbacks_of(trainer, Callback)]
    received = max((each.received for each in noted if isinstance(each, NotedSignals)), default=0)
    signals = stacked.new_zeros(trainer.world_size)
    signals[trainer.global_rank].fill_(received)
    padded = torch.nn.functional.pad(stacked, (own.start, count - own.stop))
    message = torch.cat([padded.flatten(), signals])
    torch.distributed.all_reduce(message)  # the strategy's reduce would add a barrier
    return Terms(*message[: padded.numel()].view_as(padded)), message[padded.numel() :]


def agreed_signal(module: "CoDesign", received: int) -> int:
    """Return the signal on which all ranks should act now, or 0.

    A single rank acts on the one that it has `received`. Several act on what they last gathered with their terms, so
    that all stop after the same update.
    """
    if module.trainer.world_size == 1:
        return received
    return int(module.statistics.numbers["signal"]) if module.statistics else 0


def halt(trainer: Trainer, message: str, signal: int = 0) -> NoReturn:
    """End the run with the same RunError on every rank. All ranks must call it."""
    if trainer.progress_bar_callback:
        trainer.progress_bar_callback.disable()
    trainer.strategy.barrier()
    error = RunError(message, signal)
    error.global_rank, error.local_rank = trainer.global_rank, trainer.local_rank
    raise error
