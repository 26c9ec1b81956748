"""Loads that stay away or come late, errors in the field's units, and designs that lean on their model."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import codesign
from codesign.control.policies.feedback import Feedback
from codesign.evaluation.faults import Fault, load_faults
from codesign.evaluation.field_errors import field_errors
from codesign.evaluation.reliance import reliance_warnings
from codesign.evaluation.robustness import robustness, robustness_rows
from tests.helpers import brief, custom, equation, make_loop, small, warnings_of

RAD, DT, STEPS = "ReactionAdvectionDiffusion", 0.02, 50


def tank(load="0", target="1", initial=1, **problem):
    """A uniform field with u' = command - u + load, which a command of 1 holds at its start."""
    system = equation(RAD, diffusivity=1, reaction=f"{load} - u", boundary="neumann", initial=initial)
    cost = {"weight": 1e4, "targets": [{"value": target}]}
    problem = {"equation": system, "grid": {"points": 5}, "horizon": 1, "dt": DT, "noise": 0, "cost": cost} | problem
    actuators = {"count": 1, "positions": [0.5], "learn_positions": False, "footprint": "indicator", "width": 1}
    return {"problem": problem, "actuators": actuators, "policy": {"hidden": [4], "orthonormal": False}}


class Law:
    """command = plan(t) + gain * (goal(t) - u)."""

    memory_size = 0

    def __init__(self, plan, gain, goal):
        times = torch.arange(10 * STEPS, dtype=torch.float64) * DT
        self.offsets, self.gain = (plan(times) + gain * goal(times + DT))[:, None], gain

    def __call__(self, seen, memory, step):
        return self.offsets[step] - self.gain * seen[:, :1], memory


def under(model, plan, gain, goal=torch.ones_like):
    loop = make_loop(model)
    law = Law(plan, gain, lambda t: goal(t) - loop.level[0, 0])
    agent = loop.agent()._replace(feedback=Feedback(linear=law, linear_sees_state=True))
    loop.agent = lambda: agent
    return loop


def steady(t):
    return torch.ones_like(t)


def timed(size):
    return lambda t: 1 + size * (t > 0.49).double()


@pytest.mark.parametrize(
    ("case", "gain", "landing"),
    [("gain 30% lower", 0.7, 0.49), ("terms in t held", 1, np.inf), ("terms in t late by 0.1", 1, 0.59)],
)
def test_each_faults_errors_are_those_of_a_tank_stepped_by_hand(case, gain, landing):
    record = robustness(under(tank("-3 * (t > 0.49)"), timed(3), 2), 0, 2)
    level, errors = 1.0, []
    for t in DT * np.arange(STEPS):
        level += DT * (gain * (1 + 3 * (t > 0.49) + 2 * (1 - level)) - level - 3 * (t > landing))
        errors.append(level - 1)
    found = next(own for own in record["cases"] if own["case"] == case)
    assert found["rms_error"] == pytest.approx([np.sqrt(np.mean(np.square(errors)))])
    assert found["worst_error"] == pytest.approx([np.abs(errors).max()])
    assert record["rms_error"] + record["worst_error"] == pytest.approx([0, 0], abs=1e-9)


def test_a_start_far_from_the_target_does_not_hide_the_worst_error_of_a_later_fault():
    loop = under(tank("-3 * (t > 0.49)", initial=-9), timed(3), 24)
    record, level, errors = robustness(loop, 0, 2), -9.0, []
    for t in DT * np.arange(STEPS):
        level += DT * (1 + 3 * (t > 0.49) + 24 * (1 - level) - level)
        errors.append(abs(level - 1))
    found = next(own for own in record["cases"] if own["case"] == "terms in t held")
    assert found["worst_error"] == record["worst_error"] == pytest.approx([errors[0]])
    assert found["worst_settled_error"] == pytest.approx([max(errors[round(record["settled_from"] / DT) :])])
    assert 100 * record["worst_settled_error"][0] < found["worst_settled_error"][0] < errors[0] / 10
    assert f"after t = {record['settled_from']:.3g}" in robustness_rows({"robustness": record})["  no fault"]


@torch.no_grad()
def test_the_worst_error_counts_only_where_and_when_a_target_does(monkeypatch):
    monkeypatch.setattr("codesign.evaluation.field_errors.STEPS_AT_ONCE", 3)
    targets = [{"region": [0.5, 1], "value": "9 * t"}, {"value": 2, "weight": "(t < 0.09) * (x < 0.4)"}]
    loop = make_loop(small(problem={"cost": {"targets": targets}}))
    paths = loop.run_uncontrolled(loop.sample((0,), range(3)))
    states, times = paths.physical_states[1:, :, 0], DT * torch.arange(1, 11)[:, None, None]
    expected = [(states[..., 8:] - 9 * times).abs().max(), (states[:4, :, :7] - 2).abs().max()]
    assert field_errors(loop.task, paths)["worst_error"] == pytest.approx(list(map(float, expected)))


WAFER = {"value": "t > uniform(0.485, 0.495)"}
RAMP = {"target": "1 + 5 * max(t - 0.5, 0)", "load": "(t > 0.49) * (5 + 5 * (t - 0.5))"}
WARNED = {
    "signals": {"wafer": {"value": "t > landing"}, "bell": {"value": "t > landing - 0.1", "measured": True}},
    "parameters": {"landing": "uniform(0.485, 0.495)"},
}


@pytest.mark.parametrize(
    ("model", "law", "leans"),
    [
        (tank("-3 * (t > 0.49)"), (timed(3), 10), True),
        (tank("3 * (t > 0.49)"), (timed(-3), 10), True),  # without control, this load would help
        (tank("-3 * (t > 0.49)", "1 + 2 * t"), (lambda t: timed(3)(t) + 2 + 2 * t, 10, lambda t: 1 + 2 * t), True),
        (tank("-3 * wafer", signals={"wafer": WAFER}), (timed(3), 10), True),
        (tank("-3 * (t > 0.49)"), (steady, 10), False),
        (tank("3 * (t > 0.49)"), (lambda t: -2 * steady(t) * (t > 0.1) + (t <= 0.1), 10), False),  # it ends an offset
        (tank(**RAMP), (steady, 10, lambda t: 1 + 5 * (t - 0.5).clamp(min=0)), False),  # it does the controller's work
        (tank("-3 * wafer", signals={"wafer": WAFER | {"measured": True}}), (timed(3), 10), False),
        (tank("-3 * wafer", **WARNED), (timed(3), 10), False),
    ],
)
def test_only_countering_a_load_that_nothing_announces_is_leaning_on_a_clock(model, law, leans):
    said = " ".join(reliance_warnings(under(model, *law), 0))
    assert ("leans on a clock" in said) == leans
    assert "ignores" not in said


@pytest.mark.parametrize(("gain", "ignores"), [(0.0, True), (0.2, True), (10.0, False)])
def test_a_loop_ignores_the_state_if_it_leaves_a_gain_error_alone(gain, ignores):
    record = robustness(under(tank(), steady, gain), 0, 2)
    assert record["ignores_sensors"] == ignores == ("ignores the state" in " ".join(record["warnings"]))
    assert 0.25 * gain / (1 + gain) <= record["feedback_share"] + 1e-9 <= 1.3 * gain / (1 + 1.3 * gain) + 2e-9


def test_a_command_that_is_too_weak_either_way_is_not_taken_for_deafness():
    assert not list(reliance_warnings(under(tank(target="1.5"), steady, 0), 0))


@pytest.mark.parametrize(("source", "count"), [(lambda t: t > 0.5, 2), (lambda t: 1, 0)])
def test_a_load_in_python_is_found_by_stepping(source, count):
    system = custom(lambda domain: domain.laplacian, nonlinear=lambda _, state, t, domain: 0 * state + source(t))
    loop = make_loop(tank())
    task = loop.task.with_problem(replace(loop.task.problem, equation=system))
    assert len(load_faults(Fault(task, loop.agent()), task.noise.sample((0,), range(1)))) == count


def test_fit_evaluate_and_the_report_say_that_the_optimum_counts_on_a_load_in_t(monkeypatch):
    model = tank("-30 * (t > 0.49)", horizon=0.8, dt=0.05)
    model["actuators"]["lag"] = 0.2
    run, said = warnings_of(brief(1, model))
    assert "leans on a clock: with the equation's terms in t held" in said
    monkeypatch.setattr("codesign.reports.markup.save", lambda *_: "")
    monkeypatch.setattr("codesign.reports.page.animation", lambda _: None)
    with pytest.warns(codesign.CodesignWarning, match="leans on a clock"):
        page = codesign.report(run, rollouts=4).read_text()
    assert 'doubtful">The design leans on a clock' in page
    assert "at worst" in page.partition("terms in t late by 0.1")[2]
