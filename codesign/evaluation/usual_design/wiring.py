"""What an engineer settles before tuning: which reading each loop follows, its reference, and the gains' units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from codesign.control.policies.feedback import Feedback
from codesign.evaluation.usual_design.pid import Pid
from codesign.initialization.quadratic_cost import set_point_cost
from codesign.rollouts.agent import Agent
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, run_uncontrolled

STEP_TEST = 0.05
"""The size of the step by which responses are measured, as a share of the usual command."""
RIDGE = 0.1
"""The share of the strongest response under which decoupling no longer inverts one."""


class Gains(NamedTuple):
    """The first gains of all loops. A proportional one of 1 undoes an error in the time of the step test."""

    proportional: float
    integral: float
    derivative: float


class Hardware:
    """A layout's sensors and actuators, with what their loops should follow.

    Args:
        usual: Rollouts of the learned design. The loops get a first feedforward from them, and their units.
    """

    @torch.no_grad()
    def __init__(self, loop: ClosedLoop, usual: Paths) -> None:
        self.loop, self.noise, task = loop, usual.noise, loop.task
        agent = loop.agent()
        self.agent = agent._replace(actuation=loop.ratings.actuation(agent.actuation.basis, clips=True))
        self.unit = usual.commands.nan_to_num(0, 0, 0).square().mean().sqrt().item() or 1.0
        self.goals, self.slopes = (task.domain.tensor(own) for own in self._references())
        self.mean_set_points = task.domain.tensor(task.set_points.means).expand(task.steps, -1)
        self.spreads = task.domain.tensor(task.set_points.spreads)
        goal = self.goals.mean(1)
        courses = torch.stack([goal - goal[0], goal.diff(append=goal[-1:])], dim=1)
        self.courses = torch.cat([torch.ones_like(courses[:, :1]), courses / courses.abs().amax(0).clamp(min=1e-30)], 1)
        """The (steps, 3) shapes of the feedforward: a bias, the goal, and its rate."""
        self.first_feedforward = self._fitted_feedforward(usual.commands.nan_to_num(0, 0, 0).mean(2))

    def _references(self) -> tuple[Tensor, Tensor]:
        """Return the (steps, readings) goals of the nearest targets, and their (set points, readings) slopes.

        A reading without a target keeps its first value, or if it is a strain, zero.
        """
        loop, task, sensed = self.loop, self.loop.task.exact, self.loop.design.sensed
        cost, level = task.state_cost.nodal, loop.measurement()[1].cpu()
        first = self.agent.measurement(loop.task.simulator.reset(0 * self.noise.draws[:1]))[0].cpu().double()
        goals, slopes = first.repeat(task.steps, 1), first.new_zeros(len(task.set_points), len(first))
        if sensed.sensors.kind != "value":
            return 0 * goals - level, slopes
        importance, size = cost.importance, task.domain.size
        all_goals = cost.goals + (0 if task.stepping.level is None else task.stepping.level.flatten(1))
        all_slopes = (set_point_cost(cost, None).pulls.mean(0) / importance.flatten()).nan_to_num()
        places = [(part, point) for part in sensed.parts for point in loop.design.sensor_layout]
        for reading, (part, point) in enumerate(places):
            if len(nodes := importance[part].nonzero()[:, 0].numpy()):
                node = nodes[np.linalg.norm(task.domain.points[nodes] - point, axis=1).argmin()]
                goals[:, reading], slopes[:, reading] = (
                    all_goals[:, part, node] - level[reading],
                    all_slopes[:, part * size + node],
                )
        return goals, slopes

    def _fitted_feedforward(self, commands: Tensor) -> Tensor:
        """Regress the design's mean (steps, batch) command on the shapes and the set points, for a first guess."""
        told = (self.noise.set_points - self.mean_set_points[:, None]) / self.spreads
        features = torch.cat([self.courses[:, None].expand(-1, commands.shape[1], -1), told], dim=2)
        rows, wanted = features.flatten(0, 1).cpu().double(), commands.flatten().cpu().double() / self.unit
        return (torch.linalg.pinv(rows, rtol=1e-3) @ wanted).to(commands)

    @torch.no_grad()
    def responses(self, steps: int) -> np.ndarray:
        """Return the (readings, commands) largest changes that a step of each command makes within that time."""
        task, basis, count = self.loop.task, self.agent.actuation.basis, len(self.loop.ratings.low)
        noise = self.noise.rows(torch.zeros(count + 1, dtype=torch.long))
        commands = STEP_TEST * self.unit * torch.eye(count + 1, count).to(basis.fields)
        commands = commands * noise.gains[0] if noise.gains.shape[2] else commands
        pushed = replace(noise, forcing=noise.forcing + commands @ basis.from_commands @ basis.fields)
        states = run_uncontrolled(task, pushed, basis).states[: steps + 1]
        readings = replace(self.agent.measurement, errors=None, delay=0).along(states, noise.sensors).cpu().double()
        changes = (readings[:, :-1] - readings[:, -1:]).nan_to_num(0, 0, 0) / (STEP_TEST * self.unit)
        return changes.gather(0, changes.abs().argmax(0, keepdim=True))[0].T.numpy()

    def wirings(self) -> list["Wiring"]:
        """Pair and decouple the loops, by the prompt responses that suit a structure and by slow ones."""
        task, design = self.loop.task, self.loop.design
        prompt = 2 * design.period + 2
        found = []
        for steps in dict.fromkeys(min(own, task.steps) for own in (prompt, max(task.steps // 6, prompt))):
            if (responses := self.responses(steps)).any():
                mixings = {"paired": _paired(responses), "decoupled": _decoupled(responses)}
                samples = steps / design.period
                found += [Wiring(self, name, task.domain.tensor(own.T), samples) for name, own in mixings.items()]
        return found


class Wiring(NamedTuple):
    hardware: Hardware
    name: str
    mixing: Tensor
    """The (readings, commands) map from errors to the commands that would undo them."""
    samples: float
    """The length of the step test."""

    def first_settings(self) -> Tensor:
        """Return the (settings, commands) values from which tuning starts. A change of 1 in any is a large one."""
        settings = self.mixing.new_zeros(7, self.mixing.shape[1])
        return torch.cat([settings, self.hardware.first_feedforward[:, None].expand(-1, settings.shape[1])])

    def agent(self, gains: Gains, settings: Tensor) -> Agent:
        hardware, ratings = self.hardware, self.hardware.loop.ratings
        p, i, d, unwinding, trims = settings[:5]
        filters, planned, told = settings[5:].split([2, 3, len(hardware.spreads)])
        # A term that starts at zero may take either sign, and is sized like the others.
        size = max(abs(gains.proportional), abs(gains.derivative) / self.samples)
        sizes = size, size / self.samples / 4, size * self.samples / 4
        tuned = [
            first * own.exp() if first else unit * own for first, own, unit in zip(gains, (p, i, d), sizes, strict=True)
        ]
        from_told, feedforward = hardware.slopes @ self.mixing, hardware.unit * told / hardware.spreads[:, None]
        references = hardware.goals @ self.mixing - hardware.mean_set_points @ from_told
        law = Pid(
            references + 0.1 * hardware.unit / max(size, 1) * trims,
            torch.cat([-self.mixing, from_told]),
            hardware.unit * hardware.courses @ planned - hardware.mean_set_points @ feedforward,
            torch.cat([0 * self.mixing, feedforward]),
            torch.sigmoid(1 + 2 * filters),
            tuned[0],
            tuned[1],
            tuned[2],
            torch.sigmoid(2 * unwinding - 2),
            ratings.low,
            ratings.high,
            hardware.agent.actuation.basis.from_commands,
        )
        return hardware.agent._replace(feedback=Feedback(linear=law))


def _paired(responses: np.ndarray) -> np.ndarray:
    """Give each command the reading that it moves most, and one of its own as far as they go round."""
    sizes, commands = abs(responses), np.arange(responses.shape[1])
    chosen = sizes.argmax(0)
    assigned, readings = linear_sum_assignment(-np.log(sizes.T + 1e-300))
    chosen[assigned] = readings
    mixing, sharing = np.zeros_like(responses.T), np.bincount(chosen)[chosen]
    own = responses[chosen, commands]
    mixing[commands, chosen] = np.sign(own) / abs(own).clip(RIDGE * sizes.max()) / sharing
    return mixing


def _decoupled(responses: np.ndarray) -> np.ndarray:
    ridge = (RIDGE * np.linalg.norm(responses, 2)) ** 2
    return np.linalg.solve(responses.T @ responses + ridge * np.eye(responses.shape[1]), responses.T)
