"""The C kernels against the PyTorch reference."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from codesign.backends.native import compiler, library
from codesign.cli.main import main
from codesign.control.losses import Loss
from codesign.rollouts.weighting import weigh
from tests.cases import CASES
from tests.helpers import PLANE, equation, make_loop, shipped, small, start_without_race

OVERLAPPING = [{"region": [0.1, 0.6], "value": "sin(x + 5 * t)"}, {"region": [0.4, 0.9], "value": 2.0}]
MODELS = CASES | {
    "odd sizes": small(problem={"grid": {"points": 83}}, policy={"hidden": [5, 70, 33], "resolution": 83}),
    "overlapping targets": small(problem={"cost": {"targets": OVERLAPPING}}),
    "paper beam": shipped("beam", actuators={"count": 3}),
    "paper nagumo": shipped("nagumo"),
    "long rod": small(problem={"grid": {"points": 300}, "equation": equation("Heat", boundary="neumann")}),
    "2d factored": small(
        problem=PLANE | {"grid": {"length": [1.0, 1.5], "points": [19, 12]}}, actuators={"width": 0.2}
    ),
    "3d modes": small(problem=PLANE | {"grid": {"length": [1.0] * 3, "points": [7, 5, 6]}}, actuators={"width": 0.2}),
    "moving boundary": small(problem={"equation": equation("Burgers", boundary={"dirichlet": "sin(9 * t)"})}),
}
STEPPED_IN_PYTORCH = ("mesh, white, varying diffusivity",)
LINEAR_START = (
    "heat",
    "linear policy",
    "first of two fields",
    "offset, weighted",
    "sensors",
    "learned sensors",
    "stiff",
)
LINEAR_START += ("memory, delayed sensors", "2d white")
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


def outcome(loop, noise):
    paths = loop.run(noise)
    terms = paths.terms()
    loss = ((terms.noise_term + terms.control_effort) * torch.linspace(-1, 1, terms.noise_term.shape[1])).sum()
    return paths, [paths.states, *terms, *torch.autograd.grad(loss, list(loop.design.parameters()))]


@pytest.mark.parametrize(("dtype", "rollouts", "tolerance"), [(torch.float32, 107, 1e-3), (torch.float64, 3, 1e-10)])
@pytest.mark.parametrize("case", MODELS)
def test_states_terms_and_gradients_agree(case, dtype, rollouts, tolerance, monkeypatch):
    loop = make_loop(MODELS[case], dtype, active=0.02)
    loop.run(loop.sample((1,), range(1)))  # so that the kernel is traced for another design than the one it runs
    if case in LINEAR_START and dtype == torch.float32:
        start_without_race(loop)
        assert loop.design.linear.matrices.any()
    with torch.no_grad():
        for parameter in loop.design.parameters():
            parameter.mul_(0.99).add_(1e-3)
    noise = loop.sample((0,), range(rollouts))
    paths, fast = outcome(loop, noise)
    assert (paths.state_cost is None) == (case in STEPPED_IN_PYTORCH)
    monkeypatch.setenv("SPDE_CODESIGN_NATIVE", "0")
    references = outcome(loop, noise)[1]
    for ours, reference in zip(fast, references, strict=True):
        assert (ours - reference).norm() <= tolerance * reference.norm()


def test_the_kernels_do_not_depend_on_the_threads():
    loop, threads, results = make_loop(small(), torch.float32, active=0.02), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(outcome(loop, loop.sample((0,), range(107)))[1])
    finally:
        torch.set_num_threads(threads)
    assert all(map(torch.equal, *results))


def forget_the_library(monkeypatch):
    for module, cached in ((compiler, "load"), (library, "_library"), (library, "_warn_once")):
        monkeypatch.setattr(module, cached, functools.cache(getattr(module, cached).__wrapped__))


@pytest.mark.slow
@pytest.mark.parametrize("width", [16, 32, 64])
def test_the_vectors_of_other_processors_give_the_same(width, monkeypatch):
    def results():
        loop = make_loop(MODELS["memory, delayed sensors"], torch.float32, active=0.02)
        exact = make_loop(MODELS["odd sizes"], active=0.02)
        return [*outcome(loop, loop.sample((0,), range(71)))[1], *outcome(exact, exact.sample((0,), range(19)))[1]]

    references = results()
    monkeypatch.setenv("CC", f"cc -DBYTES={width}")
    forget_the_library(monkeypatch)
    assert compiler.load().slot_bytes() == (64 if width == 64 else 2 * width)
    for ours, reference in zip(results(), references, strict=True):
        assert (ours - reference).norm() <= 1e-3 * reference.norm()


def test_a_cache_that_cannot_be_written_is_done_without(monkeypatch):
    Path("a file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("a file").resolve()))
    assert compiler.load.__wrapped__().slot_bytes() == compiler.load().slot_bytes()


def test_without_a_compiler_pytorch_takes_over(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    forget_the_library(monkeypatch)
    loop = make_loop(small(), torch.float32, active=0.02)
    paths = loop.run(loop.sample((0,), range(4)))
    assert paths.state_cost is None
    assert weigh(paths.terms(), Loss(), 10.0).loss(paths.terms()).isfinite()


def test_falling_back_is_said_once_and_a_resumed_run_is_told_of_other_noise(fit, monkeypatch, capsys):
    run = fit(steps=40)
    assert "warning" not in capsys.readouterr().err
    monkeypatch.setenv("CC", "no-such-compiler")
    forget_the_library(monkeypatch)
    for updates in ("45", "50"):
        main(["fit", "--ckpt_path", str(run), "--trainer.max_steps", updates])
    said = capsys.readouterr().err
    assert said.count("warning: the C kernels did not compile with 'no-such-compiler'") == 1
    assert said.count("drew its noise with the C kernels and goes on with PyTorch on cpu. The noise will differ") == 1


@pytest.mark.slow
def test_wide_states_and_layers_do_not_overrun_a_small_thread_stack():
    script = """
import torch
from tests.helpers import make_loop, small
torch.set_num_threads(2)
loop = make_loop(small(problem={"grid": {"points": 1500}, "horizon": 0.02}, policy={"hidden": [2000]}), torch.float32)
loop.run(loop.sample((0,), range(96))).terms().noise_term.sum().backward()
"""
    environment = os.environ | {"OMP_STACKSIZE": "256K"}
    assert (
        subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], env=environment).returncode == 0
    )
