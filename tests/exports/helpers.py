"""What the tests of exports share."""

import shutil

import pytest
import torch

from codesign.evaluation.rival import rival_run
from codesign.exports.c_check import CompiledController
from codesign.exports.c_source import written
from codesign.spde.fields import join_complex, split_complex
from tests.helpers import small

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
HEATED_ROD = small(
    problem={
        "set_points": {"level": "uniform(0.5, 1.5)"},
        "horizon": 0.4,
        "rho": 100.0,
        "cost": {"kappa": None, "weight": 1e4, "targets": [{"region": [0.45, 0.55], "value": "level"}]},
    },
    actuators={"positions": [0.375, 0.625], "learn_positions": False, "command_limits": [0, 20], "rate_limit": 400},
    sensors={"positions": [0.25, 0.5], "noise": 0.02},
    policy={"memory": 12, "hidden": [32, 32]},
)


def compiled(step, folder):
    for name, text in written(step).items():
        (folder / name).write_text(text)
    return CompiledController(folder, step.commands)


class Rig:
    """Runs any form of a controller from a memory of that size. `fault` may spoil each sample's arguments."""

    def __init__(self, controller, memory_size, fault=lambda sample, arguments: None):
        self.controller, self.memory_size, self.fault = controller, memory_size, fault

    def initial_memory(self, batch):
        self.sample = -1
        return torch.zeros(batch, self.memory_size)

    def step(self, readings, t, memory, set_points=None):
        if readings.is_complex():
            commands, memory = self.step(split_complex(readings), t, memory, set_points)
            return join_complex(commands), memory
        self.sample += 1
        set_points = torch.zeros(len(readings), 0) if set_points is None else set_points
        arguments = {"readings": readings, "t": t, "memory": memory, "set_points": set_points}
        self.fault(self.sample, arguments)
        return self.controller.step(**arguments)

    @torch.no_grad()
    def paths(self, loop, rollouts=8):
        return rival_run(loop, self)(loop.sample((7,), range(rollouts)))
