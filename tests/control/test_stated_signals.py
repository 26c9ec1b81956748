"""Signals as users state them: their draws, what is refused, and their way from a fit to the exports."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import periodogram

import codesign
from codesign import InputError
from codesign.config.files import merge, read_config
from codesign.evaluation.long_run import HORIZONS, long_run
from codesign.evaluation.refinement import Refinement, Resolution
from codesign.evaluation.robustness import robustness
from codesign.rollouts.growth import free_growth
from codesign.rollouts.measure import measure
from codesign.rollouts.varied_signals import delayed, scaled, without_loads
from codesign.rollouts.workload import FRUGAL
from codesign.runs.checkpoint import read_run
from tests.helpers import brief, equation, make_loop, small
from tests.spde.parametric_cases import RAD, Leak, own

BAND = {"noise": 2.0, "band": [5, 12]}
LANDING = {"value": "(uniform(0, 1) < 0.7) * (t > uniform(0.05, 0.15))"}


def loaded(signals, system=None, **problem):
    system = system or equation(RAD, reaction=" + ".join(signals))
    return small(problem={"equation": system, "signals": signals} | problem)


def values_of(signal, count=1, **problem):
    return make_loop(loaded({"s": signal}, **problem)).sample((0,), range(count)).signals[..., 0].numpy()


def test_noise_has_its_size_and_a_flat_spectrum_within_its_band():
    values = values_of(BAND, 400, horizon=5.0)
    assert values.std() == pytest.approx(2.0, rel=0.02)
    assert np.mean(values**4) == pytest.approx(3 * 2.0**4, rel=0.08)
    frequencies, densities = periodogram(values, 50, "hann", detrend=False, axis=0)
    densities = densities.mean(1) / (2.0**2 / 7)
    np.testing.assert_allclose(densities[(frequencies > 5.5) & (frequencies < 11.5)], 1, atol=0.2)
    assert densities[(frequencies < 4.5) | (frequencies > 12.5)].max() < 1e-3


def test_a_band_narrower_than_the_horizon_resolves_is_a_tone_at_its_centre():
    values = values_of({"noise": 1.0, "band": [9.9, 10.1]}, 1000)
    np.testing.assert_allclose((values * values[0]).mean(1), np.cos(2 * np.pi * 10 * 0.02 * np.arange(10)), atol=0.1)


def test_a_table_is_linear_between_rows_jumps_at_a_repeated_time_and_is_held_past_its_ends():
    Path("recipe.csv").write_text("time_s,value\n0.04,1\n0.08,3\n0.14,3\n0.14,-1\n")
    np.testing.assert_allclose(values_of({"file": "recipe.csv"})[:, 0], [1, 1, 1, 2, 3, 3, 3, -1, -1, -1])


@pytest.mark.parametrize("noise", [None, 0])
def test_each_rollout_draws_its_signals_whatever_its_batch(noise):
    loop = make_loop(loaded({"shake": BAND, "part": LANDING | {"measured": True}}, noise=noise))
    whole, some = (loop.sample((0,), rollouts, antithetic=True) for rollouts in (range(12), range(5, 9)))
    torch.testing.assert_close(some.signals, whole.signals[:, 5:9], rtol=0, atol=1e-12)
    torch.testing.assert_close(whole.disturbances[:, 1::2], whole.disturbances[:, ::2] * (-1 if noise == 0 else 1))
    assert not torch.allclose(whole.disturbances[:, 0], whole.disturbances[:, 2])


def test_set_points_are_measured_signals_and_only_those_reach_the_controller():
    def loop_with(**problem):
        return make_loop(small(problem=problem | {"cost": {"targets": [{"value": "level"}]}}), active=0.1)

    spellings = [
        loop_with(set_points={"level": "uniform(1, 2)"}),
        loop_with(signals={"level": {"value": "uniform(1, 2)", "measured": True}}),
    ]
    first, second = (loop.run(loop.sample((0,), range(4))).terms().objective for loop in spellings)
    assert torch.equal(first, second)
    hidden = loop_with(signals={"level": {"value": "uniform(1, 2)"}})
    noise = hidden.sample((0,), range(4))
    paths, moved = hidden.run(noise), hidden.run(noise.with_signals(noise.signals + 1))
    assert hidden.controller().set_point_names == []
    assert torch.equal(paths.commands, moved.commands)
    assert not torch.equal(paths.state_costs(), moved.state_costs())


def test_a_finer_step_meets_the_same_signals_and_a_long_run_new_ones():
    loop = make_loop(loaded({"shake": BAND, "ramp": {"value": "uniform(1, 2) * t"}}))
    coarse, fine = Refinement(Resolution(loop), Resolution(loop, 1, 2)).noise((0,), range(3))
    torch.testing.assert_close(fine.signals[::2], coarse.signals)
    torch.testing.assert_close(fine.signals[1, :, 1], coarse.signals[1, :, 1] / 2)
    long = loop.longer(HORIZONS).sample((0,), range(200)).signals[..., 0]
    assert long[-10:].std() == pytest.approx(2.0, rel=0.1)
    assert max(abs((long[0] * long[lag]).mean()) for lag in range(20, 100)) < 0.4 * 4


def test_a_signal_goes_on_in_a_long_run_that_repeats_its_noise(monkeypatch):
    model = loaded({"ramp": {"value": "t"}, "shake": BAND | {"noise": 1e-9}}, noise=0)
    usual = long_run(make_loop(model), 0, 2)
    monkeypatch.setattr("codesign.evaluation.long_run.budget_of", lambda _: FRUGAL)
    torch.testing.assert_close(long_run(make_loop(model), 0, 2).costs, usual.costs)
    assert not torch.allclose(usual.costs[-1], usual.costs[-2], rtol=1e-3)


def test_loads_are_switched_off_scaled_and_delayed_about_their_rest():
    model = loaded({"part": LANDING, "air": {"value": "20 + sin(30 * t)"}}, set_points={"level": "uniform(1, 2)"})
    loop = make_loop(merge(model, {"problem": {"cost": {"targets": [{"value": "-level"}]}}}))
    task, noise = loop.task, loop.sample((0,), range(4))
    off = without_loads(task, noise, first_step=3)
    assert torch.equal(off.set_points, noise.set_points) and torch.equal(off.signals[:3], noise.signals[:3])
    assert off.disturbances[3:].flatten(0, 1).unique(dim=0).tolist() == [[0, 20]]
    torch.testing.assert_close(scaled(task, noise, "air", 2).signals[..., 2], 2 * noise.signals[..., 2] - 20)
    assert torch.equal(delayed(task, noise, "air", 2).signals[2:, :, 2], noise.signals[:-2, :, 2])
    changes = {case["case"]: case["change"] for case in robustness(loop, 0, 8)["cases"]}
    assert {"part absent", "part late by 0.02", "air held at 20", "air 30% weaker"} < set(changes)
    assert changes["part absent"] < changes["part 30% weaker"] < 0 < changes["part 30% stronger"]


def test_a_load_that_seldom_comes_is_no_blow_up():
    problem = {"noise": 1e-6, "cost": {"targets": [{"value": 0}]}}
    loop = make_loop(loaded({"part": {"value": "100 * (uniform(0, 1) < 0.2)"}}, **problem))
    assert not free_growth(loop, 0).runs_away
    assert measure(loop, loop.run_uncontrolled, (0,), 50).blown_up == 0


ONE = {"value": "sin(t)"}
REFUSED = [
    ("signals.s: needs exactly one", loaded({"s": BAND | ONE})),
    ("signals.s: must be a mapping", loaded({"s": "sin(t)"})),
    ("signals.s.mesured: .*measured", loaded({"s": ONE | {"mesured": True}})),
    ("signals.s.band: must be the lowest", loaded({"s": {"noise": 1}})),
    ("signals.s.band: reaches 30.*Lower dt", loaded({"s": {"noise": 1, "band": [1, 30]}})),
    ("signals.s.file: cannot read", loaded({"s": {"file": "missing.csv"}})),
    ("signals.s.file: its time goes back from 2 to 1", loaded({"s": {"file": {"times": [2, 1], "values": [0, 0]}}})),
    ("signals.s: the name 'x' is unknown", loaded({"s": {"value": "x"}})),
    ("signals.s: is used by no", loaded({"s": ONE}, equation("Heat"))),
    ("signals.u: is a field", loaded({"u": ONE})),
    ("signals.s: is a set point already", loaded({"s": ONE}, set_points={"s": 1})),
    ("signals.s: cannot stand in a target's weight", loaded({"s": ONE}, cost={"targets": [{"weight": "s"}]})),
    ("initial: .*cannot use the signal 's'", loaded({"s": ONE}, equation(RAD, initial="s"))),
    ("stiffness: .*cannot use the signal 's'", loaded({"s": ONE}, equation("Beam", stiffness="2 + s"))),
    ("diffusivity: must be a number.*'s'", loaded({"s": ONE}, equation("Heat", diffusivity="s"))),
    (
        "boundary: may use the signal 's' only",
        loaded({"s": ONE}, equation(RAD, initial="1j", boundary={"neumann": "s"})),
    ),
    ("signals.s: a SoftArm takes no signals", loaded({"s": ONE}, equation("SoftArm", mass="2 + s"))),
    ("rate: must be a number.*'s'", loaded({"s": ONE}, own(Leak, rate="s"))),
    ("value: is a table over time", small(problem={"cost": {"targets": [{"value": {"times": [0], "values": [1]}}]}})),
]


@pytest.mark.parametrize(("message", "model"), REFUSED)
def test_what_cannot_work_is_refused_by_name(message, model):
    with pytest.raises(InputError, match=message):
        make_loop(model)


def test_a_run_carries_its_table_and_tells_every_controller_the_measured_signals():
    Path("recipe.csv").write_text("time_s,temperature_C\n0,0\n0.1,1\n")
    signals = {"part": LANDING, "recipe": {"file": "recipe.csv", "measured": True}, "inlet": BAND | {"measured": True}}
    system = equation(RAD, reaction="-5 * part", boundary={"dirichlet": "inlet / 9"})
    model = loaded(signals, system, cost={"targets": [{"value": "recipe"}]})
    model = merge(model, {"optimizer": {"race": 0.0}, "actuators": {"search": False}, "policy": {"hidden": [4]}})
    run = Path(shutil.move(codesign.fit(brief(2, model)), "elsewhere"))
    Path("recipe.csv").unlink()
    stored = read_run(run).closed_loop().sample((0,), range(1)).set_points[:, 0, 0]
    torch.testing.assert_close(stored, (torch.arange(10) / 5).clamp(max=1))
    again = make_loop(read_config(str(run / "config.yaml"))["model"], torch.float32).sample((0,), range(1))
    assert torch.equal(again.set_points[:, 0, 0], stored)

    controller, change = codesign.load(run), {"model.problem.signals.part": BAND}
    assert controller.set_point_names == ["recipe", "inlet"]
    result = codesign.evaluate(run, change, controller=controller, rollouts=16, refine=True)
    assert result["controller"]["objective"] == pytest.approx(result["objective"], rel=1e-4)
    assert result.get("optimum_at_positions") is None
    assert not json.loads((run / "design.json").read_text())["start"]["is_optimal"]
    with pytest.raises(InputError, match="is told recipe, inlet, and takes no other"):
        codesign.evaluate(run, {"model.problem.signals.part.measured": True})


@pytest.mark.slow
def test_signals_survive_a_resume_and_reach_the_exports_and_the_report():
    model = loaded({"part": LANDING, "inlet": BAND | {"measured": True}})
    model = merge(model, {"optimizer": {"race": 0.0}, "sensors": {"count": 2, "noise": 0.1}, "policy": {"memory": 6}})
    run = codesign.fit(brief(4, model))
    codesign.fit(brief(6, model) | {"ckpt_path": str(run)})
    with pytest.raises(InputError, match="signals"):
        codesign.fit(brief(8, merge(model, {"problem": {"signals": {"part": BAND}}})) | {"ckpt_path": str(run)})
    codesign.export(run, "exported")  # which holds the C and the ONNX models to the controller
    assert json.loads(Path("exported/design.json").read_text())["set_points"] == ["inlet"]
    assert "inlet" in Path("exported/controller.h").read_text()
    assert (codesign.report(run, out="report", rollouts=16).parent / "figures/signals.png").exists()


def test_an_episode_shows_the_measured_signals_and_meets_all():
    model = loaded({"part": LANDING, "inlet": BAND | {"measured": True}})
    env = codesign.make_env({"model": model, "model.actuators.command_limits": [-1, 1]}, [0.25, 0.75])
    observation, _ = env.reset(seed=1)
    inner = env.unwrapped
    assert len(observation) == 17 + 1 + 1 and observation[17] == pytest.approx(inner.noise.set_points[0, 0, 0].item())
    rewards = [env.step(np.zeros(2))[1] for _ in range(10)]
    assert -sum(rewards) == pytest.approx(inner.loop.run_uncontrolled(inner.noise).state_costs().sum().item(), rel=1e-5)
