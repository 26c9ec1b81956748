"""Waking a thread takes longer than a small operation does, so PyTorch does those on one. The kernels keep all."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch

SMALL_BATCH = 1 << 15
"""In numbers, at one step."""

_withheld: ContextVar[int] = ContextVar("threads", default=0)


def kernel_threads() -> int:
    return _withheld.get() or torch.get_num_threads()


def one_thread_if(is_small: bool) -> AbstractContextManager[None]:
    return _pytorch_on(1) if is_small else nullcontext()


def all_threads() -> AbstractContextManager[None]:
    """For a product that reads a whole history."""
    return _pytorch_on(kernel_threads())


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
