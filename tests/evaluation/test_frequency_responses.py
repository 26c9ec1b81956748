"""The responses from signals to targets, against closed forms, time simulations and python-control."""

import io

import numpy as np
import pytest
import torch
from scipy.io import loadmat

import codesign
from codesign.evaluation.frequency_responses import frequency_responses
from codesign.evaluation.response_wording import response_rows
from codesign.exports.state_space import state_space_file
from tests.helpers import brief, equation, make_loop, start_without_race
from tests.training.test_safe_designs import DT, lumped

pytestmark = pytest.mark.filterwarnings("ignore::codesign.CodesignWarning")
DRAUGHT = {"draught": {"noise": 0.5, "band": [0.5, 2]}}


def started(model):
    start_without_race(loop := make_loop(model))
    return loop


def tank(reaction, target=0):
    model = lumped(reaction, weight=30.0, policy={"sees_time": False})
    model["problem"] |= {"signals": DRAUGHT, "cost": {"weight": 30.0, "targets": [{"value": target}]}}
    return model


def gain_of(loop):
    controller, states = loop.controller(), torch.tensor([1e-3, -1e-3]).double().view(2, 1, 1).expand(2, 1, 5)
    commands, _ = controller.step(states, 9.0, controller.initial_memory(2))
    return (commands[0] - commands[1]).item() / 2e-3


@pytest.mark.parametrize("rate", [-2, 1])
def test_a_tank_under_feedback_has_the_response_of_a_first_order_lag(rate):
    loop = started(tank(f"{rate} * u + 3 * draught"))
    record = frequency_responses(loop, 0)
    (path,), z = record["paths"], np.exp(2j * np.pi * DT * np.array(record["frequencies"]))
    assert gain_of(loop) < -3
    assert path["closed"] == pytest.approx(abs(3 * DT / (z - 1 - DT * (rate + gain_of(loop)))), rel=1e-4)
    assert path["open"] == (None if rate > 0 else pytest.approx(abs(3 * DT / (z - 1 - DT * rate)), rel=1e-4))
    assert path["modes"] == []
    assert ("none without control" in response_rows({"frequency_responses": record})["  draught to target 1"]) == (
        rate > 0
    )


def test_a_target_without_weight_has_the_response_that_it_would_have_with_one():
    weighted, weightless = tank("-2 * u + 3 * draught"), tank("-2 * u + 3 * draught")
    weightless["problem"]["cost"] = {"weight": 1e-200, "targets": [{"value": 0, "weight": 1e-200}]}  # it underflows
    (found,), (expected,) = (frequency_responses(make_loop(model), 0)["paths"] for model in (weightless, weighted))
    assert found["open"] == pytest.approx(expected["open"])


def test_an_unstable_loop_has_no_response():
    assert (
        "unstable"
        in response_rows({"frequency_responses": frequency_responses(make_loop(tank("0.2 * u + draught")), 0)})[
            "response to tones"
        ]
    )


def test_a_signal_whose_mean_is_at_the_edge_of_its_range_costs_only_the_whole_plant():
    model = tank("-u + sqrt(draught)")
    model["problem"]["signals"] = {"draught": {"value": "t < 0.5"}}
    loop = make_loop(model)
    assert "both sides" in frequency_responses(loop, 0)["note"]
    with pytest.warns(codesign.CodesignWarning, match="no whole_plant"):
        assert "plant" in loadmat(io.BytesIO(state_space_file(loop, 0)))


def shaken_beam():
    beam = {"boundary": "pinned", "kelvin_voigt": 2e-4, "viscous": 0.4, "initial": 0, "load": "shake * (x < 0.4)"}
    problem = {"equation": equation("Beam", stiffness=1, mass=1, **beam), "grid": {"points": 21}, "rho": 100.0}
    problem |= {"horizon": 2.0, "dt": 0.005, "signals": {"shake": {"noise": 1, "band": [1, 8]}}}
    problem |= {"set_points": {"sag": "uniform(-0.001, 0.001)"}}
    problem["cost"] = {"weight": 1e5, "targets": [{"field": "deflection", "value": "sag * sin(pi * x)"}]}
    fixed = {"learn_positions": False}
    actuators = {"count": 1, "positions": [0.3], "lag": 0.01} | fixed
    sensors = {"positions": [0.3], "noise": 1e-4, "delay": 1} | fixed
    policy = {"memory": True, "hidden": [4], "period": 0.01, "sees_time": False}
    return {"problem": problem, "actuators": actuators, "sensors": sensors, "policy": policy}


@pytest.fixture(scope="module")
def beam():
    loop = started(shaken_beam())
    return loop, frequency_responses(loop, 0)


def test_a_beams_modes_stand_at_its_natural_frequencies_and_are_damped(beam):
    _, record = beam
    modes = next(path for path in record["paths"] if path["signal"] == "shake")["modes"]
    assert [mode["frequency"] for mode in modes[:2]] == pytest.approx([np.pi / 2, 2 * np.pi], rel=0.02)
    assert modes[0]["attenuation"] > 10


@pytest.mark.parametrize("signal", ["shake", "sag"])
@pytest.mark.parametrize("wanted", [0.5, 1.6, 6.2])
def test_a_tone_in_a_simulation_leaves_the_error_that_the_response_gives(beam, signal, wanted):
    (loop, record), horizons = beam, 8
    at = abs(np.array(record["frequencies"]) - wanted).argmin()
    long = loop.longer(horizons)
    noise, steps = long.sample((0,), range(3)), long.task.steps
    phases = 2 * np.pi * record["frequencies"][at] * loop.task.dt * (torch.arange(steps) // 2 * 2).double()
    signals = 0 * noise.signals
    signals[..., loop.task.signals.names.index(signal)] = 1e-3 * torch.stack(
        [phases.sin(), phases.cos(), 0 * phases], dim=1
    )
    noise.forcing.zero_(), noise.sensors.zero_()
    with torch.no_grad():
        deflections = long.run(noise.with_signals(signals)).physical_states[-3, :, 0]  # at the last sample
    x = torch.linspace(0, 1, 21).double()
    errors = deflections - deflections[2] - signals[-2, :, :1] * (np.pi * x).sin()
    mean_square = torch.trapezoid(errors**2, x).sum()  # those of a sine and a cosine add up to a constant
    path = next(path for path in record["paths"] if path["signal"] == signal)
    assert mean_square.sqrt().item() / 1e-3 == pytest.approx(path["closed"][at], rel=2e-3)


def test_python_control_closes_the_exported_whole_plant_to_the_same_responses(beam):
    control = pytest.importorskip("control")
    loop, record = beam
    content = loadmat(io.BytesIO(state_space_file(loop, 0)))

    def system(name):
        parts = content[name][0, 0]
        inputs, outputs = ([str(each[0]) for each in parts[key].flat] for key in ("InputName", "OutputName"))
        return control.ss(*(parts[key] for key in "ABCD"), parts["Ts"].item(), inputs=inputs, outputs=outputs)

    plant = system("whole_plant")
    errors = [name for name in plant.output_labels if name.startswith("target_1")]
    closed = control.interconnect([plant, system("controller")], inputs=["sag", "shake"], outputs=errors)
    points = np.exp(2j * np.pi * plant.dt * np.array(record["frequencies"][::10]))
    for path, gains in zip(record["paths"], np.linalg.norm(closed(points), axis=0), strict=True):
        assert path["closed"][::10] == pytest.approx(gains, rel=1e-5)


def test_the_report_draws_the_responses_and_evaluate_keeps_them_as_data(tmp_path):
    run = codesign.fit(
        brief(1, tank("-2 * u + draught", target="level")), {"model.problem.set_points": {"level": "uniform(0, 1)"}}
    )
    record = codesign.evaluate(run, rollouts=8, search=False)["frequency_responses"]
    assert [(path["signal"], path["target"]) for path in record["paths"]] == [("level", 1), ("draught", 1)]
    assert record["paths"][0]["open"] == pytest.approx([1] * len(record["frequencies"]))
    codesign.report(run, out=tmp_path / "report", rollouts=8, search=False)
    assert (tmp_path / "report" / "figures" / "frequency_responses.png").exists()
