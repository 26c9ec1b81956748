"""What the ranks of a distributed run must share."""

import sys
from typing import NoReturn

import torch
from pytorch_lightning import Trainer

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


def halt(trainer: Trainer, message: str, code: int) -> NoReturn:
    """End the run on every rank, with one message. All ranks must call it."""
    if trainer.progress_bar_callback:
        trainer.progress_bar_callback.disable()
    if trainer.is_global_zero:
        print(message, file=sys.stderr, flush=True)
    trainer.strategy.barrier()
    # Launchers kill a node's other processes, with a report of their own, once one of them fails.
    raise SystemExit(code if trainer.local_rank == 0 else 0)
