"""A rollout with its own parameters is the rollout of the problem that states them as constants."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

from codesign import Problem
from codesign.backends.choice import Preference, preferring
from codesign.config.schema import build
from codesign.control.task import Task
from codesign.rollouts.rollout import rollout
from codesign.spde.parametric.groups import BATCHES_PER_DRAW, shared_draws
from codesign.spde.parametric.polynomial import interpolate
from codesign.spde.parametric.propagators import DenseWay, IteratedWay, ModalWay
from codesign.spde.parametric.separate import SeparateSystems
from tests.helpers import make_loop, quick_only
from tests.spde.parametric_cases import CASES, INTERFACE, ONLY_DRAWN, RANGES, Fisher, Leak, on

DRAWN = {name: f"uniform{bounds}" for name, bounds in RANGES.items()}
LEARNED = {name: {"start": low, "bounds": [low, high]} for name, (low, high) in RANGES.items()}
VALUES = {"a": [0.52, 1.13, 1.97], "b": [0.59, 0.21, 0.37]}
ITERATED_IN_PYTORCH = "varying diffusivity, mesh"
SLOW = ("wave, mesh", "beam, tapered", "upwinding that sets in")
QUICK = [name for name in CASES if name not in SLOW]


def task_with(case, parameters, dtype=torch.float64):
    return Task(build(Problem, case | {"parameters": parameters}), dtype=dtype, substeps=1)


def sample_at(task, rows):
    parameters = {name: torch.tensor(own, dtype=torch.float64)[rows] for name, own in VALUES.items()}
    return replace(task.noise.sample((0,), range(len(rows))), parameters=parameters)


@torch.no_grad()
def assert_as_with_constants(case, task, rows, tolerance=2e-6):
    """Compare the rollouts that have those rows of VALUES, relative to how far their states move."""
    noise = sample_at(task, rows)
    states = task.stepping.physical(rollout(task, noise).states).double()
    for row, place in dict(zip(rows, range(len(rows)), strict=True)).items():
        constant = task_with(case, {name: own[row] for name, own in VALUES.items()})
        with preferring(Preference("eager")):
            expected = constant.stepping.physical(rollout(constant, replace(noise.exact(), parameters={})).states)
        change = (expected - expected[0])[:, place].abs().max().item()
        torch.testing.assert_close(states[:, place], expected[:, place], rtol=0, atol=tolerance * change)


def cost_of(task):
    """The uncontrolled cost of two rollouts, as a function of the learned values."""
    noise = task.noise.sample((0,), range(2))

    def cost(values):
        paths = rollout(task, task.with_learned(noise, dict(zip(RANGES, values, strict=True))))
        return (task.state_cost(paths.states[1:]) if paths.state_cost is None else paths.state_cost).sum()

    return cost


@torch.no_grad()
def differences(cost, values, step):
    nudges = step * torch.eye(2, dtype=torch.float64)
    return torch.stack([cost(values + nudge) - cost(values - nudge) for nudge in nudges]) / (2 * step)


def assert_traced(task):
    """Unless the kernels are switched off or cannot be built, they must take the whole step."""
    choices = list(task.kernels.values())
    assert not any(choice.refusals and choice.backend == "native" for choice in choices)
    if any(choice.backend == "native" for choice in task_of_heat().kernels.values()):
        assert "native" in {choice.backend for choice in choices}


@cache
@torch.no_grad()
def task_of_heat():
    task = task_with(CASES["heat"], {"a": 1, "b": 1})
    rollout(task, task.noise.sample((0,), range(1)))
    return task


@pytest.mark.parametrize("name", quick_only(CASES, *QUICK))
def test_a_drawn_value_acts_as_that_constant_does(name):
    task = task_with(CASES[name], DRAWN)
    assert_as_with_constants(CASES[name], task, [0, 1, 2], 2e-4 if name == ITERATED_IN_PYTORCH else 2e-6)
    assert task.simulator_for(sample_at(task, [0])).is_traceable
    if name != ITERATED_IN_PYTORCH:
        assert_traced(task)


@pytest.mark.parametrize("name", ONLY_DRAWN)
def test_a_system_that_takes_no_tensors_still_draws_its_values(name):
    task = task_with(ONLY_DRAWN[name], DRAWN)
    assert_as_with_constants(ONLY_DRAWN[name], task, [1, 0, 0, 2, 1])
    is_separate = isinstance(task.simulator_for(sample_at(task, [0])), SeparateSystems)
    assert is_separate == (name != "own class, plain numbers")
    assert any("which is slow" in message for message in task.warnings()) == (name != "plant")


class Started(Fisher):
    def initial_state(self, domain, draws):
        return math.cos(self.rates["growth"]) * super().initial_state(domain, draws)


def test_a_start_that_needs_plain_numbers_leaves_the_step_to_the_kernels():
    case = on({"class_path": Started, "init_args": {"diffusivity": "a", "rate": "b"}})
    task = task_with(case, DRAWN)
    assert_as_with_constants(case, task, [0, 1, 2])
    assert_traced(task)


def test_shared_draws_are_normal_and_fresh_with_whole_tails_however_the_batch_is_cut():
    first = torch.stack([shared_draws((3, 0, BATCHES_PER_DRAW * number), range(64), 2) for number in range(400)])
    assert len(first[..., 0].unique()) == 400 * 8
    assert first.abs().max() > 3.5
    assert min(stats.kstest(first[:, row, axis], "norm").pvalue for row in (0, 63) for axis in (0, 1)) > 0.01
    assert first[:, ::2].equal(first[:, 1::2])
    whole = shared_draws((3, 0, 0), range(2048), 2)
    assert whole[101:333].equal(shared_draws((3, 0, 0), range(101, 333), 2))
    assert not torch.isin(whole, shared_draws((3, 1, 0), range(2048), 2)).any()


def test_the_standard_error_of_independent_rollouts_covers_shared_draws():
    means = torch.stack([shared_draws((seed, 2, 0), range(2000), 1).square().mean() for seed in range(100)])
    assert (means - 1).square().mean().sqrt() < math.sqrt(2 / 2000)


def plant_loop(kind, **cost):
    problem = on({"class_path": kind, "init_args": {"rate": "a"}}, parameters={"a": DRAWN["a"]})
    return make_loop({"problem": problem | {"cost": problem["cost"] | cost}, "actuators": {"count": 1, "width": 0.2}})


def test_a_plant_is_built_a_few_times_for_a_batch_unless_a_risk_needs_every_draw():
    class Counted(Leak):
        def __init__(self, rate: float = 1.0):
            built.append(rate)
            self.rate = rate

    built = []
    loop = plant_loop(Counted)
    loop.task.simulator_for(loop.sample((0, 0, 100), range(1)))
    built.clear()
    for update in range(2 * BATCHES_PER_DRAW):
        noise = loop.sample((0, 0, update), range(64), antithetic=True)
        loop.run_uncontrolled(noise)
        assert set(noise.parameters["a"].tolist()) == set(built[-8:])
    assert len(built) == len(set(built)) == 16
    assert len(plant_loop(Leak, risk={"cvar": 0.1}).sample((0, 0, 0), range(64)).parameters["a"].unique()) == 64


def test_designs_that_meet_the_same_noise_meet_the_same_random_starts_of_a_plant():
    class Restless(Leak):
        def reset(self, batch):
            return generator.normal(size=(batch, 1, 13))

    generator = np.random.default_rng(0)
    loop = plant_loop(Restless)
    noise, other = (loop.sample((seed, 0, 0), range(6)) for seed in (0, 1))
    first, again, others = (loop.run_uncontrolled(own).states[0] for own in (noise, noise, other))
    assert first.equal(again)
    assert not first.equal(others)
    loop.task.simulator_for(other).adopt_first_states(other.draws, first)
    assert loop.run_uncontrolled(other).states[0].equal(first)


def test_an_interface_at_a_drawn_place_is_assembled_for_shared_draws():
    task = task_with(INTERFACE, DRAWN)
    assert_as_with_constants(INTERFACE, task, [2, 0, 2])
    draws = torch.randn(64, 2, generator=torch.Generator().manual_seed(0))
    assert len(task.parameters_of((0, 0, 0), range(64), draws)["b"].unique()) == 8


@pytest.mark.parametrize(("name", "way"), [("offset", ModalWay), ("terms", DenseWay), ("heat, long line", IteratedWay)])
def test_each_way_to_solve_is_accurate_in_single_precision(name, way):
    task = task_with(CASES[name], DRAWN, torch.float32)
    assert isinstance(task.simulator_for(sample_at(task, [0])).way, way)
    assert_as_with_constants(CASES[name], task, [0, 1, 2], 2e-4)


@pytest.mark.parametrize("name", quick_only(CASES, "heat, boundary", "heat, long line", "beam", "arm", "own class"))
def test_gradients_in_learned_values_match_finite_differences(name, uncompiled):
    task = task_with(CASES[name], LEARNED)
    assert_as_with_constants(CASES[name], task, [1, 1], 2e-4 if name == ITERATED_IN_PYTORCH else 2e-6)
    cost, values = cost_of(task), torch.tensor([1.3, 0.43], dtype=torch.float64)
    expected = differences(cost, values, 1e-5)
    assert expected.all()
    for backend in ("eager", "native", "compiled"):
        with preferring(preference := Preference(backend)):
            torch.testing.assert_close(torch.autograd.functional.jacobian(cost, values), expected, rtol=1e-4, atol=1e-7)
        assert name == ITERATED_IN_PYTORCH or preference.warning() is None


@pytest.mark.slow
def test_gradients_in_learned_values_match_finite_differences_when_compiled():
    task = task_with(CASES["heat, boundary"], LEARNED)
    cost, values = cost_of(task), torch.tensor([1.3, 0.43], dtype=torch.float64)
    with preferring(Preference("compiled")):
        gradient = torch.autograd.functional.jacobian(cost, values)
    assert {choice.backend for choice in task.kernels.values()} == {"compiled"}
    torch.testing.assert_close(gradient, differences(cost, values, 1e-5), rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_an_interface_that_moves_is_followed_exactly_and_has_the_gradient_of_its_trend():
    task = task_with(INTERFACE, LEARNED)
    assert_as_with_constants(INTERFACE, task, [2])
    cost, values = cost_of(task), torch.tensor([1.3, 0.46], dtype=torch.float64)
    gradient = torch.autograd.functional.jacobian(cost, values)
    torch.testing.assert_close(gradient, differences(cost, values, 0.005), rtol=0.05, atol=0)


def test_interpolation_takes_as_many_nodes_as_the_function_needs():
    def nodes_for(function, count):
        calls, points = [], np.random.default_rng(0).uniform(-1, 1, (6, count))
        checks = [(point, function(point)) for point in points]
        polynomial = interpolate(lambda point: calls.append(point) or function(point), checks, np.array(1e-9), 100)
        fresh = np.linspace(-0.9, 0.8, count)
        assert polynomial is None or polynomial(torch.tensor(fresh[None])).numpy()[0] == pytest.approx(function(fresh))
        return polynomial and len(calls)

    assert nodes_for(lambda x: 3 * x + x.sum(), 5) == 5
    assert 10 < nodes_for(lambda x: 1 / (2 + x), 1) < 20
    assert nodes_for(abs, 1) is None
