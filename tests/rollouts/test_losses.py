import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from codesign.config.files import merge
from codesign.control.losses import Loss
from codesign.rollouts.paths import Terms
from codesign.rollouts.pilot import rescale
from codesign.rollouts.weighting import tempering, weigh
from tests.cases import ALL_CASES, CASES
from tests.helpers import make_loop, small, start_without_race, weighting_of

PLAIN = Loss("exponentiated", min_ess=0, centred=False, cost_to_go=False)


def assert_gradient(loop, loss, objective, tolerance=1e-5):
    """Each parameter's gradient of `loss` equals central differences of objective(), along a random direction."""
    generator = torch.Generator().manual_seed(0)
    parameters = list(loop.design.parameters())
    for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
        direction = torch.randn(parameter.shape, generator=generator).double()
        direction *= loop.design.movable if parameter is loop.design.fractions else 1
        near, far = (central_difference(objective, parameter, direction, step) for step in (3e-7, 6e-7))
        assert gradient.abs().max() > 0
        # A sensor on a node sits on a kink, where the difference is of first order. Extrapolation removes that error.
        assert (gradient * direction).sum().item() == pytest.approx(2 * near - far, rel=tolerance, abs=1e-7)


@torch.no_grad()
def central_difference(objective, parameter, direction, step):
    start, values = parameter.data, []
    for sign in (1, -1):
        parameter.data = start + sign * step * direction
        values.append(objective().item())
    parameter.data = start
    return (values[0] - values[1]) / (2 * step)


def control_fields(loop, paths):
    """Φ along recorded states, from the physical commands and footprints alone."""
    design, task, controller = loop.design, loop.task, loop.controller()
    seen, (measurement, level) = paths.physical_states[:-1], loop.measurement()
    if design.sensors.exist:
        seen = measurement.along(paths.states[:-1], paths.noise.sensors) + level
        seen = seen.unflatten(-1, (-1, design.sensed.count))
    commands, memory = [], controller.initial_memory(seen.shape[1])
    for step in range(0, task.steps, design.period):
        command, memory = controller.step(seen[step], step * task.dt, memory, paths.noise.set_points[step])
        commands += [command] * design.period
    kept = (-task.dt / task.domain.tensor(design.actuators.lags)).exp().repeat_interleave(loop.ratings.repeats)
    acting = list(itertools.accumulate(commands[: task.steps], lambda a, c: kept * a + (1 - kept) * c, initial=0))[1:]
    gains = paths.noise.gains if paths.noise.gains.numel() else 1
    return gains * torch.stack(acting) @ loop.footprints(design.positions, design.widths)


@pytest.mark.needs("position-gradient")
@pytest.mark.parametrize("case", CASES)
def test_gradient_is_that_of_the_kl_divergence_with_the_paths_held_fixed(case):
    loop = make_loop(CASES[case] | {"problem": CASES[case]["problem"] | {"rho": 0.05}}, active=0.02)
    task = loop.task
    if case.startswith("memory") or case == "learned sensors":
        start_without_race(loop)  # so that the gradient passes through a linear feedback too
        assert loop.design.linear.matrices.any()
        loop.design.network.has_nonlinear_memory = case.startswith("memory")
        rescale(loop, 0, 0.05)  # beside an optimal feedback, the network's share would be lost in rounding
    paths = loop.run(loop.sample((0,), range(12)))
    terms = paths.terms()
    forcing = (control_fields(loop, paths) + paths.noise.forcing).detach()
    path_cost = (terms.state_cost + terms.noise_term / math.sqrt(task.rho) + terms.control_effort / 2).sum(0)
    gibbs = torch.softmax(-task.rho * path_cost.detach(), 0)

    def divergence():
        """-Σ E log p(path), where a path's density is that of the noise which it implies.

        The square of the noise as it was drawn is taken off, since that large constant would drown the differences.
        """
        implied, drawn = (forcing - control_fields(loop, paths)).flatten(0, 1), paths.noise.forcing.flatten(0, 1)
        squares = (task.noise.dual(implied - drawn) * (implied + drawn)).view(task.steps, 12, -1).sum((0, 2))
        return gibbs @ squares * task.rho * task.dt / 2

    assert_gradient(loop, weigh(terms, PLAIN, task.rho).loss(terms), divergence, 1e-4)


@pytest.mark.needs("position-gradient")
@pytest.mark.parametrize("case", ALL_CASES)
def test_pathwise_gradient_is_that_of_the_log_objective(case):
    loop = make_loop(merge(ALL_CASES[case], {"actuators": {"command_price": 0.1}}), active=0.02)
    noise = loop.sample((0,), range(6))
    terms = loop.run(noise, "pathwise").terms()
    loss = weighting_of(terms, loop, Loss("pathwise")).loss(terms)
    assert_gradient(loop, loss, lambda: loop.run(noise).terms().objective.sum().log())


@pytest.mark.needs("network", "position-gradient")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"actuators": {"command_price": 1.0}},
        {"sensors": {"count": 2, "noise": 0.05}, "policy": {"memory": 8, "linear_start": False}},
    ],
)
def test_the_score_function_gradient_descends_the_objective(changes):
    loop = make_loop(small(**changes), active=0.3)
    noise, gradients = loop.sample((0,), range(20000), antithetic=True), []
    for loss, mode in ((Loss("exponentiated", min_ess=0.999), "score_function"), (Loss("pathwise"), "pathwise")):
        terms = loop.run(noise, mode).terms()
        weighting = weighting_of(terms, loop, loss)
        unit = terms.objective.sum(0).mean() if mode == "pathwise" else 1 / (weighting.tempering * loop.task.rho)
        gradients.append(torch.autograd.grad(unit.detach() * weighting.loss(terms), list(loop.design.parameters())))
    for estimate, exact in zip(*gradients, strict=True):
        assert (estimate - exact).norm() < 0.15 * exact.norm()
    few = loop.sample((1,), range(1000), antithetic=True)
    with torch.no_grad():
        for parameter, estimate in zip(loop.design.parameters(), gradients[0], strict=True):
            before = loop.run(few).terms().objective.sum()
            parameter -= 1e-6 * estimate / estimate.norm()
            assert loop.run(few).terms().objective.sum() < before


def test_the_printed_loss_is_the_papers_expression():
    state, noise, effort = torch.rand(3, 4, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    terms = Terms(state, noise, effort, 0 * effort)
    j, n, p = state.sum(0), noise.sum(0), effort.sum(0)
    expected = torch.softmax(-4 * (j + n / 2 + p / 2), 0) @ (-2 * n - 2 * p)
    torch.testing.assert_close(weigh(terms, Loss("printed"), rho=4.0).loss(terms), expected)


@given(st.integers(0, 1000), st.floats(-4, 12), st.floats(0.1, 0.9))
def test_tempering_is_the_largest_that_keeps_the_sample_size(seed, log_spread, share):
    exponents = 10**log_spread * torch.randn(100, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    beta = tempering(exponents, 100 * share)
    size = 1 / torch.softmax(beta * exponents, 0).square().sum()
    assert 0 < beta <= 1
    assert size >= 100 * share if beta == 1 else size.item() == pytest.approx(100 * share, rel=1e-3)


def test_equal_costs_need_no_tempering():
    assert tempering(torch.zeros(10, dtype=torch.float64), 7) == 1


def test_set_points_jump_only_in_the_switched_rollouts_whatever_the_chunks():
    problem = {"set_points": {"level": "uniform(1, 2)"}, "cost": {"targets": [{"value": "level"}]}}
    loop = make_loop(small(problem=problem))
    plain, whole = (loop.sample((0,), range(8), True, switched).set_points for switched in (0, 4))
    torch.testing.assert_close(whole[5:, :4], 3 - plain[5:, :4])
    assert torch.equal(whole[:5], plain[:5]) and torch.equal(whole[:, 4:], plain[:, 4:])
    assert torch.equal(loop.sample((0,), range(2, 8), True, 4).set_points, whole[:, 2:])
