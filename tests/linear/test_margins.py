"""Margins against closed forms and python-control, and fixed points against their formulas."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

from codesign.linear.fixed_point import fixed_point
from codesign.linear.margins import Response, margins


def of_loop(a, b, c):
    """The margins of  x' = a x + b u  under  u = -c x."""
    a, b, c = map(np.atleast_2d, (a, b, c))
    return margins(Response(a - b @ c, b, -c))


def random_loop(seed, commands):
    """A plant with lightly damped or growing modes and a period's delay, under its LQR."""
    control, rng = pytest.importorskip("control"), np.random.default_rng(seed)
    poles = rng.uniform(0.97, 1.01, 3) * np.exp(1j * rng.uniform(0.02, 2.5, 3))
    a = np.zeros((6 + commands,) * 2)
    for at, pole in zip((0, 2, 4), poles, strict=True):
        a[at : at + 2, at : at + 2] = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    a[:6, 6:], b = rng.normal(size=(6, commands)), np.eye(6 + commands)[:, 6:]
    return a, b, control.dlqr(a, b, np.eye(len(a)), 10 ** rng.uniform(0, 3) * np.eye(commands))[0]


@pytest.mark.parametrize(("pole", "gain"), [(0.9, 0.5), (1.0, 0.2), (1.2, 0.7)])
def test_a_first_order_loop_has_the_margins_of_its_formulas(pole, gain):
    found, crossover = of_loop(pole, 1.0, gain), math.acos((1 + pole**2 - gain**2) / (2 * pole))
    phase = math.pi - np.angle(np.exp(1j * crossover) - pole)
    assert found.gain == pytest.approx((1 + pole) / gain)
    assert found.lower_gain == pytest.approx(max(pole - 1, 0) / gain)
    assert (found.phase, found.delay) == pytest.approx((math.degrees(phase), phase / crossover), rel=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_the_margins_are_python_controls_worst_with_one_loop_open_at_a_time(seed):
    control, commands = pytest.importorskip("control"), 1 + seed % 2
    a, b, c = random_loop(seed, commands)
    factors, phases, disks = [], [], []
    for own in range(commands):
        others = np.arange(commands) != own
        opened = control.ss(a - b[:, others] @ c[others], b[:, [own]], c[[own]], 0, 1)
        resonances = np.unique(abs(np.angle(opened.poles())).round(6))[:, None] + np.linspace(-3e-3, 3e-3, 100)
        frequencies = np.concatenate([np.linspace(0, math.pi, 3000), resonances.ravel()])  # its splines need both
        sampled = control.frd(opened, np.unique(frequencies.clip(1e-3, math.pi - 1e-3)), smooth=True)
        gains, angles, *_ = control.stability_margins(sampled, returnall=True)  # its polynomials have false roots
        at_the_ends = -1 / opened([1, -1]).real
        factors, phases = [*factors, *gains, *at_the_ends], [*phases, *abs(angles)]
        disks.append(control.disk_margins(opened, np.linspace(0, math.pi, 3000))[0])
    found = of_loop(a, b, c)
    assert found.gain == pytest.approx(min(each for each in factors if each > 1), rel=1e-3)
    assert found.lower_gain == pytest.approx(max((each for each in factors if 0 < each < 1), default=0), rel=1e-3)
    assert (found.phase, found.disk) == pytest.approx((min(phases, default=math.inf), min(disks)), rel=3e-3)


def test_the_joint_disk_margin_is_that_of_the_best_scaling_which_is_exact_for_two_commands():
    a, b, c = random_loop(1, 2)

    def size(angle):
        matrix = np.eye(2) / 2 - c @ np.linalg.solve(np.exp(1j * angle) * np.eye(len(a)) - a + b @ c, b)
        return minimize_scalar(lambda log: np.linalg.norm(matrix * np.exp([[0, log], [-log, 0]]), 2)).fun

    found = of_loop(a, b, c)
    assert found.joint_disk == pytest.approx(1 / max(map(size, np.linspace(0, math.pi, 200))), rel=0.01)
    assert found.joint_disk < 0.95 * found.disk


def solved(advance, *guess):
    jacobian = lambda point: torch.autograd.functional.jacobian(advance, point)  # noqa: E731
    found = fixed_point(advance, jacobian, torch.tensor(guess, dtype=torch.float64))
    return found and found.point.tolist()


def test_a_fixed_point_is_found_past_a_saturation_keeps_what_is_conserved_and_may_not_exist():
    assert solved(lambda x: x - 0.05 * (x - 1).clamp(-0.1, 0.1), 3.0) == pytest.approx([1.0])
    assert solved(lambda x: 0.2 - 3 * x.tanh(), 0.9) == pytest.approx([0.05003], rel=1e-3)
    assert solved(lambda x: x + 0.1 * (x.flip(0) - x), 1.0, 4.0) == pytest.approx([2.5, 2.5])
    assert solved(lambda x: x + 0.01, 0.0) is None
