"""Defer signals, so that a run acts on them between two updates, or between two jobs of its start."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from codesign.errors import RunError

STOPS = (signal.SIGTERM, signal.SIGINT)


class Interrupted(BaseException):
    """Abandons work on a signal. Like KeyboardInterrupt, it passes any `except Exception` on its way."""


class NotedSignals:
    """A signal handler that keeps the number of the first signal, in `received`."""

    def __init__(self) -> None:
        self.received = 0
        self._interrupts = False
        self._replaced: dict[int, Any] = {}

    def listen(self, numbers: Iterable[int]) -> None:
        """Handle these signals in place of any other handler."""
        self._replaced = _install(numbers, self._note) | self._replaced

    def release(self, numbers: Iterable[int]) -> None:
        """Give these signals back to the handlers that they had."""
        for number in numbers:
            if (handler := self._replaced.pop(number, None)) is not None:
                _install([number], handler)

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """Raise `Interrupted` in the block at once, if a signal comes or has come."""
        try:
            self._interrupts = True
            if self.received:
                raise Interrupted
            yield
        finally:
            self._interrupts = False
        if self.received:  # the exception was swallowed, and may have spoilt the block's work
            raise Interrupted

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = self.received or int(number)
        if self._interrupts:
            self._interrupts = False
            raise Interrupted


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


def _install(numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]) -> dict[int, Any]:
    """Set the handler, which only the main thread can, and return the former ones."""
    is_main = threading.current_thread() is threading.main_thread()
    return {number: signal.signal(number, handler) for number in numbers} if is_main else {}
