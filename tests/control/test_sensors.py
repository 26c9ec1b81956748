"""What sensors read and where they may stand, and a controller that remembers."""

import itertools
import json
import math
import signal

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import codesign
from codesign.runs.checkpoint import read_run
from tests.cases import CASES, PAIR, RAD
from tests.helpers import PLANE, Signal, assert_same_weights, brief, equation, make_loop, small

FED_BY_NOISE = {"rho": 0.5, "horizon": 0.4, "cost": {"kappa": 2000.0, "targets": [{"region": [0.65, 0.85]}]}}
ONE_FIXED = {"count": 1, "positions": [0.75], "learn_positions": False}


def test_a_point_sensor_interpolates_the_field():
    points = [[0.33, 0.2], [1.0, 1.41]]
    loop = make_loop(small(problem=PLANE, actuators={"width": 0.2}, sensors={"positions": points}))
    readings = loop.measurement()[0](loop.task.domain.field("x * y + 2 * x")[None, None])
    assert readings[0].tolist() == pytest.approx([x * y + 2 * x for x, y in points])


def test_a_gaussian_sensor_damps_a_wave_by_its_closed_form_even_across_the_seam():
    problem = {"equation": equation("Heat", boundary="periodic"), "grid": {"points": 64}}
    loop = make_loop(small(problem=problem, sensors={"positions": [0.03, 0.4], "width": [0.1, 0.05]}))
    readings = loop.measurement()[0](loop.task.domain.field("cos(2 * pi * x)")[None, None])[0]
    expected = [math.cos(2 * math.pi * x) * math.exp(-2 * (math.pi * w) ** 2) for x, w in ((0.03, 0.1), (0.4, 0.05))]
    assert readings.tolist() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("delay", [0, 3])
def test_readings_are_the_chosen_fields_late_and_with_each_fields_noise(delay, dtype):
    sensors = {"positions": [0.25, 0.5], "fields": ["b", "a"], "noise": {"a": 0.5, "b": 0.01}, "delay": delay}
    loop = make_loop(small(problem={"equation": PAIR}, actuators={"field": "a"}, sensors=sensors), dtype)
    noise, measurement = loop.sample((0,), range(400)), loop.measurement()[0]
    states, readings = loop.run(noise).states, []
    queue = measurement.first_queue(states[0])
    for state, errors in zip(states, noise.sensors, strict=False):
        reading, queue = measurement.read(state, queue, errors)
        readings.append(reading)
    then = states[[max(step - delay, 0) for step in range(10)]]
    errors = torch.stack(readings) - then[:, :, [1, 1, 0, 0], [4, 8, 4, 8]]
    assert errors.std((0, 1)).tolist() == pytest.approx([0.01, 0.01, 0.5, 0.5], rel=0.05)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_sensors_keep_their_own_constraints_after_any_wish(seed):
    sensors = {
        "positions": [[0.0, 0.2], [0.2, 1.2], [0.91, 0.33]],
        "learn_positions": [True, True, False],
        "sides": ["left", None, None],
        "min_spacing": 0.4,
        "forbidden": [[[0.4, 1.0], [0.9, 1.5]]],
    }
    problem = PLANE | {"equation": equation("Heat", boundary="neumann")}
    design = make_loop(small(problem=problem, actuators={"width": 0.2}, sensors=sensors)).design
    generator, layout = np.random.default_rng(seed), design.layout
    for _ in range(10):
        layout = design.placement.move(layout, layout + generator.normal(0, 0.5, layout.shape))
        points = design.placement.sensors_of(layout)
        assert (points[0, 0], points[2].tolist()) == (0, [0.91, 0.33])
        assert not ((points[:, 0] >= 0.4) & (points[:, 1] >= 0.9)).any()
        assert all(np.linalg.norm(a - b) >= 0.4 for a, b in itertools.combinations(points, 2))


@pytest.mark.needs("search")
def test_given_sensors_stay_and_may_coincide_while_the_actuators_are_searched():
    twice = {"positions": [0.33, 0.33], "noise": 0.1}
    design = json.loads((codesign.fit(brief(1, small(sensors=twice))) / "design.json").read_text())
    assert design["sensor_positions"] == [[0.33], [0.33]]
    np.testing.assert_allclose(np.ravel(design["positions"]), [0.22, 0.78], atol=0.11)


def test_riding_sensors_end_on_their_actuators():
    controller = codesign.load(codesign.fit(brief(40, CASES["memory, riding sensors, limits"])))
    assert controller.sensor_positions.tolist() == controller.positions.tolist()


@pytest.mark.needs("optimizer", "network", "position-gradient")
def test_the_gradient_alone_carries_a_sensor_to_the_target():
    model = small(problem=FED_BY_NOISE, actuators=ONE_FIXED, sensors={"positions": [0.25], "learn_positions": True})
    run = codesign.fit(brief(200, model, logger=True), {"data.rollouts": 64})
    (end,) = codesign.load(run).sensor_positions.flatten().tolist()
    assert end == pytest.approx(0.75, abs=0.07)
    logged = EventAccumulator(str(run)).Reload().Scalars("sensor_position/x1")
    assert (logged[0].value, logged[-1].value) == (0.25, end)


@pytest.mark.needs("optimizer", "network")
def test_training_alone_learns_to_remember():
    """Damping needs the velocity, which one reading of the deflection cannot tell."""
    beam = equation("Beam", stiffness=1.0, initial="normal(0, 1) * sin(pi * x)")
    problem = {"equation": beam, "rho": 0.1, "horizon": 1.0, "cost": {"kappa": 5.0, "targets": [{"field": "velocity"}]}}
    sensors, gaps = {"positions": [0.5], "noise": 0.02, "fields": ["deflection"]}, []
    for memory in (False, 8):
        policy = {"memory": memory, "linear_start": False}
        model = small(problem=problem, actuators=ONE_FIXED | {"positions": [0.5]}, sensors=sensors, policy=policy)
        result = codesign.evaluate(codesign.fit(brief(200, model), {"data.rollouts": 128}), search=False)
        assert ("memory_note" in result) == (not memory)
        gaps.append(result["policy_gap"])
    assert gaps[1] < gaps[0] / 2


@pytest.mark.parametrize("search", [None, False])
def test_a_stopped_run_with_sensors_and_memory_resumes_bit_for_bit(search):
    model = small(
        problem={"equation": equation(RAD, reaction="-u^3")},
        sensors={"count": 2, "noise": 0.1, "delay": 1, "search": search},
        policy={"memory": 8},
        optimizer={"hold_positions": 2, "position_lr": 0.2},
    )
    unbroken = codesign.fit(brief(40, model))
    moments = read_run(unbroken).checkpoint["optimizer_states"][0]["state"].values()
    assert next(each["mean"] for each in moments if each["mean"].shape == (4, 1))[2:].any()  # the sensors are learned
    with pytest.raises(codesign.RunError):
        codesign.fit(brief(40, model, callbacks=[Signal(signal.SIGTERM, 17)]))
    assert_same_weights(unbroken, codesign.fit({"ckpt_path": unbroken.with_name("version_1")}))


def test_a_controller_with_memory_must_be_given_it():
    controller, readings = make_loop(CASES["memory, delayed sensors"]).controller(), torch.zeros(3, 1, 2)
    assert controller.initial_memory(3).shape == (3, 12)
    for call, given_values in ((controller, torch.zeros(3, 1, 17)), (controller.from_sensors, readings)):
        with pytest.raises(ValueError, match=r"has memory.*controller\.step"):
            call(given_values, 0.0)
    with pytest.raises(ValueError, match=r"memory has shape \(1, 12\), not \(3, 12\)"):
        controller.step(readings, 0.0, controller.initial_memory())


def test_a_controller_without_memory_can_be_stepped_too():
    controller = make_loop(CASES["sensors"], active=0.1).controller()
    readings = torch.linspace(-1, 1, 12).view(4, 1, 3)
    commands, memory = controller.step(readings, 0.0, controller.initial_memory(4))
    assert torch.equal(commands, controller.from_sensors(readings))
    assert memory.shape == (4, 0)
