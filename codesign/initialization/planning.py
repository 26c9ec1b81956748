"""Plans commands over time by sampling, where contact leaves a gradient many places in which to get stuck.

This is the cross-entropy method of Rubinstein (1999), "The cross-entropy method for combinatorial and continuous
optimization". Several layouts get a plan each, and only the better ones go on.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from codesign.initialization.moves import Moves
from codesign.rollouts.excitation import telling_commands
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import saving
from codesign.rollouts.paths import Paths
from codesign.rollouts.pilot import rescale
from codesign.rollouts.rollout import rollout
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.spde.noise import NoiseSample
from codesign.spde.normal_numbers import standard_normal
from codesign.waiting import counted

KNOTS = 8
"""The times at which a plan states its commands, between which they are linear.

The last is held for as long again, so that the commands which stay past the horizon have shown where they lead.
"""
SAMPLES, ELITE, CHECKS = 192, 0.08, 16
"""The plans that a round tries, the share of them that it keeps, and the rollouts on which their mean is scored."""
ROUNDS = ((6, 6), (3, 6), (1, 14))
"""For each stage, how many layouts take part, and how many rounds each gets."""
BOLDEST = 10.0
"""The spread of the first plans, in commands that move the system far, unless the limits are nearer."""
KEPT_SPREAD = 0.3
WORTH_A_PLAN = 0.2
"""The share of the objective that it must save. One plan for targets that vary much does not, and would mislead."""


@dataclass(frozen=True)
class Plan:
    """Commands as they are asked of the limiter, (knots, commands), with the spread in which others are sought."""

    layout: np.ndarray
    commands: Tensor
    spread: Tensor
    objective: float = math.inf


def adopt_plan(loop: ClosedLoop, seed: int) -> bool:
    """Give the design the best layout with its plan as a feedforward, if that is worth it. Tell whether it was."""
    design, planner = loop.design, _Planner(loop, seed)
    first, searched = design.layout, [row for row in design.placement.searched if row < design.actuators.count]
    others = Moves(design.placement, design.widths.tolist(), first, searched).random_layouts(ROUNDS[0][0] - 1)
    plans = [planner.first_plan(layout) for layout in (first, *(others if searched else ()))]
    turns = [(stage, place) for stage, (count, _) in enumerate(ROUNDS) for place in range(min(count, len(plans)))]
    for stage, place in counted(turns):
        if not place:
            plans.sort(key=lambda own: own.objective)
        plans[place] = planner.improved(plans[place], ROUNDS[stage][1], (stage, place))
    best, idle = min(plans, key=lambda own: own.objective), planner.scored(planner.first_plan(first))
    is_worth_it = saving(best.objective, idle.objective) > WORTH_A_PLAN
    design.place(best.layout if is_worth_it else first)
    if is_worth_it and design.linear is not None:
        design.linear.set_feedforward(planner.over_steps(best.commands[None])[:, 0] @ loop.basis().from_commands)
    rescale(loop, seed)
    return is_worth_it


class _Planner:
    def __init__(self, loop: ClosedLoop, seed: int) -> None:
        self.loop, self.seed, self.task = loop, seed, loop.task
        self.count = max(min(SAMPLES, comfortable_chunk(loop.task.problem)), 2 * CHECKS)
        self.checking = loop.sample((seed, Stream.INITIALIZATION, 1), range(CHECKS))

    def first_plan(self, layout: np.ndarray) -> Plan:
        self.loop.design.place(layout)
        ratings, telling = self.loop.ratings, telling_commands(self.loop)
        assert telling is not None
        spread = torch.minimum(BOLDEST * telling, (ratings.high - ratings.low) / 4).expand(KNOTS, -1)
        return Plan(layout, torch.zeros_like(spread), spread)

    def improved(self, plan: Plan, rounds: int, turn: tuple[int, int]) -> Plan:
        """Each sample meets noise of its own, so a plan that only luck favours does not last."""
        best = plan
        self.loop.design.place(plan.layout)
        for number in range(rounds):
            key, rollouts = (self.seed, Stream.INITIALIZATION, 2, *turn, number), range(self.count)
            draws = standard_normal((*key, 0), rollouts, plan.commands.numel(), self.task.domain)
            samples = plan.commands + plan.spread * draws.view(-1, *plan.commands.shape)
            costs = self._costs(samples, self.loop.sample(key, rollouts))
            elite = samples[costs.argsort()[: max(round(ELITE * self.count), 3)]]
            plan = self.scored(Plan(plan.layout, elite.mean(0), elite.std(0).lerp(plan.spread, KEPT_SPREAD)))
            best = min(best, plan, self.scored(replace(plan, commands=elite[0])), key=lambda own: own.objective)
        return replace(best, spread=plan.spread)

    def scored(self, plan: Plan) -> Plan:
        self.loop.design.place(plan.layout)
        return replace(plan, objective=self._costs(plan.commands.expand(CHECKS, -1, -1), self.checking).mean().item())

    def over_steps(self, commands: Tensor) -> Tensor:
        """Turn (batch, knots, commands) into (steps, batch, commands)."""
        commands = torch.cat([commands, commands[:, -1:]], dim=1)
        values = torch.nn.functional.interpolate(commands.mT, self.task.steps, mode="linear", align_corners=True)
        return values.permute(2, 0, 1)

    def _costs(self, commands: Tensor, noise: NoiseSample) -> Tensor:
        """Pass each rollout's own plan through the limiter and the actuators. It can then join the noise."""
        basis, driving, records = self.loop.basis(), self.loop.driving, []
        limiter, actuation = driving.limiter(basis), driving.actuation(basis)
        memory, states = commands.new_zeros(len(commands), limiter.memory_size), actuation.at_rest(len(commands))
        for step, asked in enumerate(self.over_steps(commands) @ basis.from_commands):
            drives, following, _ = limiter(asked, memory)
            memory = actuation.sampled(following, memory, step)
            results, states = actuation.step(drives, states, noise.gains[step], step)
            records.append(results)
        control = [torch.stack(own) for own in zip(*records, strict=True)]
        noise = self.task.with_learned(noise, self.loop.design.learned.values())
        recording = rollout(self.task, replace(noise, forcing=noise.forcing + control[-1] @ basis.fields))
        return Paths(self.task, noise, recording, actuation, *control).terms().objective.sum(0).nan_to_num(math.inf)
