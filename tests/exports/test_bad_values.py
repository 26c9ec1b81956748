"""Readings, set points, times and memories that are NaN, infinite or absurd."""

import math
import shutil
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import codesign
from codesign.control.controller import Controller
from codesign.exports.c_source import traced
from codesign.exports.outages import cost_in_outages
from codesign.runs.checkpoint import read_run
from tests.cases import CASES
from tests.exports.helpers import Rig, compiled, needs_compiler
from tests.helpers import ROOT, make_loop, small

# What -ffast-math assumes. That flag itself would make the library change how this whole process rounds.
CARELESS = "cc -ffinite-math-only -fno-signed-zeros -fno-trapping-math -fassociative-math -freciprocal-math"


def spoil(name, value, samples, column=slice(None)):
    def fault(sample, arguments):
        if sample in samples and name == "t":
            arguments["t"] = value
        elif sample in samples:
            arguments[name][..., column] = value

    return fault


@pytest.fixture(scope="module")
def rod(heated_rod, tmp_path_factory):
    """The loop for three horizons, the controller in Python and in C, and its commands without any fault."""
    saved = read_run(heated_rod)
    loop, step = saved.closed_loop().longer(3), traced(saved.controller, saved.design)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", CARELESS)
        forms = [
            Rig(each, step.memory_size) for each in (saved.controller, compiled(step, tmp_path_factory.mktemp("c")))
        ]
    return loop, forms, forms[0].paths(loop)


@needs_compiler
@pytest.mark.parametrize(
    ("name", "value", "jolt"),
    [("readings", math.nan, 0.03), ("readings", -math.inf, 0.03), ("readings", 3e38, 0.03)]
    + [(name, math.nan, 1) for name in ("set_points", "t", "memory")],
)
def test_c_and_python_bridge_one_bad_sample_alike_and_recover(rod, name, value, jolt):
    loop, forms, sound = rod
    python, c = (Rig(each.controller, each.memory_size, spoil(name, value, [8])).paths(loop) for each in forms)
    torch.testing.assert_close(c.commands, python.commands, rtol=0, atol=2e-3)
    changes = (python.commands - sound.commands).abs().mean((1, 2)) / 20
    assert changes[:8].max() == 0
    assert changes.max() < jolt
    assert changes[-5:].max() < 0.002


@needs_compiler
@pytest.mark.parametrize("sensors", [1, slice(None)], ids=["one", "all"])
def test_with_dead_sensors_the_rod_stays_near_each_set_point(rod, sensors):
    loop, (_, c), sound = rod
    paths = Rig(c.controller, c.memory_size, spoil("readings", math.nan, range(60), sensors)).paths(loop)
    levels = paths.noise.set_points[0, :, 0]
    assert levels.max() - levels.min() > 0.5
    errors, usual = (own.physical_states[30:, :, 0, 8].mean(0) - levels for own in (paths, sound))
    assert (errors - usual).abs().max() < 0.15


@needs_compiler
def test_whatever_is_passed_the_commands_keep_their_limits(rod):
    _, forms, _ = rod
    numbers = st.floats(width=32) | st.sampled_from([math.nan, 9e24, -9e24, 1.0])

    @settings(max_examples=60)
    @given(st.lists(numbers, min_size=4 + forms[0].memory_size, max_size=4 + forms[0].memory_size))
    def check(values):
        readings, t, level, memory = torch.tensor([values]).split([2, 1, 1, forms[0].memory_size], dim=1)
        for each in forms:
            commands, _ = each.controller.step(readings[None], t[0], memory, level)
            assert ((commands >= 0) & (commands <= 20)).all()

    check()


def test_outages_tell_good_stand_ins_from_bad_ones(heated_rod):
    saved = read_run(heated_rod)
    loop, good = saved.closed_loop(), saved.controller
    constant = Controller(good.get_extra_state() | {"stand_ins": {"shift": torch.zeros(2)}})
    assert cost_in_outages(loop, 0, good, good) == pytest.approx(1)
    assert cost_in_outages(loop, 0, constant, good) > 4


def test_the_integrator_rests_only_while_a_reading_that_it_reads_is_bad():
    loop = make_loop(CASES["rig, sensors, memory"], torch.float32, active=0.01)
    loop.design.integrator = torch.tensor([[1.0, 1.0], [0, 0], [0, 0], [0, 0], [0.1, 0.1], [9, 9]]).double()
    controller, readings = loop.controller(), torch.tensor([[[0.5, 0.5]], [[0.5, math.nan]], [[math.nan, 0.5]]])
    _, memory = controller.step(readings, 1.0, controller.initial_memory(3), torch.ones(2))
    assert memory[:, -1].tolist() == pytest.approx([0.6, 0.6, 0])


def test_a_bad_node_of_a_whole_field_hardly_moves_the_commands(trained):
    loop, controller = read_run(trained).closed_loop(), codesign.load(trained)
    with torch.no_grad():
        states = loop.run(loop.sample((0,), range(200))).physical_states[5]
    spoilt, zeroed = (states.index_fill(2, torch.tensor([4]), value) for value in (math.nan, 0))
    bridged, naive = ((controller(own, 0.1) - controller(states, 0.1)).mean(0).norm() for own in (spoilt, zeroed))
    assert bridged < 0.3 * naive


def test_a_bad_node_spoils_only_the_sensors_that_touch_it():
    controller = make_loop(CASES["sensors"], active=0.1).controller()
    state = torch.randn(1, 1, 17, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    unread, read = (state.index_fill(2, torch.tensor([node]), math.nan) for node in (6, 8))
    torch.testing.assert_close(controller(unread), controller(state))
    readings = (state @ controller.get_extra_state()["probes"]).index_fill(2, torch.tensor([1]), math.nan)
    torch.testing.assert_close(controller(read), controller.from_sensors(readings))


class Root(nn.Module):
    """Its commands and its memory are NaN after a negative reading."""

    memory_size = 1

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)

    def forward(self, readings, signals, memory, t):
        memory = 0.5 * memory + (readings[:, 0, :1] + 100).sqrt()
        return self.layer(torch.cat([memory, readings[:, 0, :1]], dim=1)), memory


@needs_compiler
def test_a_network_that_makes_nan_itself_is_bridged_but_not_in_training(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", CARELESS)
    model = small(actuators={"command_limits": [1, 3]}, sensors={"positions": [0.5]})
    model["policy"] = {"network": Root(), "linear_start": False, "pilot_scaling": False}
    loop = make_loop(model, torch.float32)
    controller, nothing = loop.controller(), torch.zeros(1, 0)
    for each in (controller, compiled(traced(controller, {}), tmp_path)):
        commands, memory = each.step(torch.tensor([[[-200.0]]]), 0.0, torch.ones(1, 1), nothing)
        assert ((commands >= 1) & (commands <= 3)).all()
        assert each.step(torch.zeros(1, 1, 1), 0.02, memory, nothing)[1].item() == pytest.approx(10)
    assert loop.agent().feedback(torch.tensor([[-200.0]]), None, nothing, torch.ones(1, 1), 0)[0].isnan().all()


def test_export_warns_of_an_older_run_and_resuming_it_measures_its_stand_ins(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    run = shutil.copytree(ROOT / "tests/runs/format_6/sensors", Path("run"))
    with pytest.warns(codesign.CodesignWarning) as caught:
        codesign.export(run, "out")
    assert any("fit --ckpt_path" in str(each.message) for each in caught)
    assert codesign.load(codesign.fit({"ckpt_path": run})).get_extra_state()["stand_ins"]["matrix"].any()


def test_a_run_without_measured_stand_ins_takes_the_usual_readings_at_their_level():
    loop = make_loop(CASES["memory, sensors on a slope"], active=0.1)
    controller = Controller(loop.controller().get_extra_state() | {"stand_ins": None})
    usual, memory = loop.design.network.input_shift.view(1, 1, 2), controller.initial_memory()
    assert (usual > 290).all()
    torch.testing.assert_close(controller.step(usual * math.nan, 0.1, memory), controller.step(usual, 0.1, memory))
