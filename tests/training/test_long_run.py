"""Control for the long run, and starts from a burn-in or from snapshots."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import linalg

import codesign
from codesign import CodesignWarning, Cost, Grid, InputError, Problem, Target
from codesign.config.files import merge, normalised
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.control.task import Task
from codesign.rollouts.loop import ClosedLoop
from codesign.runs.record import read_record
from codesign.spde import Heat, ReactionAdvectionDiffusion
from codesign.training.carry import Carry

POINTS, DT, DIFFUSIVITY, GROWTH, WEIGHT = 8, 0.05, 0.05, 0.5, 20.0
RING = {
    "problem": {
        "equation": {
            "class_path": "ReactionAdvectionDiffusion",
            "init_args": {
                "diffusivity": DIFFUSIVITY,
                "reaction": f"{GROWTH} * u",
                "boundary": "periodic",
                "initial": 5,
            },
        },
        "grid": {"points": POINTS},
        "horizon": 2.0,
        "dt": DT,
        "rho": 1.0,
        "cost": {"targets": [{"value": 0}], "weight": WEIGHT, "long_run": True},
    },
    "actuators": {"count": 1, "positions": [0.25], "learn_positions": False, "width": 0.15},
}
NONLINEAR = {
    "problem": {"equation": {"init_args": {"reaction": "u - u^3"}}, "horizon": 0.5},
    "policy": {"linear_start": False},
}


def fitted(folder, *changes, steps=None, **others):
    model = RING
    for change in changes:
        model = merge(model, change)
    trainer = {"default_root_dir": str(folder), "enable_progress_bar": False} | ({"max_steps": steps} if steps else {})
    config = {"model": merge(model, {"optimizer": {"keep_stable": False}}), "trainer": trainer}
    codesign.fit(merge(config | {"data": {"test_rollouts": 400, "rollouts": 16}}, others))
    return max(folder.glob("lightning_logs/version_*"))


def stationary_rates():
    """Return the ring's least costs per unit of time, seeing all and with one noisy sensor, by SciPy."""
    identity, dx = np.eye(POINTS), 1 / POINTS
    laplacian = (np.roll(identity, 1, 0) + np.roll(identity, -1, 0) - 2 * identity) / dx**2
    implicit = np.linalg.inv(identity - DT * DIFFUSIVITY * laplacian)
    footprint = np.exp(-0.5 * (((np.arange(POINTS) * dx + 0.25) % 1 - 0.5) / 0.15) ** 2)[:, None]
    a, b, noise = implicit * (1 + DT * GROWTH), DT * implicit @ footprint, DT / dx * implicit @ implicit.T
    q, r = WEIGHT * DT * dx * identity, DT * dx / 2 * footprint.T @ footprint
    to_go = linalg.solve_discrete_are(a, b, q, r)
    gain = np.linalg.solve(r + b.T @ to_go @ b, b.T @ to_go @ a)
    c = identity[4:5]
    prior = linalg.solve_discrete_are(a.T, c.T, noise, 0.25)
    error = prior - prior @ c.T @ c @ prior / (c @ prior @ c.T + 0.25)
    seeing_all = np.trace(to_go @ noise)
    return seeing_all / DT, (seeing_all + np.trace(gain.T @ (r + b.T @ to_go @ b) @ gain @ error)) / DT


@pytest.mark.parametrize("has_sensor", [False, True])
def test_a_linear_problem_gets_the_stationary_optimum_whatever_its_start(tmp_path, has_sensor):
    sensing = {"sensors": {"positions": [0.5], "noise": 0.5}, "policy": {"memory": True}} if has_sensor else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has not settled")
        record = read_record(fitted(tmp_path, sensing, {"problem": {"horizon": 4.0}}))
    assert record["objective"] == pytest.approx(stationary_rates()[has_sensor], abs=3 * record["objective_stderr"])
    assert record["objective_stderr"] < 0.03 * record["objective"]
    assert abs(record["policy_gap"]) < 0.005 and not record["uses_time"]


@pytest.mark.parametrize("has_sensor", [False, True])
def test_the_stationary_optimum_holds_a_target_without_the_easing_off_of_a_short_horizon(tmp_path, has_sensor):
    sensing = {"sensors": {"positions": [0.5], "noise": 1e-3}, "policy": {"memory": True}} if has_sensor else {}
    even = {"actuators": {"footprint": "indicator", "width": 1.0}}
    held = {"horizon": 0.5, "rho": 1e6, "equation": {"init_args": {"initial": 2}}, "cost": {"targets": [{"value": 2}]}}
    record = read_record(fitted(tmp_path, sensing, even, {"problem": held}))
    least = 4 / (1 / WEIGHT + 2 / GROWTH**2)  # of  WEIGHT (u - 2)² + (GROWTH u)² / 2
    assert record["objective"] == pytest.approx(least, rel=0.01)


def test_training_in_short_windows_learns_the_stationary_optimum(tmp_path):
    changes = {"problem": {"horizon": 1.5}, "policy": {"linear_start": False, "hidden": [16]}}
    assert abs(read_record(fitted(tmp_path, changes, steps=500))["policy_gap"]) < 0.03


def test_a_cost_that_belongs_to_the_grid_is_per_unit_of_time_on_a_finer_one_too(tmp_path):
    run = fitted(tmp_path, {"problem": {"cost": {"kappa": 0.1}}})
    assert abs(codesign.evaluate(run, rollouts=16, search=False, refine=True)["refined"]["change"]) < 0.2


def test_a_horizon_too_short_to_settle_in_gets_a_warning(tmp_path):
    with pytest.warns(CodesignWarning, match="has not settled after 4 horizons"):
        fitted(tmp_path, {"problem": {"horizon": 0.1, "equation": {"init_args": {"initial": 50}}}})


def test_a_resumed_run_carries_its_rollouts_on_exactly(tmp_path):
    steady = {"optimizer": {"cosine_decay": False}, "loss": {"min_ess": 0, "gradient": "pathwise"}}
    drawn = {
        "problem": {"parameters": {"k": "uniform(0.5, 1)"}, "equation": {"init_args": {"reaction": "k * u - u^3"}}}
    }
    whole = fitted(tmp_path / "whole", NONLINEAR, steady, drawn, steps=12)
    broken = fitted(tmp_path / "broken", NONLINEAR, steady, drawn, steps=5, data={"chunk_size": 16})
    codesign.fit({"ckpt_path": str(broken), "trainer": {"max_steps": 12}})
    first, second = (torch.load(run / "checkpoints" / "last.ckpt") for run in (whole, broken))
    assert first["codesign"]["carried"][0].abs().mean() < 2  # they are far from their start of 5
    for key, own in first["state_dict"].items():
        assert torch.equal(own, second["state_dict"][key]), key


@pytest.mark.parametrize("model_error", [0, 0.2])
def test_noise_in_a_band_runs_on_from_horizon_to_horizon_without_a_jump(model_error):
    problem = {"signals": {"load": {"noise": 1.0, "band": [0.1, 0.45]}}, "model_error": model_error}
    problem["equation"] = {"init_args": {"reaction": "load - u"}}
    settings = build(ModelSettings, normalised({"model": merge(RING, {"problem": problem})})["model"])
    loop, rollouts = ClosedLoop(settings.task(), settings.design(seed=0)), range(32)
    noise = loop.sample((0,), rollouts)
    measured = [noise.past.noise_in(number, noise).disturbances for number in range(6)]
    samples = [Carry().sample(loop, (0,), rollouts, False, 0, update) for update in range(6)]
    trained = [own.disturbances[:, [0, 1, 16, 17]] for own in samples]
    for horizons in (measured, trained):
        signal = torch.cat(horizons)
        assert signal.diff(n=2, dim=0).abs().max() < 4 * (2 * math.pi * 0.45 * DT) ** 2
        assert (horizons[0] - horizons[1]).std() > 0.3


def first_states(count=2000, equation=None, points=16, **settings):
    problem = Problem(
        equation or Heat(diffusivity=0.1, initial="sin(pi * x)"), Cost([Target()]), Grid(points=points), **settings
    )
    draws = torch.randn(count, 16, generator=torch.Generator().manual_seed(0))
    return Task(problem).simulator.reset(draws)


def test_a_burn_in_gives_the_states_of_that_time_and_of_the_next_horizon():
    peaks = first_states(points=65, burn_in=1.0, horizon=0.4, dt=0.002, noise=0)[:, 0, 32].unique()
    assert peaks.tolist() == pytest.approx([math.exp(-0.1 * math.pi**2 * t) for t in (1.3, 1.2, 1.1, 1)], rel=3e-3)


def test_a_burn_in_with_noise_reaches_the_stationary_variance():
    states = first_states(points=33, burn_in=4.0, dt=0.01, rho=10.0)
    assert states[:, 0, 16].var().item() == pytest.approx(0.25 / (2 * 0.1 * 10), rel=0.2)


def test_a_signal_of_noise_goes_on_in_a_burn_in_while_others_are_held():
    signals = {"gust": {"noise": 2.0, "band": [0.5, 1.5]}, "ramp": {"value": "3 + t"}}
    follower = ReactionAdvectionDiffusion(reaction="100 * (gust + ramp - u)", boundary="neumann")
    states = first_states(equation=follower, points=4, signals=signals, burn_in=0.3, noise=0)[:, 0, 0]
    assert [states.mean().item(), states.std().item()] == pytest.approx([3, 2], rel=0.1)


def test_snapshots_are_interpolated_and_each_is_drawn_as_often(tmp_path):
    x = np.linspace(0, 1, 11)
    np.save(tmp_path / "starts.npy", np.array([[x], [2 * x], [3 * x]]))
    states = first_states(equation=Heat(boundary="neumann"), snapshots=str(tmp_path / "starts.npy"))
    assert torch.allclose(states[:, 0], states[:, 0, -1:] * torch.linspace(0, 1, 16))
    assert (states[:, 0, -1].unique(return_counts=True)[1] / 2000).tolist() == pytest.approx([1 / 3] * 3, abs=0.03)


def test_a_run_keeps_its_snapshots(tmp_path):
    np.save(path := tmp_path / "starts.npy", np.full((1, 1, POINTS), 100.0))
    run = fitted(tmp_path, {"problem": {"snapshots": str(path), "horizon": 0.5, "cost": {"long_run": False}}})
    path.unlink()
    assert codesign.evaluate(run, rollouts=4, search=False)["uncontrolled"]["rms_error"][0] > 100
    codesign.fit(run / "config.yaml", {"trainer": {"default_root_dir": str(tmp_path / "again")}})


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (np.zeros((3, 16)), r"needs \(snapshots, 1, points along x\)"),
        (np.full((1, 1, 16), np.nan), "finite"),
        (b"text", "one whole array"),
    ],
)
def test_bad_snapshots_are_refused(tmp_path, states, message):
    path = tmp_path / "starts.npy"
    path.write_bytes(states) if isinstance(states, bytes) else np.save(path, states)
    with pytest.raises(InputError, match=message):
        first_states(snapshots=str(path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"policy": {"sees_time": True}}, "the same at all times"),
        ({"policy": {"period": 0.15}}, "must be a multiple of policy.period"),
        ({"problem": {"cost": {"targets": [{"terminal": True}]}}}, "no last step"),
        ({"optimizer": {"coarsening": 2}}, "needs sensors"),
        ({"problem": {"burn_in": 1000.0}}, "burn_in: at t = .* blows up"),
    ],
)
def test_settings_that_do_not_suit_the_long_run_are_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        fitted(tmp_path, change)
