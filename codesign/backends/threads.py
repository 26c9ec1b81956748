"""Limits PyTorch to one thread for small operations, which take less time than waking a thread does.

The C kernels keep all the threads meanwhile.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch

SMALL_BATCH = 1 << 15
"""A batch with fewer numbers than this at one step runs faster on one thread."""

_withheld: ContextVar[int] = ContextVar("threads", default=0)


def kernel_threads() -> int:
    """Return the number of threads for the kernels, which `one_thread_if` does not lower."""
    return _withheld.get() or torch.get_num_threads()


def one_thread_if(is_small: bool) -> AbstractContextManager[None]:
    """Return a context in which PyTorch uses one thread if `is_small`."""
    return _pytorch_on(1) if is_small else nullcontext()


@contextmanager
def _pytorch_on(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if threads == before:
        yield
        return
    token = _withheld.set(kernel_threads())
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _withheld.reset(token)
