"""The classical start of a system that signals act on."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_lyapunov

from codesign.config.files import merge
from codesign.initialization.classical import feedback_at
from codesign.initialization.experiments import Candidate, Experiments
from codesign.initialization.galerkin import model_of
from codesign.initialization.lqg_solver import unmodelled
from codesign.linear.shaping import shaping_filter
from tests.helpers import equation, make_loop
from tests.spde.parametric_cases import FREE_END, RAD

BAND = {"noise": 1.0, "band": [0.4, 0.8]}
SENSING = {"sensors": {"positions": [1.0], "noise": 1e-3}, "policy": {"memory": 12}}


def test_a_filter_recovers_an_autoregression_and_the_frequency_of_a_tone():
    random, paths = np.random.default_rng(0), np.zeros((300, 200))
    for step in range(2, 300):
        paths[step] = 1.2 * paths[step - 1] - 0.72 * paths[step - 2] + random.standard_normal(200)
    transition, shock, size = shaping_filter(torch.from_numpy(paths[100:]))
    np.testing.assert_allclose(np.poly(transition.numpy()), [1, -1.2, 0.72], atol=0.01)
    np.testing.assert_allclose(solve_discrete_lyapunov(transition, np.outer(shock, shock)), np.eye(2), atol=1e-9)
    assert size == pytest.approx(paths[100:].std(), rel=1e-3)
    for angle in (0.05, np.pi / 2, 2.5):
        tones = np.sin(angle * np.arange(200)[:, None] + np.linspace(0, np.pi, 8, endpoint=False))
        poles = np.linalg.eigvals(shaping_filter(torch.from_numpy(tones)).transition)
        np.testing.assert_allclose(abs(np.angle(poles)), [angle, angle], rtol=1e-3)
        assert 0.999 < abs(poles).max() < 1


def shaken(signals, load="shake", **more):
    """A cantilever without noise, whose first mode, at 0.56 cycles per unit of time, is hardly damped."""
    system = equation("Beam", boundary=FREE_END, viscous=0.05, base_acceleration=load)
    problem = {"equation": system, "signals": signals, "grid": {"points": 9}, "horizon": 10.0, "dt": 0.1, "noise": 0}
    problem["cost"] = {"weight": 1e4, "targets": [{"field": "deflection"}]}
    return {
        "problem": problem,
        "actuators": {"count": 1, "positions": [0.75], "width": 0.15, "learn_positions": False},
    } | more


@torch.no_grad()
def start_of(model, most_unknowns=2500):
    """The experiments, the start's candidate with its predicted objective, and its measured one."""
    loop = make_loop(model)
    experiments, layout = Experiments(loop, 0), loop.design.layout
    predicted = feedback_at(experiments, model_of(loop.task, loop.design, layout, False, most_unknowns), layout)
    assert unmodelled(loop)
    return experiments, predicted, experiments.tried(predicted).objective


@pytest.mark.parametrize("sensing", [{}, SENSING], ids=["LQR", "LQG"])
def test_a_shaken_beam_is_damped_and_better_still_if_the_shaking_is_measured(sensing):
    experiments, predicted, hidden = start_of(shaken({"shake": BAND}, **sensing))
    told = start_of(shaken({"shake": BAND | {"measured": True}}, **sensing))[2]
    assert hidden < 0.1 * experiments.tried(Candidate(predicted.layout, None)).objective
    assert told < 0.95 * hidden
    if sensing:
        assert predicted.objective == pytest.approx(hidden, rel=0.25)


@pytest.mark.parametrize(
    "model",
    [shaken({}, "sin(3.5 * t)", **SENSING), shaken({"shake": {"value": "sin(3.5 * t)"}}, **SENSING)],
    ids=["in t", "signal"],
)
def test_a_load_that_is_always_the_same_is_met_by_feedback_and_not_by_the_clock(model):
    experiments, predicted, objective = start_of(model)
    assert objective < 0.1 * experiments.tried(Candidate(predicted.layout, None)).objective
    opposite = merge(model, {"problem": {"equation": {"init_args": {"base_acceleration": "-sin(3.5 * t)"}}}})
    opposite["problem"]["signals"] = {}
    assert Experiments(make_loop(opposite), 0).tried(predicted).objective == pytest.approx(objective, rel=0.1)


def test_a_measured_steady_load_is_fed_forward_by_a_reduced_model_as_by_the_whole():
    system = equation(RAD, diffusivity=0.1, reaction="heat * exp(-(8 * x - 4)^2)")
    problem = {"equation": system, "signals": {"heat": {"value": "uniform(1, 5)", "measured": True}}, "noise": 0}
    problem |= {"grid": {"points": 33}, "dt": 0.05, "cost": {"weight": 100.0, "targets": [{"value": 0}]}}
    model = {"problem": problem, "actuators": {"count": 1, "positions": [0.5], "width": 0.1, "learn_positions": False}}
    experiments, predicted, whole = start_of(model)
    assert start_of(model, most_unknowns=10)[2] == pytest.approx(whole, rel=0.01)
    noise = experiments.trial_noise
    for row in range(3):  # the exact optimum of a rollout that knows its load
        heat = noise.signals[0, row, 0].item()
        known = merge(model, {"problem": {"parameters": {"heat": heat}}})
        known["problem"]["signals"] = {}
        loop = make_loop(known)
        optimum = feedback_at(Experiments(loop, 0), model_of(loop.task, loop.design, None), predicted.layout).objective
        assert experiments.trial(predicted).terms().objective[:, row].sum() == pytest.approx(optimum, rel=0.01)
