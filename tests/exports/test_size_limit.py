import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import codesign
from codesign.cli.main import main
from codesign.control.policies.ramps import best_knots
from codesign.exports.c_check import CompiledController, object_size
from codesign.exports.c_source import written
from codesign.exports.compact_gains import Shifts, Table
from codesign.exports.fixed_point import as_integers, rounded
from codesign.exports.pruning import LINEAR, NO_NETWORK, best_units
from codesign.exports.reduction import Reducer
from codesign.exports.size_limit import estimated_size
from codesign.exports.usage import usage_of
from codesign.rollouts.pilot import run_pilot
from codesign.runs.checkpoint import read_run
from tests.cases import CASES
from tests.exports.helpers import STRICT, Rig, compiled, needs_compiler
from tests.exports.test_c_and_state_space import busy_loop
from tests.helpers import equation, make_loop, quick_only, small

pytestmark = pytest.mark.filterwarnings("ignore:the ONNX")


@pytest.fixture
def without_onnx(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)


@needs_compiler
@pytest.mark.usefixtures("without_onnx")
def test_the_export_fits_and_its_c_costs_what_it_reports(heated_rod, capsys):
    main(["export", str(heated_rod), "--out", "out", "--max-kib", "16"])
    record, loop = json.loads(Path("out/design.json").read_text()), read_run(heated_rod).closed_loop()
    report, trained = record["size_limit"], codesign.load(heated_rod)
    subprocess.run(["cc", "-std=c99", "-O2", *STRICT, "-c", "out/controller.c"], check=True)
    assert 1024 * report["kib"] - 100 < Path("controller.o").stat().st_size <= 16 * 1024 < 1024 * report["trained_kib"]
    assert "objective" not in record
    assert "which costs" in capsys.readouterr().out
    assert "It is reduced from" in Path("out/controller.h").read_text()
    assert len(loadmat("out/state_space.mat")["controller"][0, 0]["A"]) == record["memory_size"]

    forms = (
        Rig(CompiledController(Path("out"), 2), record["memory_size"]),
        Rig(trained, trained.initial_memory().numel()),
    )
    reduced, whole = (each.paths(loop, 100).terms().costs.sum().item() for each in forms)
    assert reduced / whole - 1 == pytest.approx(report["excess"], abs=0.003)
    assert report["excess"] < 0.01


@pytest.mark.slow
@needs_compiler
def test_onnx_and_load_give_the_same_reduced_controller_as_c(heated_rod):
    onnxruntime = pytest.importorskip("onnxruntime")
    codesign.export(heated_rod, "out", name="oven", max_kib=12)
    python, session = codesign.load(heated_rod, max_kib=12), onnxruntime.InferenceSession("out/oven_step.onnx")
    memory = torch.full_like(python.initial_memory(), 0.1)
    inputs = {"readings": torch.ones(1, 1, 2), "time": torch.zeros(1), "memory": memory, "set_points": torch.ones(1, 1)}
    from_onnx = session.run(None, {name: values.numpy() for name, values in inputs.items()})
    for found in (from_onnx, CompiledController(Path("out"), 2, "oven").step(*inputs.values())):
        for own, expected in zip(found, python.step(*inputs.values()), strict=True):
            np.testing.assert_allclose(own, expected, rtol=1e-4, atol=1e-4)
    assert memory.numel() < codesign.load(heated_rod).initial_memory().numel()


@pytest.mark.usefixtures("without_onnx")
def test_what_fits_is_left_alone_and_what_cannot_is_refused_with_the_least_size(trained, refused, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    least = re.search(r"smaller than ([\d.]+) KiB", refused("export", trained, "--out", "out", "--max-kib", 1))[1]
    assert 1 < float(least) < 8
    assert not Path("out").exists()
    with pytest.warns(codesign.CodesignWarning, match="not checked"):
        plain, limited = (codesign.export(trained, out, max_kib=size) for out, size in (("a", None), ("b", 500)))
    assert plain[0].read_text() == limited[0].read_text()
    record = json.loads(limited[-1].read_text())
    assert "objective" in record
    assert not record["size_limit"]["is_compiled"]


@pytest.mark.parametrize("size", ["0", "-3", "nan", "inf", "big"])
def test_a_size_that_is_none_is_refused(refused, size):
    assert re.search("max.kib", refused("export", "no-run", "--out", "out", "--max-kib", size))


@needs_compiler
def test_a_reduction_that_gives_up_stability_is_searched_again_among_the_stable_ones(heated_rod, monkeypatch):
    def has_hidden_units(controller):
        return len(controller.get_extra_state()["weights"]) > 1

    def findings(loop, seed, controller):
        return SimpleNamespace(instability=controller is not None and not has_hidden_units(controller))

    assert not has_hidden_units(codesign.load(heated_rod, max_kib=8))
    monkeypatch.setattr("codesign.exports.size_limit.findings_of", findings)
    assert has_hidden_units(codesign.load(heated_rod, max_kib=8))


def with_own_network():
    network = {"class_path": "GRUNetwork", "init_args": {"size": 4, "hidden": [24, 16]}}
    loop = make_loop(small(policy={"network": network}, sensors={"count": 2, "noise": 0.1}), torch.float32)
    run_pilot(loop, 0)
    with torch.no_grad():
        loop.design.network.module.layers[-1].weight.normal_(0, 0.3, generator=torch.Generator().manual_seed(0))
    return loop


KINDS = [
    "own network",
    "rig",
    "rig, sensors, memory",
    "memory, sensors on a slope",
    "linear policy",
    "complex",
    "memory",
]


@needs_compiler
@pytest.mark.parametrize("kind", quick_only(KINDS, "own network", "memory, sensors on a slope"))
def test_c_and_python_agree_in_closed_loop_however_far_a_controller_is_reduced(kind, tmp_path):
    loop = with_own_network() if kind == "own network" else busy_loop(CASES[kind])
    controller, long = loop.controller(), loop.longer(2)
    reducer = Reducer(loop, controller, loop.design.snapshot(), usage_of(loop, 0), usage_of(loop, 0, 0.1))
    plans = [
        {part: sizes[int(share * (len(sizes) - 1))] for part, sizes in reducer.choices.items()} for share in (0, 0.5, 1)
    ]
    plans += [plans[1] | {"units": LINEAR}] if NO_NETWORK in reducer.choices["units"] else []
    trained, sizes = Rig(controller, controller.initial_memory().numel()).paths(long).commands, []
    for plan, tolerance in zip(plans, [1e-3, 0.5, 2, 2], strict=False):
        python, step, _ = reducer(plan)
        expected, found = (
            Rig(each, step.memory_size).paths(long).commands for each in (python, compiled(step, tmp_path))
        )
        torch.testing.assert_close(found, expected, rtol=0, atol=3e-4 * trained.abs().max())
        assert (found - trained)[:10].norm() < tolerance * trained[:10].norm()
        sizes.append(object_size(written(step), "controller"))
        assert sizes[-1] <= estimated_size(step)
    assert sizes[2] < sizes[0]


def test_what_a_dropped_network_gave_past_the_horizon_stays_in_the_feedforward():
    loop = busy_loop(small(problem={"noise": 0, "equation": equation("Heat", diffusivity=0.05)}))
    controller, long = loop.controller(), loop.longer(8)
    trained, errors = Rig(controller, 0).paths(long, 1).commands[-1], []
    for longer in (None, usage_of(long, 0)):
        reducer = Reducer(loop, controller, {}, usage_of(loop, 0), None, longer)
        reduced = reducer({part: sizes[0] for part, sizes in reducer.choices.items()} | {"units": NO_NETWORK})
        errors.append((Rig(reduced.controller, 0).paths(long, 1).commands[-1] - trained).norm())
    assert errors[1] < 0.2 * errors[0]


def test_knots_find_the_corners_of_a_broken_line_and_tables_follow_it():
    line = torch.from_numpy(np.interp(np.arange(40), [0, 7, 20, 31, 39], [1, -2, 0.5, 3, 3]))
    knots = best_knots(line[:, None], 20, most=16)
    assert sorted(knots) == [0, 7, 20, 31]  # past the last knot it stays level
    matrices = line[:, None, None] * torch.arange(12.0).view(4, 3) + torch.eye(4, 3)
    torch.testing.assert_close(Table(matrices, knots).whole(), matrices, rtol=0, atol=1e-4)
    torch.testing.assert_close(Shifts(matrices[:, 1], knots).whole(), matrices[:, 1], rtol=0, atol=1e-4)


def test_the_units_kept_are_those_that_matter_and_do_not_repeat_each_other():
    first, second, third = torch.randn(3, 500, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    activations = torch.stack([first, 0 * first, 2 * first, 100 * second, third], dim=1)
    kept = best_units(activations, torch.tensor([[5.0], [9], [5], [1e-4], [1]]).double(), 2).tolist()
    assert kept in ([0, 4], [2, 4])


@settings(max_examples=40)
@given(st.integers(0, 999), st.sampled_from([8, 16]), st.integers(2, 20), st.floats(0, 12))
def test_rounded_weights_are_close_and_are_stored_exactly_as_integers(seed, bits, columns, decades):
    generator = torch.Generator().manual_seed(seed)
    matrix = torch.randn(9, columns, generator=generator) * torch.logspace(-decades, decades, 9)[:, None]
    coarse = rounded(matrix, bits)
    assert (coarse - matrix).abs().max() <= matrix.abs().max() / (2 ** (bits - 1) - 1)
    integers, units = as_integers(coarse.numpy())
    assert 8 * integers.itemsize <= bits
    assert np.array_equal(integers * units[:, None], coarse.numpy())
    assert as_integers(matrix.numpy()) is None
