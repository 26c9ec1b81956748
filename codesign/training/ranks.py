"""Share rollouts, jobs, signals and errors among the ranks of a distributed run."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from signal import raise_signal
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from codesign.errors import InputError, RunError
from codesign.initialization.jobs import Jobs
from codesign.training.lightning_internals import callbacks_of
from codesign.training.signals import Interrupted, NotedSignals

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


PULSE = 0.1
"""The seconds between two collectives while ranks work apart, and so about the longest that one waits in any."""

Result = TypeVar("Result")


def own_rollouts(trainer: Trainer, count: int) -> range:
    """Return the numbers of the rollouts, out of `count`, that this rank simulates."""
    rank, ranks = trainer.global_rank, trainer.world_size
    return range(count * rank // ranks, count * (rank + 1) // ranks)


def gather(trainer: Trainer, shares: Sequence[Tensor], count: int) -> tuple[list[Tensor], Tensor | None]:
    """Gather values of all ranks' rollouts, and the signals that the ranks have received, in one collective.

    Each rank pads its share with zeros. Their sum then gathers the shares exactly, even where their sizes differ.

    Args:
        shares: This rank's values, with its rollouts along their last axis.

    Returns:
        The (..., count) values without gradients, and each rank's signal number or 0. A single rank gets None for
        the signals.
    """
    if trainer.world_size == 1:
        return [share.detach() for share in shares], None
    own = own_rollouts(trainer, count)
    noted = [getattr(callback, "signals", None) for callback in callbacks_of(trainer, Callback)]
    received = max((each.received for each in noted if isinstance(each, NotedSignals)), default=0)
    signals = shares[0].new_zeros(trainer.world_size)
    signals[trainer.global_rank].fill_(received)
    padded = [torch.nn.functional.pad(share.detach(), (own.start, count - own.stop)) for share in shares]
    message = torch.cat([*(share.flatten() for share in padded), signals])
    torch.distributed.all_reduce(message)  # the strategy's reduce would add a barrier
    *wholes, signals = message.split([*(share.numel() for share in padded), len(signals)])
    return [whole.view_as(like) for whole, like in zip(wholes, padded, strict=True)], signals


def agreed_signal(module: "CoDesign", received: int) -> int:
    """Return the signal on which all ranks should act now, or 0.

    A single rank acts on the one that it has `received`. Several act on what they last gathered with their terms, so
    that all stop after the same update.
    """
    if module.trainer.world_size == 1:
        return received
    return int(module.statistics.numbers["signal"]) if module.statistics else 0


def spread(trainer: Trainer, jobs: Jobs, signals: NotedSignals | None = None) -> tuple[dict[str, Any], int]:
    """Deal the jobs out to the ranks, and give all results to all. All ranks must call it.

    A signal to any rank abandons the jobs that are under way, and an error in a job is raised on every rank.

    Returns:
        The results of the finished jobs by their names, and the number of the signal or 0.
    """
    signals, results = signals or NotedSignals(), {}

    def work() -> None:
        with suppress(Interrupted):
            for name in list(jobs)[trainer.global_rank :: trainer.world_size]:
                with signals.interrupting():
                    result = jobs[name]()
                results[name] = result

    if trainer.world_size == 1:
        work()
        return results, signals.received
    with _keeping_in_touch(trainer, signals):
        error = _error_of(work)
    reports: list[Any] = [None] * trainer.world_size
    torch.distributed.all_gather_object(reports, (results, signals.received, _for_others(trainer, error)))
    shares, numbers, errors = zip(*reports, strict=True)
    if failure := error or next(filter(None, errors), None):
        if isinstance(failure, RunError):
            failure.global_rank, failure.local_rank = trainer.global_rank, trainer.local_rank
        raise failure
    return {name: result for share in shares for name, result in share.items()}, max(numbers)


def on_first_rank(trainer: Trainer, job: Callable[[], Result]) -> Result:
    """Run a job of any length on the first rank, and give its result to all. All ranks must call it."""
    return spread(trainer, {"job": job})[0]["job"]


@contextmanager
def _keeping_in_touch(trainer: Trainer, signals: NotedSignals) -> Iterator[None]:
    """Leave the block when every rank has, by short collectives in a thread. One long wait would time out.

    They also pass on any signal. The block must make no collective of its own.
    """
    is_done = threading.Event()

    def exchange() -> None:
        any_is_busy = True
        while any_is_busy:
            news = torch.tensor([not is_done.wait(PULSE), signals.received], device=trainer.strategy.root_device)
            torch.distributed.all_reduce(news, torch.distributed.ReduceOp.MAX)
            any_is_busy, number = news.tolist()
            if number and not signals.received:
                raise_signal(number)

    with ThreadPoolExecutor(1) as helper:
        exchanging = helper.submit(exchange)
        try:
            yield
        finally:
            is_done.set()
        exchanging.result()


def _error_of(work: Callable[[], None]) -> Exception | None:
    try:
        work()
    except Exception as error:  # it is raised once the other ranks have heard of it
        return error
    return None


def _for_others(trainer: Trainer, error: Exception | None) -> Exception | None:
    """Return what the other ranks raise for this one's error, which may be of a kind that cannot be sent."""
    if error is None or isinstance(error, InputError):
        return error
    return RunError(f"rank {trainer.global_rank} failed with {error!r}.")


def halt(trainer: Trainer, message: str, signal: int = 0) -> NoReturn:
    """End the run with the same RunError on every rank. All ranks must call it."""
    if trainer.progress_bar_callback:
        trainer.progress_bar_callback.disable()
    trainer.strategy.barrier()
    error = RunError(message, signal)
    error.global_rank, error.local_rank = trainer.global_rank, trainer.local_rank
    raise error
