import copy
import pickle
import sys

import numpy as np
import pytest
import torch

import codesign
from codesign.errors import InputError
from tests.cases import ALL_CASES, CASES, ENGINEERING
from tests.helpers import brief, small

gymnasium = pytest.importorskip("gymnasium")
checker = pytest.importorskip("gymnasium.utils.env_checker")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "case",
    [
        "heat",
        "beam",
        "sensors",
        "mesh",
        "memory, delayed sensors",
        "memory, riding sensors, limits",
        "limits",
        "periodic, random start",
        "2d correlated boundary",
        "offset, weighted",
        "complex",
        "uncertain",
        *ENGINEERING,
    ],
)
def test_passes_gymnasiums_checker(config, case):
    checker.check_env(codesign.make_env(config(ALL_CASES[case])), skip_render_check=True)


def test_rewards_sum_to_minus_the_objective(config):
    targets = [{"value": "x + 5 * t"}]
    model = small(
        problem={"cost": {"targets": targets}}, actuators={"command_price": 0.1}, policy={"orthonormal": False}
    )
    environment = codesign.make_env(config(model), positions=[0.21, 0.7])
    environment.reset(seed=0)
    action, rewards, done = np.array([0.3, -0.1], dtype=np.float32), [], False
    while not done:
        _, reward, done, _, _ = environment.step(action)
        rewards.append(reward)
    network = environment.loop.design.network
    with torch.no_grad():
        network.matrices[-1][:, -1] = torch.from_numpy(action) * environment.command_range[1] / network.output_scale
        expected = environment.loop.run(environment.noise).terms().objective[:, 0]
    np.testing.assert_allclose(rewards, -expected, rtol=1e-4)
    assert environment.positions.tolist() == [[0.21], [0.7]]


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(InputError, match=r'pip install ".\[gym\]"'):
        codesign.make_env("heat")


def test_a_trained_run_gives_its_positions_and_room_for_its_controller(trained):
    environment, controller = codesign.make_env(trained), codesign.load(trained)
    assert environment.positions.tolist() == controller.positions.tolist()
    (low, high), returns, largest = environment.command_range, [], 0.0
    for episode in range(100):
        observation, done = environment.reset(seed=episode)[0], False
        returns.append(0.0)
        while not done:
            action = (
                2 * (controller(observation[None, None, :-1], 0.2 * observation[-1])[0] - low) / (high - low) - 1
            ).numpy()
            largest = max(largest, abs(action).max())
            observation, reward, done, _, _ = environment.step(action)
            returns[-1] += reward
    assert 0.3 < largest < 1
    objective = codesign.evaluate(trained, search=False)["objective"]
    assert abs(np.mean(returns) + objective) < 4 * np.std(returns) / 10
    assert codesign.make_env(trained / "checkpoints/last.ckpt", [0.3, 0.6]).positions.tolist() == [[0.3], [0.6]]


def test_a_controller_with_memory_earns_its_objective_in_the_environment():
    run = codesign.fit(brief(5, CASES["memory, delayed sensors"]))
    environment, controller = codesign.make_env(run), codesign.load(run)
    observation, memory, total = environment.reset(seed=0)[0], controller.initial_memory(), 0.0
    for step in range(10):
        commands, memory = controller.step(observation[None, None, :-1], 0.02 * step, memory)
        observation, reward, *_ = environment.step(commands[0].numpy() / environment.command_range[1])
        total += reward
    assert -total == pytest.approx(environment.loop.run(environment.noise).terms().objective.sum().item(), rel=1e-4)
    for each in (environment, codesign.make_env(run, [0.3, 0.6])):
        assert each.sensor_positions.tolist() == controller.sensor_positions.tolist()


def _rest_of_episode(environment):
    steps = []
    while not (steps and steps[-1][-1]):
        observation, reward, is_over, *_ = environment.step(np.full(environment.action_space.shape, 0.3))
        steps.append([*observation, reward, is_over])
    return steps, environment.reset()[0].tolist()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
@pytest.mark.parametrize("case", ["memory, delayed sensors", "mesh", "uncertain", *ENGINEERING])
def test_a_copy_goes_on_by_itself_from_the_same_point(case, duplicate):
    environment = duplicate(codesign.make_env({"model": ALL_CASES[case]}))
    environment.reset(seed=0)
    for _ in range(2):
        environment.step(environment.action_space.sample())
    twin = duplicate(environment)
    assert _rest_of_episode(twin) == _rest_of_episode(environment)


class Accumulator(codesign.Plant):
    """Its state is the sum of all forcing so far, which it keeps to itself."""

    def reset(self, batch):
        self.total = np.zeros((batch, 1, 17))
        return self.total

    def step(self, state, forcing, t):
        self.total = self.total + 0.02 * (1 + forcing[:, None])
        return self.total


def test_a_copy_takes_a_plants_hidden_state_along():
    environment = codesign.make_env({"model": small(), "model.problem.equation": Accumulator()})
    environment.reset(seed=0)
    environment.step(environment.action_space.sample())
    assert _rest_of_episode(copy.deepcopy(environment)) == _rest_of_episode(environment)


def test_gymnasium_makes_it_without_rendering():
    spec = gymnasium.envs.registration.EnvSpec("Rod-v0", codesign.make_env, kwargs={"config": {"model": small()}})
    assert gymnasium.make(spec, render_mode=None).reset(seed=0)[0].shape == (18,)
    with pytest.raises(InputError, match="draws nothing"):
        codesign.make_env("heat", render_mode="human")
