"""The price of control, and what cost terms see beside the state."""

import json

import numpy as np
import pytest
import torch

import codesign
from codesign import CostTerm
from codesign.config.files import merge
from codesign.initialization.lqg_solver import LQGSolver
from codesign.rollouts.measure import measure
from tests.cases import ALL_CASES
from tests.helpers import brief, equation, make_loop, small, warnings_of


def flat_rod(effort, noise, unit=1.0):
    """A field that stays flat: z' = z + dt u, from 1, at a cost of 3 z'² + effort u² / 2 per unit of time."""
    problem = {
        "equation": equation("ReactionAdvectionDiffusion", diffusivity=1e4, boundary="neumann", initial=1.0, gain=unit),
        "grid": {"points": 5},
        "horizon": 1.0,
        "dt": 0.1,
        "rho": 1e8,
        "noise": noise,
        "cost": {"weight": 3.0, "targets": [{"value": 0.0}], "effort": effort},
    }
    actuators = {"count": 1, "width": 1e3, "positions": [0.5], "learn_positions": False}
    return {"problem": problem, "actuators": actuators, "policy": {"hidden": [8], "sees_time": True}}


def scalar_riccati(effort, dt=0.1):
    to_go = 0.0
    for _ in range(10):
        ahead, price = to_go + 3 * dt, effort * dt / 2
        to_go = ahead * price / (price + ahead * dt**2)
    return to_go


@pytest.mark.parametrize(("effort", "noise"), [(0.1, 0), (0.1, 0.01), (4.0, 1.0), (0.0, 0.01)])
def test_the_optimum_is_that_of_the_riccati_equation_whatever_the_noise(effort, noise):
    loop = make_loop(flat_rod(effort, noise))
    solver, layout = LQGSolver(loop), loop.design.layout
    expected = pytest.approx(scalar_riccati(effort), rel=1e-3, abs=1e-7)
    assert solver.objectives([layout])[0] == expected
    assert measure(loop, solver.controller(layout), (0,), 4).objective == expected


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_free_control_is_free_in_any_units(unit):
    run = codesign.fit(brief(1, flat_rod(0.0, 0, unit)))
    record = json.loads((run / "design.json").read_text())
    assert record["objective"] < 1e-6
    assert "policy_gap" not in record
    assert codesign.load(run)(torch.ones(1, 1, 5), 0.0).item() == pytest.approx(-10 / unit, rel=1e-3)


@pytest.mark.needs("optimizer", "network")
def test_free_control_is_learned_without_a_linear_start_in_any_units():
    for unit in (1e-6, 1e6):
        run = codesign.fit(brief(60, flat_rod(0.0, 0, unit)), {"model.policy.linear_start": False})
        record = json.loads((run / "design.json").read_text())
        assert record["objective"] < 0.02 * record["uncontrolled_objective"]


def test_the_effort_prices_the_plain_square_of_the_field_also_under_correlated_noise():
    loop = make_loop(small(problem={"cost": {"effort": 0.3}, "noise": 0.2, "correlation_length": 0.2}), active=0.5)
    paths = loop.run(loop.sample((0,), range(3)))
    fields = paths.commands @ loop.footprints(loop.design.positions, loop.design.widths)
    torch.testing.assert_close(paths.terms().control_cost, 0.3 / 2 * 0.02 * loop.task.domain.integral(fields**2))


@pytest.mark.parametrize("name", ALL_CASES)
def test_the_effort_is_a_factor_on_the_price_without_noise_for_every_kind_of_actuator(name):
    prices = []
    for problem in ({"cost": {"effort": 0.25}}, {"noise": 0}):
        loop = make_loop(merge(ALL_CASES[name], {"problem": problem}))
        basis = loop.basis()
        prices.append(basis.from_commands @ basis.gram @ basis.from_commands.T)
    torch.testing.assert_close(prices[0], 0.25 * prices[1])


def test_faint_noise_is_named_as_the_price_of_control():
    _, text = warnings_of(brief(1, flat_rod(None, 0.00177)))
    assert "price of control" in text and "320,000 times" in text and "cost.effort" in text
    assert "price of control" not in warnings_of(brief(1, flat_rod(1.0, 0.00177)))[1]


class CommandPrice(CostTerm):
    def rate(self, state, t, domain, *, commands, parameters):
        return parameters["price"] / 2 * commands.square().sum(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rig", [{}, {"lag": 0.05, "gain": 0.5, "command_limits": [-1.0, 2.0]}])
def test_a_term_sees_the_physical_commands_and_the_parameters(rig, dtype):
    problem = {"parameters": {"price": 0.7}, "cost": {"terms": [CommandPrice()]}}
    plain, priced = (make_loop(small(problem=own, actuators=rig), dtype, active=0.5) for own in ({}, problem))
    priced.design.load_state_dict(plain.design.state_dict())
    noise = plain.sample((0,), range(3))
    with torch.no_grad():
        before, after = plain.run(noise), priced.run(noise)
    expected = before.terms().state_cost + 0.02 * 0.7 / 2 * before.commands.square().sum(2)
    torch.testing.assert_close(after.terms().state_cost, expected)


def test_a_running_cost_sees_each_rollouts_own_parameters():
    parameters = {"level": "uniform(1, 2)", "scale": 3.0}
    cost = {"weight": 1.0, "targets": [], "running": "scale * level + 0 * u"}
    loop = make_loop(small(problem={"parameters": parameters, "cost": cost}))
    noise = loop.sample((0,), range(5))
    levels = noise.parameters["level"].numpy()
    assert np.ptp(levels) > 0.1
    with torch.no_grad():
        np.testing.assert_allclose(loop.run(noise).terms().costs[0], 3 * levels * 0.2)
