"""Keep Python's garbage collector from walking all of torch and Lightning again and again."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector for a large import, which leaves little garbage, and then exempt all that exists."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def collect_once_at_exit() -> None:
    """Collect garbage only once at exit. Python would do so several times, which takes more than a second."""
    atexit.unregister(_collect_and_freeze)
    atexit.register(_collect_and_freeze)


def _collect_and_freeze() -> None:
    gc.collect()  # closes the files that a user's callback has left open
    gc.freeze()
