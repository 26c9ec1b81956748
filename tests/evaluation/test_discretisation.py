"""No wrong number without a warning."""

import json
import math
import re

import pytest
import torch

import codesign
from codesign.cli.main import main
from codesign.config.files import shipped_names
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.evaluation.discretisation import discretisation_warnings
from codesign.evaluation.doubtful_draws import draw_warnings
from codesign.evaluation.refinement import Refinement, Resolution
from codesign.rollouts.pilot import run_pilot
from tests.cases import CASES, RAD
from tests.helpers import (
    brief,
    custom,
    cut_short,
    equation,
    free_cost,
    make_loop,
    posed,
    quick_only,
    shipped,
    small,
)

ZERO = [{"value": 0}]


def said(model):
    loop = make_loop(model, torch.float32)
    run_pilot(loop, 0)
    return " ".join(discretisation_warnings(loop, 0))


@pytest.mark.parametrize("name", quick_only([name for name in shipped_names() if "/" not in name], "heat", "burgers"))
def test_the_shipped_configs_get_no_warning(name):
    assert said(shipped(name, problem=cut_short(name))) == ""


@pytest.mark.parametrize(
    ("system", "problem", "advice", "silent_on"),
    [
        (equation("Heat", initial="sin(pi * x)"), {"dt": 0.1}, "Lower model.problem.dt", "grid.points"),
        (equation(RAD, diffusivity=0.1, reaction="8 * u", initial=1), {"dt": 0.05}, "Lower model.problem.dt", "points"),
        (
            equation("Heat", diffusivity=0.01, initial="sin(6 * pi * x)"),
            {"grid": {"points": 9}},
            "Raise model.problem.grid.points",
            "problem.dt",
        ),
        (
            equation("Heat", diffusivity=0.1),
            {"grid": {"points": [9, 9]}, "rho": 1},
            "set correlation_length",
            "advection",
        ),
        (equation(RAD, diffusivity=0, velocity=1, initial="sin(9 * x)"), {"grid": {"points": 9}}, "high_order", "none"),
    ],
)
def test_a_coarse_discretisation_is_told_what_to_change(system, problem, advice, silent_on):
    message = said(posed(system, ZERO, **problem))
    assert advice in message
    assert silent_on not in message


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"actuators": {"gain": "uniform(1.2, 0.8)"}}, "actuators.gain: uniform(1.2, 0.8) has its higher bound first"),
        ({"problem": {"uncertain": {"diffusivity": "uniform(0.6, 0.4)"}}}, "diffusivity: uniform(0.6, 0.4) has its"),
        (
            {"problem": {"parameters": {"s": 0.1}, "equation": equation("Heat", initial="x * normal(0, -s)")}},
            "init_args.initial: normal(0, -s) has a negative standard deviation, which acts as 0.1",
        ),
        ({"problem": {"equation": equation("Heat", initial="uniform(-2, -1) + normal(-1, x) + uniform(1, 1)")}}, ""),
    ],
)
def test_a_draw_with_its_arguments_the_wrong_way_round_earns_a_warning(changes, words):
    settings = build(ModelSettings, small(**changes))
    found = list(draw_warnings(settings.problem, settings.actuators))
    assert [words in message for message in found] == ([True] if words else [])


def test_the_grid_is_judged_by_the_objective():
    class Squared(codesign.Objective):
        def value(self, state_cost, control_cost):
            return (state_cost + control_cost).mean() ** 2

    def change_under(risk):
        """A decay so fast that the first steps make the whole cost, which halving dt changes."""
        model = posed(equation("Heat", initial="sin(pi * x)"), ZERO, grid={"points": 33}, dt=0.05, horizon=0.2)
        model["problem"]["cost"] |= {"weight": 1, "risk": risk}
        model["actuators"] |= {"gain": "uniform(1.2, 0.8)"}
        messages = said(model)
        assert "higher bound first" in messages
        return float(re.search(r"time step, the cost without control changes by ([+-]\d+)%", messages)[1]) / 100

    assert 1 + change_under(Squared()) == pytest.approx((1 + change_under(None)) ** 2, abs=0.02)


def test_a_field_at_rest_is_checked_by_its_response():
    system = equation("Wave", speed=0.1, reaction="-400 * u")  # an explicit spring gains energy
    assert "the squared response to the actuators changes" in said(posed(system, [{"value": 1}], dt=0.01))


def test_fit_warns_before_it_trains(config, capsys):
    main(["fit", "--config", str(config(posed(equation("Heat", initial="sin(pi * x)"), ZERO, dt=0.1), 1))])
    printed = capsys.readouterr().err
    assert printed.index("warning: the discretisation is too coarse") < printed.index("fit: ")


def test_a_wave_that_asks_for_backward_euler_is_stepped_exactly_and_told():
    members = {"fields": ("u", "v"), "initial": "sin(2 * pi * x) * sin(2 * pi * y)", "stepper": "semi_implicit"}
    system = custom(lambda d: [[0.0, 1.0], [d.laplacian, 0.0]], **members)
    model = posed(system, [{"value": 0, "field": "u"}], grid={"points": [17, 17]}, horizon=2.12)
    exact = 64 * sum(math.cos(2 * math.sqrt(2) * math.pi * 0.01 * step) ** 2 for step in range(1, 213))
    assert free_cost(model) == pytest.approx(exact, rel=0.01)
    assert "stepped exactly instead" in said(model)


def test_targets_on_complex_fields():
    def model(value, declared, **target):
        system = custom(lambda d: 1j * d.laplacian, initial="sin(pi * x)", is_complex=declared)
        return posed(system, [{"value": f"{value} * sin(pi * x)", **target}], grid={"points": 41}, horizon=0.2)

    assert free_cost(model("cos(pi^2 * t)", False)) < 1e-3
    assert "targets apply to their real parts alone" in said(model("cos(pi^2 * t)", False))
    assert free_cost(model("exp(-1j * pi^2 * t)", True)) < 1e-3
    assert free_cost(model("-sin(pi^2 * t)", True, field="u.imag")) < 1e-3
    assert free_cost(model(0, True)) == pytest.approx(20 * 20, rel=1e-4)


@pytest.mark.parametrize("rate", [120, 250, 3000])
def test_a_stiff_reaction_follows_its_closed_form(rate):
    system = equation(RAD, diffusivity=0.1, reaction=f"{rate} * u * (1 - u)", initial=0.9, boundary="neumann")
    exact = [{"value": f"1 / (1 + exp(-{rate} * t) / 9)"}]
    assert free_cost(posed(system, exact, grid={"points": 21})) < 21 * 0.005**2


def test_a_fast_exchange_between_fields_settles():
    fields = {"a": {"reaction": "400 * (b - a)", "initial": 1}, "b": {"reaction": "400 * (a - b)"}}
    model = posed(equation("CoupledFields", fields=fields), [{"value": 0.5}], grid={"points": 5}, noise={"a": 1})
    assert free_cost(model) < 1e-5


def test_a_reaction_that_is_stiff_only_at_its_target_gets_substeps():
    system = equation(RAD, diffusivity=0.01, reaction="-u^3")
    assert [make_loop(posed(system, [{"value": v}])).task.stepping.substeps for v in (1, 10)] == [1, 16]


@pytest.mark.parametrize("reaction", ["-sign(u)", "where(u > 0, -1, 1)", "-sqrt(max(u, 0))"])
def test_a_jump_is_not_taken_for_stiffness(reaction):
    assert make_loop(posed(equation(RAD, reaction=reaction), ZERO, rho=10)).task.stepping.substeps == 1


@pytest.mark.parametrize("capacity", [1, 1e6])
def test_the_substeps_do_not_depend_on_the_units_of_the_capacity(capacity):
    system = equation(RAD, capacity=capacity, diffusivity=0.1 * capacity, reaction=f"-{capacity} * u^3", initial=0.5)
    assert make_loop(posed(system, ZERO, rho=100 / capacity**2)).task.stepping.substeps == 1


def test_a_reaction_too_stiff_for_substeps_is_given_a_dt_that_works():
    system = equation(RAD, reaction="-3e5 * u", initial=1, boundary="neumann")
    with pytest.raises(codesign.InputError, match="dt: is too long") as refusal:
        make_loop(posed(system, ZERO))
    dt = float(re.search(r"Set it to ([\de.-]+),", str(refusal.value))[1])
    assert free_cost(posed(system, [{"value": "exp(-3e5 * t)"}], dt=dt, horizon=10 * dt)) < 64 * 0.02**2


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ({"reaction": "-sqrt(u)"}, "reaction"),
        ({"reaction": "log(u) - 2"}, "reaction"),
        ({"reaction": "1 / (u - 1)"}, "reaction"),
        ({"reaction": -2, "gain": "u^0.5"}, "gain"),
        ({"reaction": -2, "diffusivity": "sqrt(u)"}, "diffusivity"),
    ],
)
def test_an_undefined_term_is_not_blamed_on_dt(terms, name):
    system = equation(RAD, **{"diffusivity": 0.1, "initial": 1, "boundary": "neumann"} | terms)
    with pytest.raises(codesign.InputError, match=f"the {name}.* is not a number at u = ") as refusal:
        codesign.fit(brief(model=posed(system, ZERO, grid={"points": 21}, rho=10)))
    assert "dt" not in str(refusal.value)


def test_a_term_that_only_control_makes_undefined_is_named_too():
    system = equation(RAD, diffusivity=0.1, reaction="-0.01 * sqrt(u)", initial=1, boundary="neumann")
    model = posed(system, [{"value": -5}], grid={"points": 9}, rho=1e3, horizon=0.2)
    with pytest.raises(codesign.RunError, match=r"reaction.* is not a number at u = -"):
        codesign.fit(brief(2000, model))


@pytest.mark.parametrize("case", ["heat", "correlated", "two noisy fields", "2d correlated boundary"])
def test_shared_noise_keeps_each_grids_own_distribution(case):
    loop = make_loop(CASES[case])
    refinement = Refinement(Resolution(loop), Resolution(loop, space=2, time=2))
    coarse, fine = (noise.forcing for noise in refinement.noise((0,), range(2000)))
    colour = loop.task.noise.colour(torch.eye(loop.task.noise.size, dtype=torch.float64))
    covariance = colour.T @ colour
    assert (coarse.flatten(0, 1).T.cov() - covariance).abs().max() < 0.05 * covariance.max()
    totals = torch.stack([coarse.sum((0, 2)), fine.sum((0, 2))])
    assert totals.corrcoef()[0, 1] > 0.95


def test_refine_approaches_what_a_fine_simulation_of_the_controller_gives(capsys):
    def model(points, dt):
        cost = {"weight": 1e4, "targets": [{"region": [0.2, 0.4], "value": 1.0}]}
        problem = {"grid": {"points": points}, "dt": dt, "cost": cost, "rho": 1e3}
        return small(problem=problem, actuators={"count": 1, "positions": [0.3], "learn_positions": False})

    run = codesign.fit(brief(100, model(9, 0.02)))
    controller, fine = codesign.load(run), make_loop(model(17, 0.01))
    noise, fields = fine.sample((0,), range(2000)), fine.footprints(fine.design.positions, fine.design.widths)
    state, total = fine.task.simulator.reset(noise.draws), 0
    for step, forcing in enumerate(noise.forcing):
        if step % 2 == 0:
            push = controller(state[..., ::2]).double() @ fields
        state = fine.task.simulator.step(state, forcing + push, step)
        total += fine.task.state_cost(state[None], step + 1).mean() + 0.01 / 2 * push.square().sum(1).mean() / 16
    capsys.readouterr()
    main(["evaluate", str(run), "--refine", "--json", "--no-search"])
    refined = json.loads(capsys.readouterr().out)["refined"]
    assert refined["objective"] == pytest.approx(total.item(), rel=0.005)
    assert (refined["points"], refined["dt"]) == ([17], 0.01)
    assert abs(refined["change"]) > 0.02 > 10 * refined["change_stderr"]


def test_refining_carries_the_memory_and_the_delay():
    problem = {"grid": {"points": 33}, "dt": 0.005}
    model = small(problem=problem, sensors={"count": 2, "noise": 0.05, "delay": 2}, policy={"memory": True})
    assert abs(codesign.evaluate(codesign.fit(brief(1, model)), search=False, refine=True)["refined"]["change"]) < 0.05


@pytest.mark.parametrize(
    "case", ["sensors", "complex", "uncertain", "offset, weighted", "limits", "2d waves", "2d sensors"]
)
def test_the_coarse_side_of_a_refinement_is_the_trained_loop(case):
    loop = make_loop(CASES[case], active=0.05)
    coarse, controller = Resolution(loop), loop.controller()
    act = controller.from_sensors if "sensors" in case else controller
    noise = loop.sample((0,), range(5))
    outcome = coarse.run(noise, lambda measured, step, _: act(measured, step * loop.task.dt), coarse)
    torch.testing.assert_close(outcome.objectives, loop.run(noise).terms().objective.sum(0))


def test_a_finer_grid_gets_the_substeps_that_its_shorter_waves_need():
    system = equation(RAD, diffusivity=0, reaction="0.1 * u_xx", initial="sin(2 * pi * x)", boundary="periodic")
    loop = make_loop(posed(system, ZERO, grid={"points": 32}, dt=0.002, horizon=0.2))
    coarse, fine = Resolution(loop), Resolution(loop, space=2)
    refinement = Refinement(coarse, fine)
    outcomes = refinement.run(refinement.noise((0,), range(2)), torch.zeros(1, dtype=torch.float64))
    assert fine.task.stepping.substeps > coarse.task.stepping.substeps
    assert outcomes[1].states[-1].abs().max() == pytest.approx(math.exp(-0.1 * 4 * math.pi**2 * 0.2), rel=0.01)


def test_a_finer_run_that_blows_up_is_not_taken_for_agreement():
    spike = "1e4 * (abs(x - 0.0625) < 0.01) * u^2"  # which only the finer grid has a node in
    model = posed(equation(RAD, diffusivity=0.01, reaction=spike, initial=1), ZERO, grid={"points": 9})
    assert "could not be checked, since with a grid twice as fine the run blows up" in said(model)
