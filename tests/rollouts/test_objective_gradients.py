"""Both gradients, under other objectives, prices of control and terms that see the commands."""

import math

import pytest
import torch

from codesign import CostTerm
from codesign.control.losses import Loss
from codesign.control.objectives import Objective
from codesign.control.settings import ModelSettings
from codesign.rollouts.paths import Terms
from codesign.rollouts.weighting import weigh_update
from tests.helpers import make_loop, small
from tests.rollouts.test_losses import assert_gradient


class Wear(CostTerm):
    def rate(self, state, t, domain, commands):
        return 10 * commands.square().sum(1) * (2 + domain.integral(state[:, 0]).tanh())


class CautiousOfTheState(Objective):
    def value(self, state_cost, control_cost):
        return state_cost.mean() + 2 * state_cost.std() + 3 * control_cost.mean()


COSTS = {
    "tail": {"risk": {"cvar": 0.2}},
    "own": {"risk": CautiousOfTheState()},
    "effort": {"effort": 300.0},
    "commands": {"terms": [Wear()]},
    "all": {"risk": {"cvar": 0.2}, "effort": 100.0, "terms": [Wear()]},
}


def weighted(loop, noise, gradient, **loss):
    terms = loop.run(noise, gradient).terms()
    model = ModelSettings(loop.task.problem, loop.design.actuators, loss=Loss(gradient=gradient, **loss))
    weighting = weigh_update(terms, model, gradient, cooled=1.0)
    return weighting, weighting.loss(terms), terms


@pytest.mark.parametrize("name", COSTS)
def test_the_pathwise_gradient_is_that_of_the_objective(name):
    loop = make_loop(small(problem={"cost": COSTS[name]}), active=0.02)
    noise, objective = loop.sample((0,), range(12)), loop.task.problem.cost.objective
    weighting, loss, terms = weighted(loop, noise, "pathwise")
    assert weighting.value.item() == pytest.approx(objective.value(*terms.costs).item())
    size = terms.costs.sum(0).mean().item()
    if name == "own":
        costs = terms.costs.detach().requires_grad_()
        size *= torch.autograd.grad(objective.value(*costs), costs)[0].abs().amax(0).sum().item()
    assert_gradient(loop, size * loss, lambda: objective.value(*loop.run(noise).terms().costs))


@pytest.mark.parametrize("name", COSTS)
def test_the_score_function_agrees_with_the_pathwise_gradient(name):
    problem = {"cost": COSTS[name], "horizon": 0.06, "rho": 0.3, "grid": {"points": 9}}
    loop = make_loop(small(problem=problem, actuators={"width": 0.2}), active=1.0)
    weights, gradients = list(loop.design.network.parameters()), []
    for gradient in ("pathwise", "score_function"):
        total = 0
        for batch in range(8):
            noise = loop.sample((batch,), range(500), antithetic=True)
            weighting, loss, terms = weighted(loop, noise, gradient, min_ess=0.9999)
            is_tempered = gradient == "score_function" and loop.task.problem.cost.is_mean
            unit = weighting.tempering * loop.task.rho * terms.costs.detach().sum(0).mean() if is_tempered else 1
            total = total + torch.cat([own.flatten() for own in torch.autograd.grad(loss / unit, weights)])
        gradients.append(total)
    assert (gradients[1] - gradients[0]).norm() < 0.1 * gradients[0].norm()


def test_beta_falls_to_zero_unless_it_is_held():
    loop = make_loop(small())
    totals = 50 + torch.randn(1, 64, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    terms, rho = Terms(totals, *[0 * totals] * 3), loop.task.rho
    cooled, held = (
        weigh_update(terms, ModelSettings(loop.task.problem, loss=Loss(cooling=cooling)), "pathwise", cooled=5.0)
        for cooling in (True, False)
    )
    assert (cooled.tempering, cooled.value.item()) == (0, pytest.approx(totals.mean().item()))
    assert held.effective_sample_size.item() == pytest.approx(0.7 * 64, rel=0.01)
    rate = held.tempering.item() * rho
    assert held.value.item() == pytest.approx(-math.log((-rate * totals).exp().mean()) / rate)
