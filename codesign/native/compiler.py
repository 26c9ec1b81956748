"""Compiles the C kernels for this processor, once. It needs no torch, and so can work while that loads."""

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
if sys.platform == "linux":  # only there is the compiler's OpenMP runtime the one that torch has already loaded
    FLAGS.append("-fopenmp")

_compiling = threading.Lock()


def is_switched_on() -> bool:
    return os.environ.get("SPDE_CODESIGN_NATIVE") != "0"


def compile_in_background() -> None:
    """Fill the cache. Loading is left for later: it must find torch's OpenMP runtime in place."""

    def fill() -> None:
        with _compiling, suppress(OSError, RuntimeError, subprocess.CalledProcessError):
            _built_in(_cache_folder())

    if is_switched_on():
        threading.Thread(target=fill).start()


@functools.cache
def load() -> ctypes.CDLL | None:
    """None if they do not compile."""
    with _compiling, suppress(OSError, subprocess.CalledProcessError):
        with suppress(OSError, RuntimeError):  # the cache may be out of reach, or damaged
            return ctypes.CDLL(str(_built_in(_cache_folder())))
        with tempfile.TemporaryDirectory() as folder:
            return ctypes.CDLL(str(_built_in(Path(folder))))
    return None


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "spde-codesign")


def _built_in(folder: Path) -> Path:
    command = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS]
    sources = sorted(Path(__file__).parent.glob("*.[ch]"))
    # The compiler's macros name its version and the processor's features, which differ under a shared home folder.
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
