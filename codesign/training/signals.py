"""Defer signals, so that a run acts on them between two updates."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable
from types import FrameType

from codesign.errors import RunError

STOPS = (signal.SIGTERM, signal.SIGINT)


class NotedSignals:
    """A signal handler that only keeps the number of the first signal, in `received`."""

    def __init__(self) -> None:
        self.received = 0

    def listen(self, numbers: Iterable[int]) -> None:
        """Handle these signals in place of any other handler. Lightning's would act in the middle of an update."""
        _install(numbers, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = self.received or int(number)


def forward_to_spawned_ranks(numbers: Iterable[int]) -> None:
    """Pass these signals on to the ranks, from the process that spawns or forks them and is no rank itself."""
    launcher, others = os.getpid(), set(multiprocessing.active_children())

    def forward(number: int, frame: FrameType | None) -> None:
        ranks = set(multiprocessing.active_children()) - others
        if not ranks or os.getpid() != launcher:
            raise RunError(f"Stopped by {signal.Signals(number).name}.", number)
        for rank in ranks:
            if rank.pid:
                os.kill(rank.pid, number)

    _install(numbers, forward)


def _install(numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            signal.signal(number, handler)
