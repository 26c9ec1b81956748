"""Any problem as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from codesign.control.task import Task
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.sensing import felt_by

REBUILT = ("loop", "task", "measurement", "basis", "actuation", "simulator")


class FieldEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """A Gymnasium environment in which an episode is one rollout, with the hardware held where the design has it.

        command = low + (action + 1) / 2 · (high - low),      reward = -(the step's share of J + P/2)

    The observation is what the policy would see, flattened, followed by measured signals and by t / horizon. An
    action in [-1, 1] per actuator spans `command_range`, and holds for one sample period. The actuators enforce their
    rate limits. The rewards sum to minus the rollout's objective. A deep copy or a pickle goes on by itself from the
    same point of the episode.

    Args:
        loop: The problem and the hardware.
        command_range: The commands (low, high) that the actions -1 and 1 stand for, as numbers or one per command.

    Example:
        >>> import codesign
        >>> problem = {"equation": {"class_path": "Heat"}, "cost": {"targets": [{"value": 1.0}]}}
        >>> env = codesign.make_env({"model": {"problem": problem}}, positions=[0.25, 0.5, 0.75])
        >>> observation, _ = env.reset(seed=0)
        >>> observation, reward, is_over, _, costs = env.step(env.action_space.sample())
        >>> sorted(costs)
        ['control_cost', 'state_cost']
    """

    def __init__(self, loop: ClosedLoop, command_range: tuple[Any, Any]) -> None:
        self.loop, self.task, self.command_range = loop, loop.task, command_range
        design = loop.design
        self.positions, self.sensor_positions = design.actuator_layout, design.sensor_layout
        self.measurement, self.reading_level = loop.measurement()
        with torch.no_grad():
            self.basis = loop.footprints.basis(loop.footprints(design.positions, design.widths), self.task.noise, False)
        self.actuation = loop.ratings.actuation(self.basis, clips=True)
        largest, size = float(np.finfo(np.float32).max), design.network.told + 1
        precision: Any = np.float32 if self.task.stepping.level is None else np.float64
        self.observation_space = gymnasium.spaces.Box(-largest, largest, (size,), precision)
        self.action_space = gymnasium.spaces.Box(-1, 1, (design.actuated.command_count,))
        self.steps_taken = self.task.steps

    def __getstate__(self) -> dict[str, Any]:
        """Keep the episode, and in place of the solvers, which neither copy nor pickle, what they are built from."""
        problem, is_running = self.task.problem, self.steps_taken < self.task.steps
        hides_state = is_running and problem.equation.is_black_box and not self.simulator.is_repeatable
        return {
            "problem": problem,
            "design": self.loop.design,
            "hidden": vars(problem.equation) if hides_state else {},
            "own": {name: value for name, value in vars(self).items() if name not in REBUILT},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        design, own = state["design"], state["own"]
        task = Task(state["problem"], dtype=design.network.output_scale.dtype, actuators=design.actuators)
        FieldEnv.__init__(self, ClosedLoop(task, design), own["command_range"])
        vars(task.problem.equation).update(state["hidden"])
        vars(self).update(own)
        if "noise" in own:
            self.simulator = task.simulator_for(self.noise)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.noise = self.loop.sample(tuple(self.np_random.integers(2**32, size=2).tolist()), range(1))
        self.simulator = self.task.simulator_for(self.noise)
        self.felt = felt_by(self.measurement, self.task, self.noise)
        self.state, self.steps_taken = self.simulator.reset(self.noise.draws), 0
        self.queue, self.actuator_states = self.measurement.first_queue(self.state), self.actuation.at_rest(1)
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, float]]:
        task, (low, high) = self.task, self.command_range
        if self.steps_taken == task.steps:
            raise gymnasium.error.ResetNeeded("Call reset() to start an episode.")
        commands = task.domain.tensor(low + (np.clip(action, -1, 1) + 1) / 2 * (high - low))[None]
        costs = {"state_cost": 0.0, "control_cost": 0.0}
        for _ in range(min(self.loop.design.period, task.steps - self.steps_taken)):
            costs = {name: costs[name] + cost for name, cost in zip(costs, self._advance(commands), strict=True)}
            observation = self._observe()
        return observation, -sum(costs.values()), self.steps_taken == task.steps, False, costs

    def _advance(self, asked: Tensor) -> tuple[float, float]:
        """Take one step of dt, and return its state cost and its control cost."""
        task, step, outside = self.task, self.steps_taken, self.noise.at(self.steps_taken)
        results, self.actuator_states = self.actuation.step(asked, self.actuator_states, outside.gains, step)
        commands, acting = results[0][0], results[-1][0]
        simulator = task.in_step(self.simulator, outside.signals)
        self.state = simulator.step(self.state, outside.forcing + acting @ self.basis.fields, step)
        self.steps_taken += 1
        effort = acting @ self.basis.gram @ acting + self.actuation.command_price * commands @ commands
        given = outside.signals[None], commands[None, None], self.noise.parameters
        return float(task.state_cost(self.state[None], step + 1, *given)), task.dt / 2 * float(effort)

    def _observe(self) -> np.ndarray:
        step = min(self.steps_taken, self.task.steps - 1)
        readings, self.queue = self.measurement.read(self.state, self.queue, self.felt[step])
        seen = [(readings[0] + self.reading_level).numpy(), self.noise.set_points[step, 0].numpy()]
        return np.hstack([*seen, self.steps_taken / self.task.steps]).astype(self.observation_space.dtype)
