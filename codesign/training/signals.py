"""Turns SIGTERM and Ctrl-C into a request that is honoured at the next update boundary."""

import multiprocessing
import os
import signal
import threading
from types import FrameType

STOPS = (signal.SIGTERM, signal.SIGINT)


class StopSignals:
    def __init__(self) -> None:
        self.received = 0

    def listen(self) -> None:
        """Replace the handlers, Lightning's included: that one saves nothing and exits with 0."""
        if threading.current_thread() is threading.main_thread():
            for number in STOPS:
                signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = self.received or int(number)


def forward_to_spawned_ranks() -> None:
    """For the launching process of ddp_spawn, which is not a rank itself."""

    def forward(number: int, frame: FrameType | None) -> None:
        ranks = multiprocessing.active_children()
        if not ranks:
            raise SystemExit(128 + number)
        for rank in ranks:
            if rank.pid:
                os.kill(rank.pid, number)

    for number in STOPS:
        signal.signal(number, forward)
