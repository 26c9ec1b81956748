"""Any problem as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
import torch

from codesign.control.hardware.actuation import Actuation
from codesign.rollouts.loop import ClosedLoop


class FieldEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """A Gymnasium environment in which an episode is one rollout, with the hardware held where the design has it.

        command = low + (action + 1) / 2 · (high - low),      reward = -(the step's share of J + P/2)

    The observation is what the policy would see, flattened, followed by t / horizon. An action in
    [-1, 1] per actuator spans `command_range`. The rewards sum to minus the rollout's objective.

    Args:
        loop: The problem and the hardware.
        command_range: The commands (low, high) that the actions -1 and 1 stand for.

    Example:
        >>> import codesign
        >>> problem = {"equation": {"class_path": "Heat"}, "cost": {"targets": [{"value": 1.0}]}}
        >>> env = codesign.make_env({"model": {"problem": problem}}, positions=[0.25, 0.5, 0.75])
        >>> observation, _ = env.reset(seed=0)
        >>> observation, reward, is_over, _, costs = env.step(env.action_space.sample())
        >>> sorted(costs)
        ['control_cost', 'state_cost']
    """

    def __init__(self, loop: ClosedLoop, command_range: tuple[float, float]) -> None:
        self.loop, self.task, self.command_range = loop, loop.task, command_range
        design = loop.design
        self.positions, self.sensor_positions = design.actuator_layout, design.sensor_layout
        self.measurement, self.reading_level = loop.measurement()
        with torch.no_grad():
            self.basis = loop.footprints.basis(loop.footprints(design.positions, design.widths), self.task.noise, False)
        self.actuation = Actuation.of(design.actuators, self.basis, self.task.dt)
        largest, size = float(np.finfo(np.float32).max), design.network.readings + 1
        precision: Any = np.float32 if self.task.stepping.level is None else np.float64
        self.observation_space = gymnasium.spaces.Box(-largest, largest, (size,), precision)
        self.action_space = gymnasium.spaces.Box(-1, 1, (design.actuated.command_count,))
        self.steps_taken = self.task.steps

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.noise = self.loop.sample(tuple(self.np_random.integers(2**32, size=2).tolist()), range(1))
        self.read = self.measurement.reader(self.noise.sensors)
        self.simulator = self.task.simulator_for(self.noise)
        self.state, self.steps_taken = self.simulator.reset(self.noise.draws), 0
        self.actuator_states = self.actuation.at_rest(1)
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, float]]:
        task, step, (low, high) = self.task, self.steps_taken, self.command_range
        if step == task.steps:
            raise gymnasium.error.ResetNeeded("Call reset() to start an episode.")
        commands = task.domain.tensor(low + (np.clip(action, -1, 1) + 1) / 2 * (high - low))
        (applied,), self.actuator_states = self.actuation.step(commands[None], self.actuator_states)
        self.state = self.simulator.step(self.state, self.noise.forcing[step] + applied @ self.basis.fields, step)
        self.steps_taken += 1
        price = self.actuation.command_price
        costs = {
            "state_cost": float(task.state_cost(self.state[None], first_step=step + 1)),
            "control_cost": task.dt / 2 * float(applied @ self.basis.gram @ applied + price * commands @ commands),
        }
        return self._observe(), -sum(costs.values()), self.steps_taken == task.steps, False, costs

    def _observe(self) -> np.ndarray:
        physical = (self.read(self.state)[0] + self.reading_level).numpy()
        return np.append(physical, self.steps_taken / self.task.steps).astype(self.observation_space.dtype)
