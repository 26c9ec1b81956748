"""Specs as they are stated, the figures that they take of a motion, and the cost that they imply."""

import math
import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from codesign import InputError
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.control.specs.outcomes import Motion
from codesign.control.specs.prices import Prices
from codesign.rollouts.pilot import run_pilot
from tests.helpers import equation, make_loop

X, T = torch.linspace(0, 1, 11).double(), 0.01 * torch.arange(1, 201).double()
BAND = {"value": "abs(u)", "at_most": 0.5}


def stated(specs, **problem):
    rod = {"equation": equation("Heat", boundary="neumann"), "grid": {"points": 11}, "horizon": 2, "dt": 0.01}
    return {"problem": rod | problem, "actuators": {"count": 2}, "policy": {"hidden": [4]}, "specs": specs}


def outcome(spec, field, commands=None, signals=None, drawn=None, **problem):
    """Holds a made-up (steps, nodes) field, or (steps, batch, nodes) ones, to a spec."""
    task = make_loop(stated({"it": spec, "other": BAND}, **problem)).task
    states = (field if field.dim() == 3 else field[:, None])[:, :, None]
    nothing = states.new_zeros(*states.shape[:2], 0)
    motion = Motion(
        states, nothing if signals is None else signals, nothing if commands is None else commands, drawn or {}
    )
    return task.specs["it"](motion)


DECAY = torch.exp(-T[:, None]) * X
RINGING = (-torch.exp(-T) * torch.cos(2 * math.pi * T))[:, None].expand(-1, 11)


@pytest.mark.parametrize(
    ("spec", "field", "figure", "is_met"),
    [
        (BAND, DECAY, math.exp(-0.01), False),
        (BAND | {"during": [1, None]}, DECAY, math.exp(-1), True),
        (BAND | {"region": [0, 0.5]}, DECAY, 0.5 * math.exp(-0.01), True),
        ({"value": "u", "at_least": 0.1, "region": [0.5, 1]}, DECAY, 0.5 * math.exp(-2), False),
        ({"value": "u", "at_least": -0.9, "at_most": 2}, RINGING, -math.exp(-0.01) * math.cos(0.02 * math.pi), False),
        ({"value": "u_x * t", "at_most": 0.4}, DECAY, math.exp(-1), True),
        (BAND | {"settling_time": 0.7}, DECAY, 0.7, True),  # ln 2 is 0.693
        (BAND | {"settling_time": 0.69}, DECAY, 0.7, False),
        (BAND | {"settling_time": 0.5, "during": [0.3, None]}, DECAY, 0.4, True),
        (BAND | {"settling_time": 0.5, "during": [1, None]}, DECAY, 0, True),
        (BAND | {"settling_time": 0.5, "at_most": 0.1}, DECAY, math.inf, False),
        ({"value": "u", "overshoot": 0.7}, RINGING, RINGING.max().item(), True),
        ({"value": "-u", "overshoot": 0.6}, RINGING, RINGING.max().item(), False),  # it comes from above
        ({"value": "u", "spread": 0.3, "region": [0.2, 0.7], "during": [0.5, 1]}, DECAY, 0.5 * math.exp(-0.5), False),
        ({"value": "u", "rms": 1.5}, 2 * torch.sin(2 * math.pi * T)[:, None].expand(-1, 11), math.sqrt(2), True),
    ],
)
def test_a_figure_has_its_closed_form(spec, field, figure, is_met):
    found = outcome(spec, field)
    assert found.figures.item() == pytest.approx(figure, abs=1e-4)
    assert (found.excess.item() <= 0) == is_met


def test_energy_and_power_add_up_the_commands():
    commands = torch.stack([3 + 0 * T, -T], dim=1)[:, None]
    assert outcome({"power": 4}, DECAY, commands).figures.item() == pytest.approx(5)
    assert outcome({"energy": 4}, DECAY, commands).figures.item() == pytest.approx(6 + 2, rel=0.002)
    assert outcome({"energy": 4, "during": [0.505, 1]}, DECAY, commands[..., :1]).figures.item() == pytest.approx(1.485)


def test_every_piece_of_a_zone_draws_its_command():
    zoned = stated({"it": {"energy": 4}, "peak": {"power": 4}, "other": BAND}) | {
        "actuators": {"count": 3, "zones": [1, 2, 1]}
    }
    specs, commands = make_loop(zoned).task.specs, torch.tensor([3.0, -1.0]).expand(len(T), 1, 2)
    motion = Motion(DECAY[:, None, None], commands[..., :0], commands, {})
    assert [specs[name](motion).figures.item() for name in ("peak", "it")] == pytest.approx([7, 14])


@pytest.mark.parametrize(("band", "rms"), [([3, 8], 2 / math.sqrt(2)), ([15, 30], 0.5 / math.sqrt(2)), ([35, 45], 0)])
def test_a_band_holds_the_power_of_its_own_tones(band, rms):
    tones = 2 * torch.sin(2 * math.pi * 5.3 * T) + 0.5 * torch.cos(2 * math.pi * 21.7 * T)
    found = outcome({"value": "u", "band": band, "attenuation": 10}, tones[:, None].expand(-1, 11))
    assert found.figures.item() == pytest.approx(rms, abs=1e-3)


def test_each_rollout_counts_from_its_own_time():
    landings = torch.tensor([0.2, 1.0]).double()
    field = (torch.exp(landings - T[:, None]) * (T[:, None] > landings))[..., None] * X
    spec = BAND | {"settling_time": 0.8, "during": ["landing", None]}
    found = outcome(spec, field, drawn={"landing": landings}, parameters={"landing": "uniform(0, 1)"})
    assert found.figures.tolist() == pytest.approx([0.7, 0.7])


@pytest.mark.parametrize("course", [T - 0.01, 1.0 * (T > 1.005)], ids=["ramp", "jump"])
def test_a_field_that_follows_a_signal_exactly_has_no_error(course):
    """A step's signal is that at its start. The field after it has reached a ramp's next value, but not a jump's."""
    field = (T if course[50] else course)[:, None].expand(-1, 11)
    spec = {"value": "abs(u - wanted)", "at_most": 1e-6}
    assert outcome(spec, field, signals=course[:, None, None], set_points={"wanted": "t"}).excess.item() <= 0


def test_a_blow_up_breaks_every_bound():
    field = DECAY.clone()
    field[150:] = math.nan
    for spec in (BAND, {"value": "u", "at_least": -9}, {"value": "u", "spread": 9}, BAND | {"settling_time": 1}):
        assert outcome(spec, field).excess.item() == math.inf


@settings(max_examples=15)
@given(st.integers(0, 1000), st.floats(0.05, 1.5), st.floats(0, 0.4))
def test_a_settling_time_is_met_just_if_its_figure_is_within_it(seed, limit, start):
    noise = torch.randn(200, 16, 11, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    found = outcome(BAND | {"settling_time": limit, "during": [start, None]}, noise * torch.exp(-3 * T)[:, None, None])
    assert torch.equal(found.excess <= 0, found.figures <= limit + 1e-7)


@pytest.mark.parametrize(
    ("spec", "field", "cost"),
    [
        ({"value": "abs(2 * u - 3)", "at_most": 0.5, "region": [0.2, 0.6]}, 1.75 + 0 * X, 1),
        ({"value": "u", "at_least": 4, "at_most": 5}, 3.5 + 0 * X, 4),
        ({"value": "u - x", "rms": 0.1}, X - 0.3, 9),
        ({"value": "abs(u_x)", "at_most": 2, "region": [0, 1]}, 4 * X, 4),
        ({"value": "u", "spread": 1}, 7 + X, 4 * 0.085),  # the variance of x on these nodes
        ({"value": "sqrt(u^2 + u_x^2)", "at_most": 0.5}, 1 + 0 * X, 4),
    ],
)
def test_the_implied_cost_counts_squared_tolerances(spec, field, cost):
    task = make_loop(stated({"it": spec})).task
    states = task.stepping.relative(field.expand(200, 1, 1, 11))
    assert task.state_cost(states).sum().item() == pytest.approx(cost)


def test_a_step_in_a_value_is_not_taken_for_a_target():
    cost = make_loop(stated({"it": {"value": "abs(u + (u > 1))", "at_most": 1}})).task.problem.cost
    assert not cost.targets and "u > 1" in cost.running


@pytest.mark.parametrize(
    "spec", [{"value": "u", "rms": 0.05}, {"energy": 0.01}, {"value": "u", "band": [2, 9], "attenuation": 3}]
)
def test_a_penalty_has_the_gradient_of_finite_differences(spec):
    loop = make_loop(stated({"it": spec, "other": {"value": "u", "rms": 9}}), active=0.3)
    loop.task.prices.become(Prices({"it": 1e3, "other": 0.0}, on_state_cost=0.0))
    noise, weights = loop.sample((0,), range(4)), loop.design.network.matrices[-1]

    def cost():
        return loop.run(noise, "pathwise").terms().state_cost.sum()

    (slopes,) = torch.autograd.grad(cost(), weights)
    costs = []
    for nudge in (1e-6, -2e-6):
        with torch.no_grad():
            weights += nudge * slopes / slopes.norm()
            costs.append(cost().item())
    assert slopes.norm().item() == pytest.approx((costs[0] - costs[1]) / 2e-6, rel=1e-4)


def test_a_load_from_which_a_spec_counts_keeps_its_time_under_a_models_error():
    problem = {"parameters": {"landing": "uniform(0.5, 1)"}, "signals": {"part": {"value": "t > landing"}}}
    problem |= {"equation": equation("ReactionAdvectionDiffusion", reaction="part"), "model_error": 0.2}

    def lateness(during):
        noise = make_loop(stated({"it": BAND | {"during": during}}, **problem)).sample((0,), range(64))
        is_on = noise.signals[..., 0] > 0
        return (0.01 * is_on.int().argmax(0) - noise.parameters["landing"])[is_on.any(0)].abs().max()

    assert lateness(["landing + 0.5", None]) <= 0.01 and lateness([1, None]) > 0.1


@pytest.mark.parametrize(
    ("specs", "problem", "message"),
    [
        ({}, {}, "problem.cost.targets: is empty. Add one, such as"),
        ({"a": {"energy": 1}}, {}, "give model.specs one with a value"),
        ({"a": BAND}, {"cost": {"weight": 3}}, "cost.weight: has no targets to weigh"),
        ({"a": BAND}, {"cost": {"effort": 0}}, "cost.effort: is 0"),
        ({"a": 3}, {}, "specs.a: must be a mapping"),
        ({"a": {"value": "u"}}, {}, "specs.a: has no limit"),
        ({"a": {"at_most": 1}}, {}, "specs.a.value: is missing"),
        ({"a": BAND | {"atmost": 1}}, {}, "Did you mean 'at_most'"),
        ({"a": BAND | {"value": "abs(w)"}}, {}, "specs.a.value: the name 'w' is unknown"),
        ({"a": BAND | {"value": "__import__('os')"}}, {}, "specs.a.value: the function '__import__' is unknown"),
        ({"a": BAND | {"value": "x"}}, {}, "specs.a.value: names no field"),
        ({"a": BAND | {"value": "log(u - 9)"}}, {"cost": {"targets": [{}]}}, "specs.a.value: is not a number"),
        ({"a": BAND | {"at_least": 2}}, {}, "at_least: must be below at_most"),
        ({"a": BAND | {"share": 95}}, {}, "share: is a share"),
        ({"a": BAND | {"spread": 1}}, {}, "at_most: does not go with spread. Make it a spec of its own"),
        ({"a": BAND | {"region": [2, 3]}}, {}, "specs.a.region: [2.0, 3.0] lies outside"),
        ({"a": BAND | {"during": [1]}}, {}, "during: must be [from, to]"),
        ({"a": BAND | {"during": [1, 3]}}, {}, "during: ends at 3, past the horizon of 2"),
        ({"a": BAND | {"during": [1.5, 1]}}, {}, "during: leaves no step to check"),
        ({"a": BAND | {"during": ["lnding", 1]}}, {}, "during: the name 'lnding' is unknown"),
        ({"a": BAND | {"settling_time": 2.5}}, {}, "settling_time: leaves no step to check"),
        ({"a": {"value": "u", "attenuation": 9}}, {}, "band: must be the lowest and the highest"),
        ({"a": {"value": "u", "attenuation": 9, "band": [9, 70]}}, {}, "band: reaches 70"),
        ({"a": {"value": "u", "attenuation": 9, "band": [9, 9.5]}}, {}, "band: takes a time of 4"),
        ({"a": BAND, "b": {"gain_margin": 0.5}}, {}, "gain_margin: is a factor"),
        ({"a": BAND}, {"units": {"b": "K"}}, "units.b: is nothing that has a unit"),
    ],
)
def test_a_spec_that_cannot_be_checked_is_refused(specs, problem, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run_pilot(make_loop(stated(specs, **problem)), 0)


def test_a_signal_may_serve_a_spec_alone_and_null_drops_a_spec():
    model = stated({"a": {"value": "u - ceiling", "at_most": 0}, "b": None}, set_points={"ceiling": "uniform(1, 2)"})
    assert list(build(ModelSettings, model).specs) == ["a"]
    assert make_loop(model, active=0.1).task.state_cost.goals.isfinite().all()
