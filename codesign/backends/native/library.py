"""Hands out the compiled kernels for the tensors that they can work on."""

import ctypes
import functools
import os

import torch
from torch import Tensor

from codesign.backends.native import compiler
from codesign.errors import warn

Index, Pointer = ctypes.c_ssize_t, ctypes.c_void_p


def kernels(like: Tensor) -> ctypes.CDLL | None:
    """Return the C library if it is switched on, it compiles, and `like` is a plain CPU tensor; otherwise None."""
    return _library() if _wanted(like) else None


def library() -> ctypes.CDLL:
    """Return the C library, where it is known to have compiled."""
    loaded = _library()
    assert loaded is not None
    return loaded


def float32_kernels(like: Tensor) -> ctypes.CDLL | None:
    """Return `kernels(like)` for a float32 tensor, and None for any other."""
    return kernels(like) if like.dtype == torch.float32 else None


def announce_fallback(like: Tensor) -> None:
    """Compile the kernels if tensors like this one would use them, and warn once per process if that fails."""
    if _wanted(like) and _library() is None:
        _warn_once()


def _wanted(like: Tensor) -> bool:
    return like.is_cpu and type(like) is Tensor and compiler.is_switched_on()


@functools.cache
def _warn_once() -> None:
    warn(
        f"the C kernels did not compile with '{os.environ.get('CC', 'cc')}', so PyTorch does their work. That is "
        "several times slower, and draws other noise from the same seed. Install a C compiler with OpenMP, or set "
        "SPDE_CODESIGN_NATIVE=0 to go without."
    )


@functools.cache
def _library() -> ctypes.CDLL | None:
    if loaded := compiler.load():
        loaded.normal.argtypes = [ctypes.c_uint64, Index, Index, Index, Index, Pointer]
        loaded.run.argtypes = [Pointer, Index, Index]
    return loaded
