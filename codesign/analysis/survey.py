"""Before training: where the actuators should start, and a linear feedback for the policy to improve on.

A linear model is read off the system, or else fitted to its rollouts. The model's best layout is searched for,
and its optimal feedback is tried on the real system. Unless that is as good as the model foretold, another is
fitted to rollouts under that feedback. Nothing here needs more of a system than `reset` and `step`.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
import torch

from codesign.analysis.baseline.identification import Identified
from codesign.analysis.baseline.riccati import Baseline
from codesign.analysis.baseline.search import STARTS, best_layout
from codesign.analysis.bench import Bench, NoFit, Plan
from codesign.rollouts.loop import ClosedLoop

Start = Literal["drawn", "searched", "optimal"]
"""How the actuators came to stand where training finds them."""

ROUNDS = 5
WORTH_A_ROUND, WORTH_THE_TIME, AS_PREDICTED = 0.01, 0.002, 0.05
"""Shares of the objective."""
THRIFT = 1e-5


@torch.no_grad()
def survey(loop: ClosedLoop, seed: int) -> Start:
    """Move the design's actuators and set its linear feedback, as far as its settings ask for either."""
    design = loop.design
    if not design.actuators.is_searched and design.linear is None:
        return "drawn"
    bench = Bench(loop, seed)
    plan, is_optimal = _best_plan(bench)
    if plan.gains is None:
        return "drawn"
    design.place(plan.layout)
    if design.linear is None:
        return "searched"
    kept = _without_needless_time(bench, plan, design.policy.sees_time)
    if kept.gains is not None:
        design.linear.set(kept.gains.times(loop.basis().from_commands.double().cpu()), bench.level)
    is_optimal = is_optimal and kept.objective < (1 + WORTH_THE_TIME) * plan.objective and design.width_logits is None
    return "optimal" if is_optimal else "searched"


def _best_plan(bench: Bench) -> tuple[Plan, bool]:
    """And whether the system is linear and the model true to it, which leaves nothing better to find."""
    plan = bench.tried(Plan(bench.loop.design.layout, None))
    is_linear, is_optimal = bench.is_linear(), False
    for number in range(ROUNDS):
        try:
            probed = bench.probe() if is_linear and number == 0 else None
            fitted = probed or bench.fit(plan, number)
            # A nonlinear system's first model is that of its free motion, and only a stepping stone.
            is_thorough = number == (0 if is_linear else 1)
            proposal = _proposal(bench, fitted, plan.layout, STARTS if is_thorough else 0)
        except (NoFit, torch.linalg.LinAlgError):
            break
        trials = [bench.tried(proposal)]
        if proposal.gains is not None and not trials[0].objective < (1 + AS_PREDICTED) * plan.objective:
            trials += [bench.tried(replace(proposal, gains=proposal.gains.times(share))) for share in (0.5, 0.25)]
        before, plan = plan, min([plan, *trials], key=lambda each: each.objective)
        is_true = trials[0].objective < (1 + AS_PREDICTED) * proposal.objective + 3 * trials[0].error
        is_optimal = is_linear and fitted.is_faithful and is_true
        if is_optimal or plan.objective > (1 - WORTH_A_ROUND) * before.objective:
            break
    return plan, is_optimal


def _proposal(bench: Bench, fitted: Identified, layout: np.ndarray, starts: int) -> Plan:
    """The model's best layout and its optimal feedback there, with the objective that the model predicts."""
    design, baseline = bench.loop.design, Baseline(bench.loop, bench.task, fitted.model)
    if design.actuators.is_searched:
        layout = best_layout(baseline, design.placement, layout, starts, THRIFT).layout
    solution, to_commands = baseline.solve([layout], fitted.model, THRIFT / 100)
    return Plan(layout, solution.feedback(fitted.projection).times(to_commands[0]), solution.objective.item())


def _without_needless_time(bench: Bench, plan: Plan, sees_time: bool | None) -> Plan:
    if sees_time or plan.gains is None:
        return plan
    steps = [bench.task.steps * quarters // 4 for quarters in range(4)]
    steady = [replace(plan, gains=gains) for gains in (None, *map(plan.gains.frozen_at, steps))]
    best = min(map(bench.tried, steady), key=lambda each: each.objective)
    return best if sees_time is False or best.objective < (1 + WORTH_THE_TIME) * plan.objective else plan
