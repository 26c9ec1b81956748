"""The soft arm against the elastica's own solutions, its energy, and PyElastica."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_bvp

import codesign
from codesign import Grid
from codesign.config.files import merge
from codesign.errors import InputError
from codesign.rollouts.paths import run_agent
from codesign.spde import SoftArm
from tests.helpers import ROOT, Learning, brief, equation, free_states, make_loop, orders, shipped, small

MATTIASSON = {1: (0.3017, 0.0564), 2: (0.4935, 0.1606), 5: (0.7138, 0.3876), 10: (0.8106, 0.5550)}
"""By P L² / EI, the tip's deflection and shortening over L: Mattiasson (1981), Int. J. Numer. Methods Eng. 17."""


@pytest.mark.parametrize("load", MATTIASSON)
def test_a_tip_load_gives_the_tabulated_deflection(load):
    length, stiffness = 0.5, 0.03
    arm = SoftArm(stiffness, mass=0.4, viscous=3.0, tip_load=[0, load * stiffness / length**2])
    x, y = free_states(arm, Grid(length, 17), 6.0, 0.1)[1][-1, :2, -1] / length
    assert (y, 1 - x) == pytest.approx(MATTIASSON[load], rel=0.004)


def test_a_tapered_arm_with_a_payload_sags_as_the_elastica_does_to_second_order():
    def rates(s, values):  # the angle, the moment, and the place
        angle, moment = values[:2]
        beyond = 0.5 + 2 * ((1 - s) - 0.25 * (1 - s**2))
        return np.array([moment / (1 - 0.5 * s) ** 2, 3 * beyond * np.cos(angle), np.cos(angle), np.sin(angle)])

    def ends(base, tip):
        return np.array([base[0] - 0.3, tip[1], base[2], base[3]])

    exact = solve_bvp(rates, ends, np.linspace(0, 1, 50), np.zeros((4, 50)), tol=1e-8).y[2:, -1]
    arm = SoftArm("(1 - 0.5 * x)^2", "2 - x", viscous=12.0, gravity=[0, -3], direction=0.3, tip_mass=0.5)
    tips = [free_states(arm, Grid(1.0, points), 20.0, 0.25)[1][-1, :2, -1].numpy() for points in (9, 17, 33)]
    assert orders([np.linalg.norm(tip - exact) for tip in tips]) == pytest.approx([2, 2], abs=0.1)


def test_a_uniform_moment_closes_it_into_a_circle():
    problem = {"equation": equation("SoftArm", kelvin_voigt=0.3), "noise": 0, "horizon": 6.0, "dt": 0.1}
    actuators = {"count": 1, "kind": "moment", "footprint": "indicator", "width": 0.6, "positions": [0.5]}
    loop = make_loop(small(problem=problem, actuators=actuators, policy={"orthonormal": False}))
    with torch.no_grad():
        loop.design.network.matrices[-1].zero_()[:, -1] = 2 * math.pi
        x, y, curvature, _ = loop.run(loop.sample((0,), range(1))).states[-1, 0]
    assert math.hypot(x[-1], y[-1]) < 1e-4
    assert curvature.tolist() == pytest.approx([2 * math.pi] * 17, rel=1e-3)
    assert torch.hypot(x, y - 1 / (2 * math.pi)).tolist() == pytest.approx([1 / (2 * math.pi)] * 17, rel=0.015)


def energies(states, gravity):
    """Of a uniform arm of unit length, mass and stiffness, from the nodes' curvatures and their rates alone."""
    points = states.shape[-1]
    weights = torch.full([points], 1 / (points - 1), dtype=torch.float64)
    weights[[0, -1]] /= 2
    angles, rates = ((own * weights).cumsum(1)[:, :-1] for own in (states[:, 2], states[:, 3]))
    speeds = (1j * torch.exp(1j * angles) * rates).cumsum(1).abs() / (points - 1)
    elastic = states[:, 2, :-1].square() @ weights[:-1]
    return (speeds.square() @ weights[1:] + elastic) / 2 + gravity * states[:, 1] @ weights


@pytest.mark.parametrize("dt", [0.005, 0.02])
def test_without_damping_it_keeps_its_energy_through_large_swings(dt):
    arm = SoftArm(kelvin_voigt=0.0, gravity=[0, -5], initial="5 * cos(pi * x / 2)")
    states = free_states(arm, Grid(1.0, 17), 4.0, dt)[1]
    found = energies(states, 5)
    assert states[:, 1, -1].min() < -0.5 < 0.5 < states[:, 1, -1].max()
    assert (found / found[0] - 1).abs().max() < 1e-6


@pytest.mark.parametrize("dt", [0.1, 1.0, 30.0])
def test_no_step_is_too_long_to_be_stable(dt):
    states = free_states(SoftArm(kelvin_voigt=0.0, initial="8 * cos(9 * x)"), Grid(1.0, 17), 40 * dt, dt)[1]
    assert energies(states, 0).diff().max() < 1e-9


def test_small_swings_have_the_cantilevers_frequency():
    states = free_states(SoftArm(kelvin_voigt=0.0, initial="0.01 * (1 - x)^1.5"), Grid(1.0, 17), 18.0, 0.02)[1]
    tip = states[:, 1, -1].numpy()
    crossings = np.flatnonzero(np.diff(np.sign(tip)))
    assert math.pi / (0.02 * np.diff(crossings).mean()) == pytest.approx(3.516, rel=0.004)


def test_the_kernels_run_it_and_give_pytorchs_gradient():
    loop = make_loop(shipped("soft_arm", problem={"horizon": 0.12, "grid": {"points": 9}}, actuators=WIDE), active=0.3)
    noise, gradients = loop.sample((0,), range(4)), []
    for paths in (loop.run(noise, "pathwise"), run_agent(loop.task, noise, loop.agent())):
        gradients.append(torch.autograd.grad(paths.terms().objective.sum(), list(loop.design.parameters())))
    assert {each.backend for each in loop.task.kernels.values()} == {"native"}
    torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-12)


WIDE = {"width_bounds": [0.03, 0.07]}


@pytest.mark.slow
def test_it_follows_pyelastica_through_a_large_swing(monkeypatch):
    pytest.importorskip("elastica")
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from soft_arm import SWINGS, swing

    miss, path = swing(SWINGS["From a curl of 160°"], horizon=0.8, elements=30)
    assert miss < 0.02
    assert path > 3


@pytest.mark.slow
@pytest.mark.needs("optimizer", "network")
def test_it_learns_to_reach_past_an_obstacle_and_the_report_draws_it():
    obstacle = "300 * max(0.05 - sqrt((position_x - 0.3)^2 + (position_y + 0.25)^2), 0)^2"
    problem = {"grid": {"points": 9}, "dt": 0.08, "cost": {"running": obstacle}}
    model = shipped("soft_arm", problem=problem, actuators=WIDE | {"search": False}, sensors={"search": False})
    model["problem"]["equation"]["init_args"] |= {"stiffness": 0.01, "gravity": [0, -1]}
    learning = Learning()
    run = codesign.fit(brief(80, model, callbacks=[learning]))
    assert learning.share_left < 0.3
    page = codesign.report(run, rollouts=8)
    assert {"poses.png", "animation.gif"} <= {path.name for path in (page.parent / "figures").iterdir()}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"problem": {"grid": {"length": [1, 1], "points": [9, 9]}}}, "needs a plain 1D grid"),
        ({"problem": {"equation": {"init_args": {"stiffness": "0.5 - x"}}}}, "stiffness: must be positive"),
        ({"problem": {"equation": {"init_args": {"gravity": [1]}}}}, "gravity: must be"),
        ({"problem": {"equation": {"init_args": {"stiffness": 1e-6, "gravity": [0, -1e6]}}}}, "too limp"),
        ({"actuators": {"field": "position_x"}}, "only a bending moment"),
    ],
)
def test_bad_settings_are_refused(changes, words):
    model = small(problem={"equation": equation("SoftArm"), "cost": {"targets": [{}]}})
    with pytest.raises(InputError, match=words):
        make_loop(merge(model, changes))
