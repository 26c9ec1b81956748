"""Waking a thread takes longer than a small operation does, so PyTorch does those on one. The kernels keep all."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_withheld: ContextVar[int] = ContextVar("threads", default=0)


def kernel_threads() -> int:
    return _withheld.get() or torch.get_num_threads()


@contextmanager
def one_thread_if(is_small: bool) -> Iterator[None]:
    threads = torch.get_num_threads()
    if threads == 1 or not is_small:
        yield
        return
    token = _withheld.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _withheld.reset(token)
