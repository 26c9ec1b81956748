"""Costs as integrals, several and complex fields, and uncertain parameters."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest, uniform

import codesign
from codesign import Actuators, Problem
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from tests.cases import CASES, PAIR, RAD
from tests.helpers import brief, equation, free_cost, make_loop, posed, shipped, small


def test_one_problem_serves_any_actuators_and_keeps_nothing_of_them():
    problem = build(Problem, small(problem={"equation": equation("Beam"), "noise": 0.5})["problem"])
    first, second = problem.equation.fields
    named, plain = (ModelSettings(problem, Actuators(count=1, field=name)) for name in (first, None))
    assert named.problem is plain.problem is problem
    assert (named.task().forced.amplitudes, plain.task().forced.amplitudes) == ({first: 0.5}, {second: 0.5})
    assert named.task().exact.stepping.forced == named.task().with_problem(problem).stepping.forced == (0,)


def integral(targets, points, boundary="neumann", dt=0.25):
    """Of a field that stays at zero."""
    problem = {"cost": {"weight": 3.0, "targets": targets}, "grid": {"points": points}, "dt": dt, "rho": 1e30}
    return free_cost(posed(equation("Heat", boundary=boundary), targets, **problem), torch.float64)


@settings(max_examples=30)
@given(st.floats(0, 0.9), st.floats(1e-3, 1), st.integers(5, 40), st.sampled_from(["neumann", "periodic"]))
def test_weight_integrates_over_the_region_on_any_grid(low, span, points, boundary):
    high = min(low + span, 1.0)
    targets = [{"region": [low, high], "value": 2.0, "weight": 0.5}, {"value": 1.0}]
    assert integral(targets, points, boundary) == pytest.approx(3 * (0.5 * 4 * (high - low) + 1))


def test_weight_converges_at_second_order_and_integrates_along_a_line():
    targets = [{"region": [[0.25, 0.75], [0.0, 1.0]], "value": "x * y"}]
    coarse, fine = (integral(targets, [n, n]) - (0.75**3 - 0.25**3) / 3 for n in (9, 17))
    assert coarse / fine == pytest.approx(4, rel=0.05)
    assert integral([{"region": [[0.33, 0.33], [0.2, 0.6]], "value": 1.0}], [9, 9]) == pytest.approx(3 * 0.4)


def test_weight_and_kappa_replace_each_other_when_configs_merge():
    assert make_loop(shipped("heat", problem={"cost": {"weight": 2.0}})).task.problem.cost.kappa is None
    assert make_loop(shipped("cantilever", problem={"cost": {"kappa": 2.0}})).task.problem.cost.weight is None
    with pytest.raises(codesign.InputError, match="Give only one"):
        codesign.Cost([codesign.Target()], kappa=1.0, weight=1.0)


def test_noise_and_commands_reach_only_their_own_fields():
    fields = {name: {} for name in "abc"}
    problem = {"equation": equation("CoupledFields", fields=fields), "noise": {"c": 2.0, "a": 1.0}}
    loop = make_loop(small(problem=problem, actuators={"field": ["c", "a"], "positions": [0.5, 0.5]}))
    spread = loop.run_uncontrolled(loop.sample((0,), range(3000))).states[-1, :, :, 1:-1].var((0, 2))
    assert spread.tolist() == pytest.approx([0.2 * 16 / 10, 0, 4 * 0.2 * 16 / 10], rel=0.03)
    footprints = loop.footprints(loop.design.positions, loop.design.widths)
    pushed = loop.task.simulator.step(torch.zeros(2, 3, 17, dtype=torch.float64), footprints, 0)
    assert (pushed[..., 8] / 0.02).tolist() == [[0, 0, 1], [1, 0, 0]]


def test_a_complex_design_ends_at_its_optimum_and_gives_complex_commands():
    targets = [{"region": [0.15, 0.3], "value": "1 - 2j"}]
    problem = {"equation": equation(RAD, diffusivity="0.5 - 0.3j"), "cost": {"targets": targets}}
    run = codesign.fit(brief(300, small(problem=problem, actuators={"count": 1})), {"data.rollouts": 64})
    result, controller = codesign.evaluate(run), codesign.load(run)
    assert result["policy_gap"] < 0.03
    assert len(result["positions"]) == len(result["peak_commands"]) == 1
    state = torch.randn(3, 1, 17, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    as_parts = controller(torch.cat([state.real, state.imag], dim=1))
    torch.testing.assert_close(controller(state), torch.view_as_complex(as_parts)[:, None])
    assert codesign.report(run, search=False, rollouts=10).exists()


@pytest.mark.parametrize(
    "uncertain",
    [{"reaction": "-uniform(1, 3) * u"}, {"diffusivity": "uniform(1, 3) / pi^2", "reaction": "0 * normal(0, 1)"}],
)
def test_an_uncertain_coefficient_is_drawn_per_rollout(uncertain):
    system = equation(RAD, diffusivity=0, initial="sin(pi * x)")
    loop = make_loop(posed(system, [{}], grid={"points": 41}, dt=0.002, horizon=0.2, uncertain=uncertain))
    rates = -loop.run_uncontrolled(loop.sample((5,), range(256))).physical_states[-1, :, 0, 20].log() / 0.2
    assert len(rates.unique()) == 256
    assert kstest(rates, uniform(1, 2).cdf).statistic < 0.08


def test_a_rollouts_parameters_do_not_depend_on_how_the_batch_is_split():
    loop = make_loop(CASES["uncertain"], active=0.05)
    whole, *parts = (loop.run(loop.sample((3,), part, True)).states for part in (range(70), range(9), range(9, 70)))
    torch.testing.assert_close(whole, torch.cat(parts, dim=1))


@pytest.mark.slow
def test_a_design_for_a_range_of_materials_beats_the_nominal_one_over_that_range():
    nominal = small(problem={"equation": equation(RAD, diffusivity=0.5, gain=1.0)}, sensors={"positions": [0.2, 0.8]})
    varied = nominal | {"problem": nominal["problem"] | {"uncertain": {"gain": "exp(uniform(-1.5, 1.5))"}}}
    runs = [codesign.fit(brief(150, model), {"data.rollouts": 32}) for model in (nominal, varied)]
    robust = codesign.evaluate(runs[1], rollouts=512)
    assert "uncertain" in robust["baseline_note"]
    checkpoint = torch.load(runs[0] / "checkpoints/last.ckpt")
    checkpoint["codesign"]["config"]["model"]["problem"]["uncertain"] = varied["problem"]["uncertain"]
    torch.save(checkpoint, "nominal.ckpt")
    assert robust["objective"] < 0.9 * codesign.evaluate("nominal.ckpt", rollouts=512)["objective"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": {"uncertain": {"difusivity": "uniform(1, 2)"}}}, "Did you mean 'diffusivity'"),
        ({"problem": {"uncertain": {"diffusivity": "2"}}}, "draws nothing"),
        ({"problem": {"uncertain": {"diffusivity": "normal(1, 2)"}}}, "must be positive.* Narrow the distribution"),
        ({"problem": {"equation": PAIR}}, "actuators.field: is missing. Say which to drive: a, b"),
        ({"problem": {"noise": -1}}, "noise: must be 0 or more"),
        ({"problem": {"noise": {"v": 1}}}, "noise.v: is no field"),
        ({"problem": {"noise": {"u": -1}}}, "must be 0 or a positive number"),
        ({"problem": {"equation": equation("CoupledFields", fields={"x": {}})}}, "cannot name a field"),
        ({"problem": {"equation": equation("CoupledFields", fields={"u": {"speed": 1}})}}, "fields.u.speed: is not"),
        ({"problem": {"equation": equation("Wave", boundary={"u": "periodic", "v": "neumann"})}}, "all fields or"),
        ({"problem": {"equation": equation("Beam", mass="x")}}, "mass: must be positive everywhere"),
        ({"problem": {"equation": equation("Heat", boundary={"dirichlet": "1j"})}}, "boundary: is complex"),
        ({"problem": {"cost": {"targets": [{"value": "1j"}]}}}, "is complex, but what it applies to is real"),
        ({"problem": {"grid": {"order": 3}}}, "must be 2 or 4"),
        ({"problem": {"grid": {"origin": 0.5}}}, r"Keep it within \[0.5, 1.5\]"),
    ],
)
def test_what_cannot_be_meant_is_refused(changes, message):
    with pytest.raises(codesign.InputError, match=message):
        codesign.fit(brief(model=small(**changes)))


@pytest.mark.slow
@pytest.mark.needs("search")
def test_the_cantilever_ends_within_two_percent_of_its_optimum():
    run = codesign.fit("cantilever", {"trainer": {"logger": False, "enable_progress_bar": False}})
    assert abs(codesign.evaluate(run)["total_gap"]) < 0.02
