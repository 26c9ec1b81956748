"""Compiles and caches the C kernels. It does not import torch, so it can run while torch loads."""

import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

FLAGS = ["-O3", "-march=native", "-ffp-contract=fast", "-fno-trapping-math", "-fno-math-errno"]
if sys.platform == "linux":  # elsewhere, the compiler's OpenMP runtime is not the one that torch loads
    FLAGS.append("-fopenmp")

_compiling = threading.Lock()


def is_switched_on() -> bool:
    """Return whether the kernels may be used. Setting SPDE_CODESIGN_NATIVE=0 switches them off."""
    return os.environ.get("SPDE_CODESIGN_NATIVE") != "0"


def compile_in_background() -> None:
    """Compile the kernels into the cache on another thread.

    They are loaded only later, because they must find torch's OpenMP runtime already in place.
    """

    def fill() -> None:
        with _compiling, suppress(OSError, RuntimeError, subprocess.CalledProcessError):
            _built_in(_cache_folder())

    if is_switched_on():
        threading.Thread(target=fill).start()


@functools.cache
def load() -> ctypes.CDLL | None:
    """Compile and load the C kernels, or return None if they do not compile."""
    with _compiling, suppress(OSError, subprocess.CalledProcessError):
        with suppress(OSError, RuntimeError):  # the cache may be out of reach, or damaged
            return ctypes.CDLL(str(_built_in(_cache_folder())))
        with tempfile.TemporaryDirectory() as folder:
            return ctypes.CDLL(str(_built_in(Path(folder))))
    return None


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "spde-codesign")


def _built_in(folder: Path) -> Path:
    """Return the path of the shared library in `folder`, compiling it first if it is not there."""
    command = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS]
    sources = sorted(Path(__file__).parent.glob("*.[ch]"))
    # Machines may share a cache folder, so the name covers the macros that identify the compiler and the processor.
    macros = _macros(*command)
    name = hashlib.sha256(b"".join([repr(command).encode(), macros, *map(Path.read_bytes, sources)])).hexdigest()
    target = folder / f"{name[:20]}.so"
    if not target.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as draft:
            units = [str(source) for source in sources if source.suffix == ".c"]
            _run([*command, "-shared", "-fPIC", *units, "-o", f"{draft}/kernels.so", "-lm"])
            os.replace(f"{draft}/kernels.so", target)
    return target


@functools.cache
def _macros(*command: str) -> bytes:
    return _run([*command, "-dM", "-E", "-x", "c", os.devnull])


def _run(command: list[str]) -> bytes:
    return subprocess.run(command, check=True, capture_output=True).stdout
