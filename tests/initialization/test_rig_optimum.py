"""The exact optimum with lag, a sample period and set points."""

import control
import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import codesign
from codesign.config.files import merge
from codesign.initialization.lqg_solver import LQGSolver, unmodelled
from tests.cases import STEERED
from tests.helpers import brief, equation, make_loop, small

RIG = {"lag": [0.07, 0.02], "gain": [1.0, 0.6], "positions": [0.25, 0.625], "command_price": 0.02}
SENSORS = {"positions": [0.3, 0.8], "noise": 0.05}
UNSTABLE = equation("ReactionAdvectionDiffusion", diffusivity=0.2, reaction="4 * u", boundary="neumann")


def cost_per_period(solver, period, reads_sensors):
    """The stationary optimum by python-control, of the system as it is seen at the samples."""
    model, layout = solver.model, solver.placement.start(np.random.default_rng(0))
    a, g, w, q = (own[0].numpy() for own in (model.transition, model.forcing, model.noise_covariance, model.quadratic))
    fields = np.array(RIG["gain"])[:, None] * solver.hardware.fields(layout).numpy()
    kept, n = np.diag(np.exp(-model.dt / np.array(RIG["lag"]))), len(a)
    # One step of (state, what acts, command).
    actuators = np.hstack([np.zeros((2, n)), kept, np.eye(2) - kept])
    step = np.vstack([np.pad(a, ((0, 0), (0, 4))) + g @ fields.T @ actuators, actuators, np.eye(n + 4)[-2:]])
    effort = fields * solver.task.domain.weights @ fields.T
    price = block_diag(np.diag(q), model.dt / 2 * effort, model.dt / 2 * RIG["command_price"] * np.eye(2))
    lifted, weight, noise, unavoidable = np.eye(n + 4), 0, 0 * step, 0.0
    for _ in range(period):
        lifted, noise = step @ lifted, step @ noise @ step.T + np.pad(w, (0, 4))
        weight, unavoidable = weight + lifted.T @ price @ lifted, unavoidable + np.trace(price @ noise)
    weight = (weight + weight.T) / 2
    (a, b), (q, cross), r = np.hsplit(lifted[:-2], [-2]), np.hsplit(weight[:-2], [-2]), weight[-2:, -2:]
    gain, to_go, _ = control.dlqr(a, b, q, r, cross)
    total = unavoidable + np.trace(to_go @ noise[:-2, :-2])
    if not reads_sensors:
        return total
    c, errors = solver.probes(layout[2:]).numpy(), SENSORS["noise"] ** 2 * np.eye(2)
    prior = control.dlqe(a[:n, :n], np.eye(n), c, (noise + noise.T)[:n, :n] / 2, errors)[1]
    posterior = prior - prior @ c.T @ np.linalg.solve(c @ prior @ c.T + errors, c @ prior)
    return total + np.trace((r + b.T @ to_go @ b) @ gain[:, :n] @ posterior @ gain[:, :n].T)


@pytest.mark.parametrize("reads_sensors", [False, True])
@pytest.mark.parametrize("period", [1, 4])
def test_the_optimum_grows_at_the_stationary_rate_of_python_control(period, reads_sensors):
    def solved(horizon):
        problem = {"equation": UNSTABLE, "horizon": horizon, "cost": {"targets": [{"region": [0.2, 0.7]}]}}
        sensors = SENSORS if reads_sensors else {}
        loop = make_loop(small(problem=problem, actuators=RIG, sensors=sensors, policy={"period": 0.02 * period}))
        solver = LQGSolver(loop)
        return solver, solver.objectives([loop.design.layout])[0]

    (solver, shorter), (_, longer) = solved(8.0), solved(9.6)
    assert (longer - shorter) / (80 / period) == pytest.approx(cost_per_period(solver, period, reads_sensors), rel=1e-5)


@pytest.mark.parametrize("sensors", [{}, SENSORS | {"delay": 2}], ids=["state", "delayed sensors"])
def test_the_optimal_controller_costs_what_is_predicted_with_set_points(sensors):
    problem = STEERED | {"equation": equation("Heat", diffusivity=0.5, initial="normal(0.5, 0.3)"), "horizon": 0.4}
    loop = make_loop(small(problem=problem, actuators=RIG, sensors=sensors, policy={"period": 0.06}))
    solver, layout = LQGSolver(loop), loop.design.layout
    with torch.no_grad():
        costs = solver.controller(layout)(loop.sample((0,), range(20000), True)).terms().objective.sum(0)
    assert costs.mean().item() == pytest.approx(solver.objectives([layout])[0], abs=4.5 * costs.std().item() / 141)


@pytest.mark.needs("search")
@pytest.mark.parametrize("sensing", [{}, {"sensors": {"count": 2, "noise": 0.05}, "policy": {"memory": True}}])
def test_a_linear_fit_on_a_rig_ends_at_its_optimum(sensing):
    model = small(problem=STEERED, actuators={"lag": 0.06}, **sensing)
    run = codesign.fit(brief(5, model), {"model.policy.period": 0.06})
    assert abs(codesign.evaluate(run, rollouts=300)["total_gap"]) < 0.003


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"actuators": {"gain": "normal(1, 0.1)"}}, "gain is uncertain"),
        ({"problem": {"set_points": {"left": "uniform(1, 2) * t"}}}, "change over time"),
        ({"problem": {"cost": {"targets": [{"value": "left * right"}]}}}, "not linear in the set points"),
        ({"problem": {"cost": {"running": "(u - left)^2"}}}, "names a set point"),
    ],
)
def test_what_the_optimum_cannot_hold_is_named(changes, reason):
    assert unmodelled(make_loop(small(problem=STEERED))) is None
    assert reason in unmodelled(make_loop(merge(small(problem=STEERED), changes)))
