import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import codesign
from codesign.cli.main import main
from codesign.exports.c_source import traced, written
from codesign.exports.state_space import fields_read
from tests.cases import CASES
from tests.exports.helpers import STRICT
from tests.helpers import make_loop

PROGRAM = """
#include <cmath>
#include <cstdio>
#include "oven/oven.h"
#include "rod/controller.h"

int main()
{
    float memory[OVEN_MEMORY] = {}, level = 1, readings[OVEN_READINGS] = {0.5f, 0.9f}, heaters[OVEN_COMMANDS];
    float state[CONTROLLER_READINGS] = {1, 2, 3}, commands[CONTROLLER_COMMANDS];
    for (int k = 0; k < 3; k++) {
        if (std::scanf("%f", readings) != 1) return 1;
        oven_step(readings, k * OVEN_PERIOD, &level, memory, heaters);
    }
    controller_step(state, 0, nullptr, nullptr, commands);
    std::printf("%f %f", double(heaters[0]), double(commands[0]));
}
"""


@pytest.mark.filterwarnings("ignore:the ONNX")
@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_two_exports_link_into_one_cpp_program_as_c_and_as_cpp_with_fast_math(heated_rod, trained, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    main(["export", str(heated_rod), "--out", "oven", "--name", "oven"])
    codesign.export(trained, "rod")
    assert "controller_" not in (Path("oven/oven.c").read_text() + Path("oven/oven.h").read_text()).lower()
    assert json.loads(Path("oven/design.json").read_text())["name"] == "oven"
    Path("main.cpp").write_text(PROGRAM)
    subprocess.run(["cc", "-std=c99", *STRICT, "-c", "rod/controller.c"], check=True)
    subprocess.run(["c++", "-std=c++11", *STRICT, "-O2", "-ffast-math", "-x", "c++", "-c", "oven/oven.c"], check=True)
    subprocess.run(["c++", "-std=c++11", "main.cpp", "oven.o", "controller.o", "-o", "both"], check=True)
    found = subprocess.run(["./both"], input="0.5 nan 0.6", capture_output=True, text=True, check=True).stdout

    oven, state = codesign.load(heated_rod), torch.zeros(1, 1, 17)
    memory, state[0, 0, :3] = oven.initial_memory(), torch.tensor([1, 2, 3])
    for sample, reading in enumerate([0.5, math.nan, 0.6]):
        heaters, memory = oven.step([[[reading, 0.9]]], sample * oven.period, memory, [1.0])
    expected = [heaters[0, 0].item(), codesign.load(trained)(state)[0, 0].item()]
    assert list(map(float, found.split())) == pytest.approx(expected, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("name", ["", "2nd", "my-oven", "../oven", "_oven", "öfen", "oven\n", "o" * 27, "math", "Time"])
def test_a_name_that_c_cannot_take_is_refused(refused, name):
    assert refused("export", "no-run", "--out", "out", "--name", name).startswith("error: name")


@pytest.mark.parametrize(
    ("model", "lines"),
    [
        (
            CASES["first of two fields"] | {"sensors": {"positions": [0.25, 0.75], "fields": ["b", "a"]}},
            ["[0] b at 0.25", "[1] b at 0.75", "[2] a at 0.25", "[3] a at 0.75"],
        ),
        (CASES["complex"], ["[0] to [16] u.real", "[17] to [33] u.imag"]),
        (CASES["2d white"], ["as an array [7][9], indexed by x, y", "[0] to [62] u"]),
    ],
)
def test_the_header_says_which_reading_is_which(model, lines):
    loop = make_loop(model, torch.float32)
    step = traced(loop.controller(), {})
    header = written(step, fields=fields_read(loop))["controller.h"]
    assert [line for line in lines if line not in header] == []
    assert "*/ int" not in written(step, fields=["*/ int"])["controller.h"]
