"""Weights as profiles, terminal targets and running expressions, with their exact optimum."""

import numpy as np
import pytest
import torch
from torch.autograd import functional

import codesign
from codesign import InputError
from codesign.evaluation.summary import rows
from codesign.evaluation.violations import violations
from codesign.initialization import galerkin
from codesign.initialization.lqg_solver import LQGSolver, unmodelled
from codesign.rollouts.measure import compare
from tests import meshes
from tests.cases import RAD
from tests.helpers import Learning, brief, equation, free_cost, make_loop, orders, small


def with_cost(cost, system=None, **problem):
    """The small rod without noise, with that cost in place of its own."""
    model = small(problem={"noise": 0} | problem)
    model["problem"] |= {"cost": cost} | ({"equation": system} if system else {})
    return model


DECAY = equation("Heat", diffusivity=1 / np.pi**2, initial="sin(pi * x)")
"""u = exp(-t) sin(π x)."""
EXACT = {
    "weight": ({"targets": [{"weight": "x * t"}]}, (1 - 3 / np.e**2) / 16),
    "terminal": ({"targets": [{"terminal": True, "weight": 3}]}, 3 / np.e**2 / 2),
    "running": ({"running": "u_x^2 + integral(u)"}, np.pi**2 * (1 - np.e**-2) / 4 + 2 / np.pi * (1 - 1 / np.e)),
}


@pytest.mark.parametrize("name", EXACT)
def test_each_cost_converges_to_its_integral_at_first_order_in_time(name):
    cost, exact = EXACT[name]
    models = [with_cost(cost | {"weight": 2.0}, DECAY, grid={"points": 129}, horizon=1.0, dt=dt) for dt in (0.04, 0.02)]
    errors = [abs(free_cost(model, torch.float64) / (2 * exact) - 1) for model in models]
    assert orders(errors) == pytest.approx([1], abs=0.15)


QUADRATIC = {
    "weight": 300.0,
    "targets": [{"region": [0.1, 0.4], "value": 1.0, "weight": "20 * x * t"}, {"value": "-x", "terminal": True}],
    "running": "0.02 * u_x^2 + (1 + 5 * t) * (integral(u) - 0.2)^2 + u",
}


def test_the_exact_optimum_is_the_least_cost_of_any_commands():
    loop = make_loop(with_cost(QUADRATIC, DECAY))
    task, basis = loop.task, loop.basis()

    def objective(drives):
        state, total = task.simulator.reset(torch.zeros(1, 16).double()), 0
        for step, drive in enumerate(drives.view(task.steps, 1, -1)):
            state = task.simulator.step(state, drive @ basis.fields, step)
            total = (
                total + task.state_cost(state[None], step + 1).sum() + task.dt / 2 * (drive @ basis.gram * drive).sum()
            )
        return total

    nothing = torch.zeros(2 * task.steps).double()
    slope = functional.jacobian(objective, nothing)
    hessian = torch.stack([functional.jacobian(objective, unit) - slope for unit in torch.eye(len(nothing)).double()])
    least = objective(-torch.linalg.solve(hessian, slope)).item()
    assert unmodelled(loop) is None
    assert LQGSolver(loop).objectives([loop.design.layout]) == pytest.approx([least], rel=1e-7)
    assert least < 0.7 * objective(nothing)


def test_a_reduced_model_has_that_cost_too():
    loop = make_loop(with_cost(QUADRATIC, DECAY))
    layout = loop.design.layout
    reduced = galerkin.model_of(loop.task, loop.design, layout, most_unknowns=5)
    assert reduced.projection is not None
    assert LQGSolver(loop, reduced).objectives([layout]) == pytest.approx(LQGSolver(loop).objectives([layout]))


@pytest.mark.parametrize("running", ["max(u - 50, 0)^2", "u^4", "abs(u)", "-u^2", "u^2 * (t > 0.1) * u"])
def test_other_running_costs_have_no_exact_optimum(running):
    assert unmodelled(make_loop(with_cost({"running": running}))) == "the running cost is not quadratic"


@pytest.mark.needs("search")
def test_fit_reaches_the_optimum_of_such_a_cost_with_sensors_and_noise():
    model = with_cost(QUADRATIC, DECAY, noise=1.0) | {"sensors": {"count": 2, "noise": 0.05}, "policy": {"memory": 16}}
    assert abs(codesign.evaluate(codesign.fit(brief(3, model)), rollouts=200)["total_gap"]) < 2e-3


def violations_of(loop, rollouts):
    return violations(loop, compare(loop, None, (0,), rollouts).result)


@pytest.mark.parametrize(
    "running", ["max(u - 0.5, 0)^2", "-min(0.5 - u, 0)", "where(u < 0.5, 0, u)", "u^2 + (u > 0.5)"]
)
def test_violations_are_counted_and_located(running):
    loop = make_loop(with_cost({"running": running}, DECAY, horizon=1.0))
    (found,) = violations_of(loop, 4)
    assert found["share_of_rollouts"] == 1
    assert found["share_of_time"] == pytest.approx(np.log(2), abs=0.02)
    assert found["largest_excess"] == pytest.approx(np.exp(-0.02) - 0.5, abs=1e-3)
    assert found["region"] == [[3 / 16], [13 / 16]]


def test_a_limit_applies_only_where_its_term_does():
    model = with_cost({"running": "(x > 0.6) * max(u - 0.5, 0) + max(u - 2, 0)"}, DECAY, mesh=meshes.even(9))
    model["actuators"]["width"] = 0.2
    near, never = violations_of(make_loop(model), 2)
    assert near["region"][0][0] == 0.625
    assert (never["share_of_rollouts"], never["largest_excess"]) == (0, 0)


@pytest.mark.needs("optimizer", "network")
def test_training_learns_to_keep_a_limit_and_the_report_says_so():
    cost = {"weight": 3e4, "targets": [{"region": [0.2, 0.4], "value": 1.0}], "running": "30 * max(u - 0.7, 0)^2"}
    run = codesign.fit(brief(60, with_cost(cost, noise=0.2)), {"model.optimizer.race": 0})
    result = codesign.evaluate(run, rollouts=50)
    assert result["objective"] < 0.5 * result["classical_objective"]
    assert result["violations"][0]["largest_excess"] < 0.1
    assert "max(u - 0.7, 0) is violated in" in rows(result)["limit"]
    assert 'alt="limits"' in codesign.report(run, rollouts=8).read_text()


@pytest.mark.needs("optimizer", "network")
def test_a_cost_without_targets_is_minimised_even_below_zero():
    learning = Learning()
    run = codesign.fit(
        brief(60, with_cost({"weight": 3e3, "running": "-tanh(u)"}), callbacks=[learning]), {"model.optimizer.race": 0}
    )
    assert learning.after < learning.before - 5
    assert 'alt="animation"' in codesign.report(run, rollouts=2).read_text()


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        ({"targets": [{"weight": "x - 0.5"}]}, r"targets\[0\].weight: is negative"),
        ({"targets": [{"weight": "t > 5"}]}, "is zero wherever"),
        ({"running": "max(T - 1, 0)"}, "cost.running: the name 'T' is unknown"),
        ({"running": "1j * u"}, "cost.running: is complex"),
        ({"running": "sqrt(u - 1)"}, "cost.running: is not a number"),
        ({}, "targets: is empty"),
    ],
)
def test_bad_costs_are_refused_by_name(cost, words):
    with pytest.raises(InputError, match=words):
        make_loop(with_cost(cost), active=0.1)


def test_a_target_may_begin_after_the_free_motion_has_run_away():
    model = with_cost({"targets": [{"weight": "t > 0.8"}]}, equation(RAD, reaction="40 * u", initial=1), horizon=1.0)
    assert abs(codesign.evaluate(codesign.fit(brief(1, model)), rollouts=2, search=False)["policy_gap"]) < 0.01
