"""What is done to train on a plant: shared starts, and finite differences in place of autograd."""

import numpy as np
import pytest
import torch

import codesign
from codesign import Loss
from codesign.control.settings import ModelSettings
from codesign.rollouts.differentiability import possible_gradients
from codesign.rollouts.paths import Terms
from codesign.rollouts.weighting import weigh_update
from tests.cases import RAD
from tests.helpers import equation, make_loop, small

CUBIC = small(problem={"equation": equation(RAD, diffusivity=0.5, reaction="3 * u - 9 * u^3", initial="sin(pi * x)")})


class Leak(codesign.Plant):
    def __init__(self):
        self.random = np.random.default_rng(0)

    def reset(self, batch):
        return self.random.normal(size=(batch, 1, 17))

    def step(self, state, forcing, t):
        return state + 0.02 * (forcing[:, None] - state)


class Rig(Leak):
    """It keeps its own state, and ignores the one that it is handed."""

    def reset(self, batch):
        self.state = super().reset(batch)
        return self.state

    def step(self, state, forcing, t):
        self.state = super().step(self.state, forcing, t)
        return self.state


class Detached(codesign.Equation):
    def linear(self, domain):
        return domain.laplacian

    def nonlinear(self, state, t, domain):
        return -(state.detach() ** 3)


def loop_on(system, **keywords):
    return make_loop(small(problem={"equation": system}), **keywords)


@torch.no_grad()
def test_twins_and_repeated_noise_share_their_start_and_other_rollouts_do_not():
    loop = loop_on(Leak())
    noise, other = (loop.sample((seed,), range(6), antithetic=True) for seed in (0, 1))
    first, between, again = (loop.run(each).states[0] for each in (noise, other, noise))
    assert torch.equal(first[::2], first[1::2])
    assert torch.equal(first, again)
    assert len(torch.cat([first, between]).unique(dim=0)) == 6


@torch.no_grad()
def test_a_plant_with_hidden_state_keeps_the_starts_that_it_gave():
    loop = loop_on(Rig())
    paths = loop.run(loop.sample((0,), range(6), antithetic=True))
    start, following = paths.states[:2, :, 0]
    assert len(start.unique(dim=0)) == 6
    torch.testing.assert_close(following, start + 0.02 * (paths.noise.forcing[0] - start))


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (CUBIC["problem"]["equation"], ["pathwise", "score_function"]),
        (Detached(), ["score_function"]),
        (Leak(), ["pathwise", "score_function"]),
        (Rig(), ["score_function"]),
    ],
)
def test_only_gradients_that_are_true_are_offered(system, expected):
    assert possible_gradients(loop_on(system)) == expected


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_finite_differences_give_the_gradient_through_the_solver(problems, dtype):
    real, hidden = make_loop(CUBIC, dtype, active=0.1), loop_on(problems.Hidden(CUBIC["problem"]), dtype=dtype)
    hidden.design.load_state_dict(real.design.state_dict())
    noise, some = real.sample((0,), range(5)), [0, 3]
    exact, differenced = (
        torch.autograd.grad(loop.run(noise, "pathwise").terms().objective[:, some].sum(), loop.design.parameters())
        for loop in (real, hidden)
    )
    for found, expected in zip(differenced, exact, strict=True):
        assert (found - expected).norm() < 0.01 * expected.norm()


def test_few_rollouts_are_differenced_and_each_keeps_its_weight_on_average():
    model = ModelSettings(loop_on(Leak()).task.problem, loss=Loss())
    generator, costs, mean = torch.Generator().manual_seed(0), torch.linspace(0, 3, 32).exp(), torch.zeros(32)
    for _ in range(2000):
        order = torch.randperm(32, generator=generator)
        terms = Terms(costs[None, order], *[torch.zeros(1, 32)] * 3)
        (factors,) = weigh_update(terms, model, "pathwise", cooled=1.0).factors["state_cost"]
        assert factors.count_nonzero() == 4
        mean[order] += factors.float() / 2000
    for group in (mean * costs.sum()).view(4, 8):
        assert group.mean().item() == pytest.approx(1, abs=0.15)
