"""Shows a status line on the terminal during a slow stage."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE, TICK = 2.0, 1.0
"""The seconds before the status line appears, and the seconds between its updates."""


@contextmanager
def waiting_for(activity: str) -> Iterator[None]:
    """Show the activity and its elapsed time on one line, and erase that line when the block ends.

    Nothing is written unless stderr is a terminal.
    """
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
