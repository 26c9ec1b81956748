"""Compile an exported C controller, to hold it to the Python one and to find its size."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from codesign.control.controller import Controller
from codesign.errors import warn
from codesign.exports.options import DEFAULT_NAME
from codesign.exports.samples import Mismatch, is_close

FLAGS = ("-std=c99", "-O2")
FAILURES = (OSError, ValueError, subprocess.CalledProcessError)


class CompiledController:
    """The C file of a folder, compiled by $CC or cc, with the `step` of a Controller on flat inputs."""

    def __init__(self, folder: Path, commands: int, name: str = DEFAULT_NAME) -> None:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            library = Path(scratch, f"{name}.so")
            _compile("-shared", "-fPIC", folder / f"{name}.c", "-o", library, "-lm")
            self.function, self.commands = ctypes.CDLL(str(library))[f"{name}_step"], commands
        self.function.argtypes, self.function.restype = [ctypes.c_void_p, ctypes.c_float, *[ctypes.c_void_p] * 3], None

    def step(self, readings: Tensor, t: float | Tensor, memory: Tensor, set_points: Tensor) -> tuple[Tensor, Tensor]:
        readings, set_points = (values.float().flatten(1).contiguous() for values in (readings, set_points))
        memory = memory.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        commands, times = readings.new_empty(len(readings), self.commands), torch.as_tensor(t).expand(len(readings))
        for seen, time, *others in zip(readings, times.tolist(), set_points, memory, commands, strict=True):
            self.function(seen.data_ptr(), time, *(values.data_ptr() for values in others))
        return commands, memory


def check_compiled(files: dict[str, str], controller: Controller, samples: dict[str, Tensor], name: str) -> None:
    """Require the C code to give the controller's commands and memory on the samples, or warn if it cannot be run."""
    seen = samples["readings" if len(controller.sensor_positions) else "state"].float()
    inputs = seen, samples["time"], samples["memory"], samples["set_points"]
    expected = controller.step(*inputs)
    try:
        with _folder_with(files) as folder:
            compiled = CompiledController(folder, expected[0].shape[1], name)
    except FAILURES:
        if object_size(files, name) is None and object_size({"any.c": "#include <math.h>\nint any;\n"}, "any"):
            raise Mismatch(f"{name}.c does not compile, so nothing was written. Try another CC or name.") from None
        warn(f"{name}.c is not checked, since no C compiler here could build it to run. Set CC to one that can.")
        return
    if not all(map(is_close, compiled.step(*inputs), expected)):
        raise Mismatch(f"{name}.c does not match the controller, so nothing was written. Try another CC.")


def object_size(files: dict[str, str], name: str) -> int | None:
    """Return the bytes of the object file, or None if it cannot be compiled. A cross-compiler will do."""
    try:
        with _folder_with(files) as folder:
            _compile("-c", folder / f"{name}.c", "-o", folder / f"{name}.o")
            return (folder / f"{name}.o").stat().st_size
    except FAILURES:
        return None


def _compile(*arguments: str | Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    subprocess.run([*compiler, *FLAGS, *arguments], check=True, capture_output=True)


@contextmanager
def _folder_with(files: dict[str, str]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        yield Path(folder)
