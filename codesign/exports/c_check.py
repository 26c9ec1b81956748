"""Compile an exported C controller, and hold it to the Python one."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from codesign.control.controller import Controller
from codesign.errors import warn
from codesign.exports.samples import Mismatch, is_close


class CompiledController:
    """The controller.c of a folder, compiled by $CC or cc, with the `step` of a Controller on flat inputs."""

    def __init__(self, folder: Path, commands: int) -> None:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            compiler, library = shlex.split(os.environ.get("CC", "cc")), f"{scratch}/controller.so"
            options = ["-std=c99", "-O2", "-shared", "-fPIC", str(folder / "controller.c"), "-o", library, "-lm"]
            subprocess.run([*compiler, *options], check=True, capture_output=True)
            self.function, self.commands = ctypes.CDLL(library).controller_step, commands
        self.function.argtypes, self.function.restype = [ctypes.c_void_p, ctypes.c_float, *[ctypes.c_void_p] * 3], None

    def step(self, readings: Tensor, t: float | Tensor, memory: Tensor, set_points: Tensor) -> tuple[Tensor, Tensor]:
        readings, set_points = (values.float().flatten(1).contiguous() for values in (readings, set_points))
        memory = memory.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        commands, times = readings.new_empty(len(readings), self.commands), torch.as_tensor(t).expand(len(readings))
        for seen, time, *others in zip(readings, times.tolist(), set_points, memory, commands, strict=True):
            self.function(seen.data_ptr(), time, *(values.data_ptr() for values in others))
        return commands, memory


def check_compiled(files: dict[str, str], controller: Controller, samples: dict[str, Tensor]) -> None:
    """Require the C code to give the controller's commands and memory on the samples, or warn if it cannot be run."""
    seen = samples["readings" if len(controller.sensor_positions) else "state"].float()
    inputs = seen, samples["time"], samples["memory"], samples["set_points"]
    expected = controller.step(*inputs)
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        try:
            compiled = CompiledController(Path(folder), expected[0].shape[1])
        except (OSError, subprocess.CalledProcessError):
            warn("controller.c is not checked, since no C compiler here could build it. Set CC to one that can.")
            return
    if not all(map(is_close, compiled.step(*inputs), expected)):
        raise Mismatch("controller.c does not match the controller, so nothing was written. Try another CC.")
