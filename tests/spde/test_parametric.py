"""A rollout with its own parameters is the rollout of the problem that states them as constants."""

from dataclasses import replace

import pytest
import torch

from codesign import Problem
from codesign.backends.choice import Preference, preferring
from codesign.config.schema import build
from codesign.control.task import Task
from codesign.rollouts.rollout import rollout
from codesign.spde.parametric.separate import SeparateSystems
from tests.spde.parametric_cases import CASES, ONLY_DRAWN, RANGES

DRAWN = {name: f"uniform{bounds}" for name, bounds in RANGES.items()}
LEARNED = {name: {"start": low, "bounds": [low, high]} for name, (low, high) in RANGES.items()}
VALUES = {"a": [0.52, 1.13, 1.97], "b": [0.59, 0.21, 0.37]}
UNTRACEABLE = ("varying diffusivity, mesh",)


def task_with(case, parameters, dtype=torch.float64):
    return Task(build(Problem, case | {"parameters": parameters}), dtype=dtype, substeps=1)


def states_of(task, noise):
    return task.stepping.physical(rollout(task, noise).states)


def sample_at(task, values):
    parameters = {name: torch.as_tensor(own, dtype=torch.float64) for name, own in values.items()}
    return replace(task.noise.sample((0,), range(len(values["a"]))), parameters=parameters)


def assert_as_with_constants(case, task, rows, tolerance=2e-6):
    noise = sample_at(task, {name: [own[row] for row in rows] for name, own in VALUES.items()})
    with torch.no_grad():
        states = states_of(task, noise)
        for place, row in list(enumerate(rows))[-len(set(rows)) :]:
            constant = task_with(case, {name: own[row] for name, own in VALUES.items()})
            with preferring(Preference("eager")):
                expected = states_of(constant, replace(noise.exact(), parameters={}))[:, place]
            change = (expected - expected[0]).abs().max().item()
            torch.testing.assert_close(states[:, place].double(), expected, rtol=0, atol=tolerance * change)


def backends_of(task):
    return {str(choice.backend) for choice in task.kernels.values()}


@pytest.mark.parametrize("name", [*CASES, *ONLY_DRAWN])
def test_a_drawn_value_acts_as_that_constant_does(name):
    case = (CASES | ONLY_DRAWN)[name]
    task = task_with(case, DRAWN)
    assert_as_with_constants(case, task, [0, 1, 2], 2e-4 if name in UNTRACEABLE else 2e-6)
    simulator = task.simulator_for(sample_at(task, VALUES))
    assert simulator.is_traceable == (name in CASES)
    assert isinstance(simulator, SeparateSystems) == (name in ("plant", "own class, written expressions"))
    assert [choice.refusals for choice in task.kernels.values() if name in CASES and name not in UNTRACEABLE] in (
        [],
        [()],
    )


@pytest.mark.parametrize("name", CASES)
def test_gradients_in_learned_values_match_finite_differences(name):
    task = task_with(CASES[name], LEARNED)
    assert_as_with_constants(CASES[name], task, [1, 1], 2e-4 if name in UNTRACEABLE else 2e-6)
    noise = task.noise.sample((0,), range(2))

    def cost(values):
        paths = rollout(task, task.with_learned(noise, dict(zip(RANGES, values, strict=True))))
        shares = task.state_cost(paths.states[1:]) if paths.state_cost is None else paths.state_cost
        return shares.sum()

    values, nudges = torch.tensor([1.3, 0.43], dtype=torch.float64), 1e-5 * torch.eye(2, dtype=torch.float64)
    with torch.no_grad():
        expected = torch.stack([cost(values + nudge) - cost(values - nudge) for nudge in nudges]) / 2e-5
    for backend in ("eager", "auto"):
        with preferring(Preference(backend)):
            torch.testing.assert_close(torch.autograd.functional.jacobian(cost, values), expected, rtol=1e-4, atol=1e-7)
