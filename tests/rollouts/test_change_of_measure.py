"""Girsanov's formula, which every loss rests on."""

import math

import pytest
import torch

from tests.cases import CASES
from tests.helpers import make_loop, quick_only

ROLLOUTS = 20000


@pytest.mark.parametrize(
    "case", quick_only(CASES, "heat", "state-dependent gain", "correlated", "boundary", "two noisy fields", "mesh")
)
@torch.no_grad()
def test_the_weight_has_mean_one_and_recovers_uncontrolled_statistics(case):
    loop = make_loop(CASES[case], active=1.0)
    rho, network = loop.task.rho, loop.design.network
    network.matrices[-1][:, -1] = 3 * network.matrices[-1].norm(dim=1)  # a steady push, beside the feedback
    for _ in range(4):  # toward ρ P = 1, where the weights matter yet have a small variance
        effort = loop.run(loop.sample((0,), range(100))).terms().control_effort.sum(0).mean()
        network.output_scale /= (rho * effort).sqrt()
    paths = loop.run(loop.sample((1,), range(ROLLOUTS)))
    terms = paths.terms()
    weight = torch.exp(-math.sqrt(rho) * terms.noise_term.sum(0) - rho / 2 * terms.control_effort.sum(0))
    assert abs(weight.mean() - 1) < 4 * weight.std() / math.sqrt(ROLLOUTS) < 0.08

    controlled = paths.states[-1].flatten(1)
    free = loop.run_uncontrolled(loop.sample((2,), range(ROLLOUTS))).states[-1].flatten(1)
    shift = controlled.mean(0) - free.mean(0)
    controlled, free = ((states - free.mean(0)) @ shift for states in (controlled, free))

    def errors_apart(a, b):
        return abs(a.mean() - b.mean()) / ((a.var() + b.var()) / ROLLOUTS).sqrt()

    assert errors_apart(controlled, free) > 10
    assert errors_apart(weight * controlled, free) < 4
    assert errors_apart(weight * controlled**2, free**2) < 4
