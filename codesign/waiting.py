"""Tells someone at a terminal what they are waiting for."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE, TICK = 2.0, 1.0
"""Seconds before the line appears, and between its updates."""


@contextmanager
def waiting_for(activity: str) -> Iterator[None]:
    """Shows the activity and its time on one line, and erases that at the end. Logs and pipes get nothing."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    done = threading.Event()
    ticker = threading.Thread(target=_tick, args=(activity, done), daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()


def _tick(activity: str, done: threading.Event) -> None:
    start, line = time.monotonic(), ""
    while not done.wait(TICK if line else PATIENCE):
        line = f"{activity}: {time.monotonic() - start:.0f} s"
        print(line, end="\r", file=sys.stderr, flush=True)
    if line:
        print(" " * len(line), end="\r", file=sys.stderr, flush=True)
