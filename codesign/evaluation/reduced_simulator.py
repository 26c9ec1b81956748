"""Runs a reduced model on the full system's noise, so that the two can be compared rollout by rollout."""

import copy

import torch
from torch import Tensor

from codesign.control.task import Task
from codesign.linear.model import LinearModel
from codesign.rollouts.paths import Paths
from codesign.spde.simulator import Simulator


class ReducedSimulator(Simulator):
    """Gives the model a simulator's interface. The model's state is the task's flat state @ projection."""

    is_traceable = False

    def __init__(self, task: Task, model: LinearModel, projection: Tensor) -> None:
        super().__init__(task.stepping)
        self.full, self.model, self.projection = task.simulator, model, projection
        self.task = copy.copy(task)
        """The same task, stepped by the model."""
        self.task.simulator, self.task._parametric = self, None

    def reset(self, draws: Tensor) -> Tensor:
        start = self.full.reset(draws)
        return self._lifted(start.flatten(1) @ self.projection, 0).view_as(start)

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        model, reduced = self.model, state.flatten(1) @ self.projection
        reduced = reduced @ model.transition[step].T + forcing @ model.forcing[step].T + model.offset[step]
        return self._lifted(reduced, step + 1).view_as(state)

    def objectives(self, paths: Paths) -> Tensor:
        """Return the objective of each of the model's rollouts, by the model's own cost."""
        model, reduced = self.model, paths.states[1:].flatten(2) @ self.projection
        images = torch.stack([own @ model.cost_matrix(step) for step, own in enumerate(reduced)])
        state_costs = (images - 2 * model.linear[:, None]) * reduced
        terms, at_means = paths.terms(), state_costs.sum((0, 2)) + model.constant
        of_set_points = terms.state_cost - self.task.state_cost(paths.states[1:]) if self.task.set_points else 0
        return at_means + (terms.control_cost + of_set_points).sum(0)

    def _lifted(self, reduced: Tensor, step: int) -> Tensor:
        to_state, rest = self.model.to_state, self.model.rest
        assert to_state is not None and rest is not None
        return torch.addmm(rest[min(step, len(rest) - 1)], reduced, to_state.T)  # nothing reads the last state
