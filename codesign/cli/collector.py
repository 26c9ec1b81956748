"""Keeps Python's garbage collector from walking all of torch and Lightning time and again."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """For large imports, which leave next to no garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def collect_once_at_exit() -> None:
    """Python would do it several times over, which takes more than a second."""
    atexit.unregister(_collect_and_freeze)
    atexit.register(_collect_and_freeze)


def _collect_and_freeze() -> None:
    gc.collect()  # closes the files that a user's callback has left open
    gc.freeze()
