"""Compiles the C kernels for this processor, and mirrors their structures."""

import ctypes
import functools
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from codesign.errors import warn

PAD, TILE = 16, 48
MAX_WIDTH = 2048
"""Wider tiles would not stay in the cache."""

Index, Pointer = ctypes.c_ssize_t, ctypes.c_void_p


def _fields(indices: str, pointers: str) -> list[tuple[str, type]]:
    return [(name, Index) for name in indices.split()] + [(name, Pointer) for name in pointers.split()]


class Layer(ctypes.Structure):
    _fields_ = _fields("inputs outputs bias_stride", "weights bias results")


class Rollout(ctypes.Structure):
    _fields_ = (
        *_fields(
            "batch nodes unknowns widest threads depth gains_take_readings",
            "layers observer errors gains fields noise from_state from_drift offsets cost_weight cost_centre "
            "readings states costs scratch",
        ),
        ("dt", ctypes.c_float),
    )


class Adjoint(ctypes.Structure):
    _fields_ = _fields("inputs outputs", "transposed values of_weights of_bias")


def kernels(like: Tensor) -> ctypes.CDLL | None:
    """The kernels, if they are switched on, compile here, and suit tensors like this one."""
    return _compile() if _wanted(like) else None


def announce_fallback(like: Tensor) -> None:
    """Compile the kernels if they suit, and say once per process if that fails."""
    if _wanted(like) and _compile() is None:
        _warn_once()


def _wanted(like: Tensor) -> bool:
    suits = like.device.type == "cpu" and like.dtype == torch.float32 and type(like) is Tensor
    return suits and os.environ.get("SPDE_CODESIGN_NATIVE") != "0"


@functools.cache
def _warn_once() -> None:
    warn(
        f"the C kernels did not compile with '{os.environ.get('CC', 'cc')}', so PyTorch does their work. That is "
        "about half as fast, and draws other noise from the same seed. Install a C compiler with OpenMP, or set "
        "SPDE_CODESIGN_NATIVE=0 to go without."
    )


@functools.cache
def _compile() -> ctypes.CDLL | None:
    """Not cached on disk: it is quick, and a shared home folder may serve other processors."""
    # Only on Linux is the compiler's OpenMP runtime the one that torch has already loaded.
    threads = ["-fopenmp"] if sys.platform == "linux" else []
    flags = ["-O3", "-march=native", "-ffp-contract=fast", "-fno-trapping-math", "-fno-math-errno", *threads]
    try:
        with tempfile.TemporaryDirectory() as folder:
            target = Path(folder, "kernels.so")
            compiler = shlex.split(os.environ.get("CC", "cc"))
            sources = map(str, Path(__file__).parent.glob("*.c"))
            command = [*compiler, *flags, "-shared", "-fPIC", *sources, "-o", str(target)]
            subprocess.run(command, check=True, capture_output=True)
            library = ctypes.CDLL(str(target))
    except (OSError, subprocess.CalledProcessError):
        return None
    library.normal.argtypes = [ctypes.c_uint64, Index, Index, Index, Index, Pointer]
    library.advance.argtypes = [Pointer, Index, Pointer]
    library.backward.argtypes = [Pointer, Index, Index, Pointer, Pointer, Index, Index, Index, Index]
    return library


def padded(width: int) -> int:
    return -(-width // PAD) * PAD


class Addresses:
    """Hands tensors to C, and keeps them alive meanwhile."""

    def __init__(self) -> None:
        self.held: list[Tensor] = []

    def __call__(self, tensor: Tensor | None, pad: bool = False) -> int | None:
        if tensor is None:
            return None
        if pad and tensor.shape[-1] % PAD:
            tensor = torch.nn.functional.pad(tensor, (0, -tensor.shape[-1] % PAD))
        self.held.append(tensor.contiguous())
        return self.held[-1].data_ptr()
