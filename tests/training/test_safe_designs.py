"""`fit` hands over a stable design, and takes the robustness that is nearly free or that is asked for."""

import json
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from scipy.linalg import solve_discrete_are

import codesign
from codesign.config.files import merge
from codesign.errors import RunError
from codesign.evaluation.stability.findings import findings_of
from codesign.evaluation.stability.judge import ByVerdict
from codesign.exports.reduction import Reducer
from codesign.exports.stand_ins import usage_for_stand_ins
from codesign.exports.usage import usage_of
from codesign.initialization.hazards import Hazard, Instability
from codesign.runs.checkpoint import read_run
from codesign.training.free_robustness import most_robust
from tests.helpers import Signal, brief, equation, make_loop, start_without_race, warnings_of

RAD, DT = "ReactionAdvectionDiffusion", 0.05
pytestmark = pytest.mark.filterwarnings("ignore::codesign.CodesignWarning")


def lumped(reaction, weight=1.0, horizon=1.0, **changes):
    """A rod whose mean follows  x' = x + dt (reaction + u),  at the cost  dt (weight x² + u² / 2)."""
    problem = {"equation": equation(RAD, diffusivity=100, reaction=reaction, boundary="neumann", initial=0)}
    problem |= {"grid": {"points": 5}, "horizon": horizon, "dt": DT, "rho": 10.0}
    problem |= {"cost": {"weight": weight, "targets": [{"value": 0}]}}
    heater = {"count": 1, "positions": [0.5], "learn_positions": False, "footprint": "indicator", "width": 0.9}
    return merge({"problem": problem, "actuators": heater, "policy": {"hidden": [8]}}, changes)


def record(run):
    return json.loads((run / "design.json").read_text())


def slope(run, t):
    """Return the controller's gain on a small uniform state."""
    controller = codesign.load(run)
    commands, _ = controller.step(
        torch.tensor([0.01, -0.01]).view(2, 1, 1).expand(2, 1, 5), t, controller.initial_memory(2)
    )
    return (commands[0] - commands[1]).item() / 0.02


def untrained(model):
    config = brief(model=model)
    del config["trainer"]["max_steps"]
    return config


def test_an_optimum_that_would_let_a_mode_grow_gets_the_stationary_lqr_past_its_horizon():
    model = lumped("u", weight=0.2)
    run, myopic = (codesign.fit(untrained(model | {"optimizer": {"keep_stable": own}})) for own in (True, False))
    assert (record(run)["stability"]["is_stable"], record(myopic)["stability"]["is_stable"]) == (True, False)
    assert record(run)["objective"] == pytest.approx(record(myopic)["objective"], rel=1e-5)
    assert record(run)["start"]["is_optimal"]
    a, b, q, r = 1 + DT, DT, 0.2 * DT, DT / 2
    ahead = solve_discrete_are(a, b, q, r).item()
    assert slope(run, 5.0) == pytest.approx(-b * ahead * a / (r + b * ahead * b), rel=1e-3)
    assert -1 < slope(run, 0.5) == pytest.approx(slope(myopic, 0.5), rel=1e-4)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("max_kib", [None, 2.5])
def test_the_gains_for_past_the_horizon_reach_the_export_at_any_period(max_kib):
    sensed = {"sensors": {"positions": [0.5], "noise": 0.05, "delay": 1}, "policy": {"memory": True, "period": 3 * DT}}
    run = codesign.fit(untrained(lumped("u", weight=0.2, **sensed)))
    assert read_run(run).closed_loop().design.linear.has_sequel
    codesign.export(run, "out", max_kib=max_kib)  # which holds the C code to the controller, past the horizon too
    exported = json.loads(Path("out/design.json").read_text())
    assert exported["stability"]["is_stable"]


class Loosening(Callback):
    """Stands in for training that trades stability for cost: the network cancels ever more of the feedback."""

    def on_train_batch_end(self, trainer, module, *_):
        network, (first, last) = module.design.network, module.design.network.matrices
        with torch.no_grad():
            first.zero_()[:2, :5] = torch.tensor([[0.2], [-0.2]])
            size = 2.0 * min(trainer.global_step / 3, 1) * network.input_scale[0] / network.output_scale
            last.zero_()[0, :2] = size * torch.tensor([1, -1])


def loosened(*callbacks, **optimizer):
    """The start's gain is 2.2, of which 1 is needed. Within the short horizon, less is cheaper."""
    model = lumped("u + 0.01 * sin(u)", weight=0.2, policy={"sees_time": False}, optimizer={"race": 0} | optimizer)
    return brief(6, model, callbacks=[Loosening(), *callbacks])


def test_a_run_goes_back_from_an_unstable_end_but_keeps_what_gain_it_can():
    (run, warned), cheapest = warnings_of(loosened()), codesign.fit(loosened(keep_stable=False))
    assert "cheapest design is unstable" in warned
    assert slope(run, 5.0) < -1 < slope(cheapest, 5.0)
    assert (record(run)["stability"]["is_stable"], record(cheapest)["stability"]["is_stable"]) == (True, False)
    assert record(cheapest)["objective"] < record(run)["objective"] < 0.95 * record(run)["classical_objective"]


def test_a_run_that_is_stopped_hands_over_a_stable_design_too():
    with pytest.raises(RunError, match="Stopped by SIGTERM"):
        codesign.fit(loosened(Signal(signal.SIGTERM, 4)))
    (run,) = Path().glob("**/checkpoints")
    assert slope(run.parent, 5.0) < -1


def heated(**problem):
    """A lumped heater without noise, which holds 1 against a loss. Its sensor is all that is random."""
    changes = {"noise": 0, "cost": {"targets": [{"value": 1}], "effort": 1}} | problem
    sensed = {"sensors": {"positions": [0.5], "noise": 0.01}, "policy": {"memory": True}}
    return lumped("-2 * u", weight=200.0, horizon=3.0, problem=changes, **sensed)


def last_error(run, loss, gain):
    """Simulate the heater by hand, with another loss and gain."""
    controller, state = codesign.load(run), torch.zeros(1, 1, 1)
    memory = controller.initial_memory(1)
    for step in range(50):
        command, memory = controller.step(state, step * DT, memory)
        state = state + DT * (gain * command - loss * state)
    return abs(state.item() - 1)


def test_a_model_without_noise_gets_real_feedback_for_next_to_nothing():
    run, exact = (codesign.fit(untrained(heated(model_error=own))) for own in (None, 0))
    assert last_error(exact, loss=2.4, gain=1) > 0.15
    assert last_error(run, loss=2.4, gain=1) < 0.03
    assert 1 <= record(run)["objective"] / record(exact)["objective"] < 1.0025


def test_a_design_that_gains_next_to_nothing_by_being_deaf_gives_way_to_an_earlier_one():
    robust, deaf = (make_loop(heated(model_error=own)) for own in (None, 0))
    for loop in (robust, deaf):
        start_without_race(loop)
    untrained_design = make_loop(heated()).design
    assert most_robust(robust.task, 0, deaf.design, [untrained_design, robust.design]) is robust.design
    assert most_robust(robust.task, 0, deaf.design, [untrained_design]) is deaf.design
    assert most_robust(deaf.task, 0, deaf.design, [robust.design]) is deaf.design


def test_a_design_for_a_model_error_bears_that_error():
    run = codesign.fit(brief(20, heated(model_error=0.2)))
    assert record(run)["stability"]["is_stable"]
    assert max(last_error(run, loss, gain) for loss in (1.6, 2.4) for gain in (0.8, 1.2)) < 0.04


def test_with_its_sensor_dead_a_robust_design_does_not_wait_for_ever_for_the_load_even_if_it_is_reduced():
    signals = {"signals": {"wafer": {"value": "-1.5 * (t > uniform(1.2, 1.8))"}}}
    model = heated(model_error=0.2, **signals)
    model["problem"]["equation"]["init_args"]["reaction"] = "-2 * u + wafer"
    run = codesign.fit(brief(1, model))
    saved = read_run(run)
    loop = saved.closed_loop()
    usage = usage_of(loop, 0)
    reducer = Reducer(loop, saved.controller, saved.design, usage, for_stand_ins=usage_for_stand_ins(loop, 0))
    reduced = reducer({part: sizes[0] for part, sizes in reducer.choices.items()} | {"weight_bits": 8})
    for controller in (codesign.load(run), reduced.controller):
        state, memory = torch.zeros(1, 1, 1), controller.initial_memory(1)
        for step in range(300):
            command, memory = controller.step(state * (1 if step < 120 else torch.nan), step * DT, memory)
            state = state + DT * (command - 2 * state - 1.5 * (step > 30))
        assert state.item() == pytest.approx(1, abs=0.1)  # the load alone is worth 0.75


@pytest.mark.parametrize("sees_time", [None, False])
def test_an_export_warns_if_easing_off_at_the_horizon_upsets_the_field(sees_time, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    model = lumped("-4 * u", weight=100.0, policy={"sees_time": sees_time}, actuators={"lag": 0.2})
    model["problem"] |= {"rho": 1e4, "cost": {"weight": 100.0, "effort": 1.0, "targets": [{"value": 1}]}}
    codesign.export(codesign.fit(brief(1, model)), "out")
    cautions = json.loads(Path("out/design.json").read_text()).get("cautions", [])
    assert any("eases off" in caution for caution in cautions) == (sees_time is None)
    assert ("eases off" in Path("out/controller.h").read_text().replace("\n *", "")) == (sees_time is None)


def test_an_export_says_that_its_design_ignores_its_sensors(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    run = codesign.fit(brief(1, heated(model_error=0)))
    with pytest.warns(codesign.CodesignWarning, match="ignores its sensors"):
        codesign.export(run, "out")
    assert "ignores its sensors" in Path("out/controller.h").read_text().replace("\n *", "")


@pytest.mark.parametrize(("reaction", "writes"), [("-u", False), ("-u - u^3", True)])
def test_the_network_writes_to_a_filters_memory_only_where_the_system_is_nonlinear(reaction, writes):
    sensed = {"sensors": {"positions": [0.5], "noise": 0.05}, "policy": {"memory": True}}
    loop = make_loop(lumped(reaction, weight=20.0, actuators={"command_limits": [-3, 3]}, **sensed))
    assert start_without_race(loop).feedback == "LQG"
    assert loop.design.network.has_nonlinear_memory == writes


def coarse_beam():
    """Cheap patches and exact gauges, with which the LQG leans on modes that this grid gets wrong."""
    beam = equation("Beam", boundary={"left": "clamped", "right": "free"}, kelvin_voigt=2e-4, viscous=0.05, initial=0)
    problem = {"equation": beam, "grid": {"points": 13}, "horizon": 1.8, "dt": 0.03, "rho": 1e4}
    problem["cost"] = {"weight": 1e6, "targets": [{"field": "deflection"}]}
    fixed = {"learn_positions": False}
    patch = {"count": 1, "kind": "moment", "footprint": "indicator", "width": 0.125, "positions": [0.25]} | fixed
    gauge = {"kind": "strain", "positions": [0.5], "noise": 1e-4, "delay": 1} | fixed
    return {"problem": problem, "actuators": patch, "sensors": gauge, "policy": {"memory": True, "hidden": [4]}}


def growth_on_a_finer_grid(run):
    finer = {"model": {"problem": {"grid": {"points": 49}, "model_error": 0}}}
    return codesign.evaluate(run, finer, rollouts=4, search=False)["stability"]["spectral_radius"]


def test_a_loop_that_is_stable_only_on_its_own_grid_is_called_unstable_and_wins_only_as_an_exact_optimum():
    fragile = codesign.fit(untrained(coarse_beam()))
    found = record(fragile)["stability"]
    assert found["spectral_radius"] < 1 < growth_on_a_finer_grid(fragile)
    assert not found["is_stable"]
    assert "with 49 nodes" in found["cause"]
    run = codesign.fit(brief(1, merge(coarse_beam(), {"actuators": {"command_limits": [-1e3, 1e3]}})))
    assert record(run)["stability"]["is_stable"]
    assert growth_on_a_finer_grid(run) < 1


def test_a_design_is_judged_anew_once_it_has_changed():
    loop = make_loop(lumped("u", weight=20.0))
    assert ByVerdict(0).instability(loop).instability == Instability.AS_SIMULATED
    start_without_race(loop)
    assert ByVerdict(0).instability(loop) == Hazard()
    assert np.isfinite(findings_of(loop, 0).record["stability"]["gain_margin"])
