"""Before training: where the hardware should start, and a linear feedback for the policy to improve on.

A linear model is read off the system, or else fitted to its rollouts. The model's best layout is searched for,
and its optimal feedback is tried on the real system. Unless that is as good as the model foretold, another is
fitted to rollouts under that feedback. Nothing here needs more of a system than `reset` and `step`.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import torch

from codesign.control.policy import DEFAULT_MEMORY
from codesign.initialization.experiments import Candidate, Experiments, NoFit
from codesign.initialization.lqg_search import best_lqg_layout, reduced_for
from codesign.initialization.lqg_solver import LQGSolver
from codesign.initialization.search import STARTS
from codesign.linear.identification import Identified
from codesign.linear.output_feedback import static_output_feedback
from codesign.rollouts.loop import ClosedLoop

Start = Literal["drawn", "searched", "held", "optimal"]
"""How the hardware came to stand where training finds it. It is held if its gradient would be useless."""

ROUNDS, GUIDED_STARTS = 5, 2
WORTH_A_ROUND, WORTH_THE_TIME, AS_PREDICTED = 0.01, 0.002, 0.05
"""Shares of the objective."""
MILD_LIMITS = 0.5
"""What limits may add to the objective. A feedback that they cut more would leave the network no gradient."""
MISLEADING, STRONG = 1.5, 5.0
"""Factors: by which a model's feedback costs more than it foretold, and by which a feedback beats no control."""
REGULARISATION = 1e-5
FILTER_ORDER, STATIC_ORDER = 200, 40
"""Of the largest model for which a Kalman filter is made, and a feedback without one."""
MAX_GROWTH = 100.0
"""An optimal controller can be unstable by itself. The sensors' gradient then explodes on its way through it."""


class Findings(NamedTuple):
    candidate: Candidate
    is_optimal: bool
    """Whether the system is linear and the model true to it, which leaves nothing better to find."""
    beyond_linear: np.ndarray | None
    """The last model's layout, if the models misled and no feedback of theirs was strong."""


@torch.no_grad()
def choose_start(loop: ClosedLoop, seed: int) -> Start:
    """Move the design's hardware and set its linear feedback, as far as its settings ask for either."""
    design = loop.design
    if not design.placement.searched and design.linear is None:
        return "drawn"
    experiments = Experiments(loop, seed)
    is_linear, guide = experiments.is_linear(), None
    if design.sensors.exist and not is_linear:  # feedback from the whole state shows the system where it should be
        guide = _best_candidate(experiments, is_linear, sees_state=True).candidate
    candidate, is_optimal, beyond_linear = _best_candidate(experiments, is_linear, not design.sensors.exist, guide)
    if candidate.gains is None and (guide is None or guide.gains is None):
        return "drawn"
    if beyond_linear is not None and not design.sensors.exist:
        design.place(beyond_linear)  # a feedback would hold the actuators in a layout that suits only itself
        return "searched"
    design.place(candidate.layout)
    if design.linear is None or candidate.gains is None:
        return "searched"
    kept = _without_needless_time(experiments, candidate, design.policy.sees_time)
    if kept.gains is None:
        return "searched"
    limits = design.actuators.command_limits
    if limits and not experiments.tried(kept, is_limited=True).objective < (1 + MILD_LIMITS) * kept.objective:
        return "searched"
    is_optimal &= not limits and (design.linear.memory_size > 0 or not design.sensors.exist)
    level = loop.measurement()[1] if design.sensors.exist else experiments.level
    design.linear.set(kept.gains.times(loop.basis().from_commands.double().cpu()), level)
    if is_optimal and kept.objective < (1 + WORTH_THE_TIME) * candidate.objective and design.width_logits is None:
        return "optimal"
    return "held" if design.placement.sensors_move and kept.gains.growth() > MAX_GROWTH else "searched"


def _best_candidate(
    experiments: Experiments, is_linear: bool, sees_state: bool, guide: Candidate | None = None
) -> Findings:
    """The first model is fitted under the `guide`."""
    candidate = idle = experiments.tried(
        Candidate(experiments.loop.design.layout if guide is None else guide.layout, None)
    )
    starts, is_optimal = [0] * ROUNDS, False
    doubted = None
    if is_linear:
        starts[0] = STARTS
    elif guide:
        starts[0] = GUIDED_STARTS
    elif not experiments.loop.design.sensors.exist:
        starts[1] = STARTS  # the first model is that of the free motion, and only a stepping stone
    for number in range(ROUNDS):
        try:
            probed = experiments.probe() if is_linear and number == 0 else None
            fitted = probed or experiments.fit(guide if guide and number == 0 else candidate, number)
            proposal = _proposal(experiments, fitted, candidate.layout, starts[number], sees_state)
        except (NoFit, torch.linalg.LinAlgError):
            break
        if guide and number == 0:  # its layout beats a drawn one even if its feedback fails
            candidate = replace(candidate, layout=proposal.layout)
        trials = [experiments.tried(proposal)]
        if proposal.gains is not None and not trials[0].objective < (1 + AS_PREDICTED) * candidate.objective:
            trials += [experiments.tried(replace(proposal, gains=proposal.gains.times(share))) for share in (0.5, 0.25)]
        before, candidate = candidate, min([candidate, *trials], key=lambda each: each.objective)
        is_true = trials[0].objective < (1 + AS_PREDICTED) * proposal.objective + 3 * trials[0].error
        misleads = not (is_linear or trials[0].objective < MISLEADING * proposal.objective)
        doubted = proposal.layout if misleads else None
        is_optimal = is_linear and fitted.is_faithful and is_true
        deserves_another = guide is not None and number == 0
        has_gained = candidate.objective < (1 - WORTH_A_ROUND) * before.objective
        lacks_only_memory = probed is not None and not (sees_state or experiments.loop.design.policy.memory_size)
        if is_optimal or lacks_only_memory or not (deserves_another or has_gained):
            break
    return Findings(candidate, is_optimal, doubted if idle.objective < STRONG * candidate.objective else None)


def _proposal(
    experiments: Experiments, fitted: Identified, layout: np.ndarray, starts: int, sees_state: bool
) -> Candidate:
    """The model's best layout and its optimal feedback there, with the objective that the model predicts."""
    design, solver = experiments.loop.design, LQGSolver(experiments.loop, experiments.task, fitted, sees_state)
    if free := [row for row in design.placement.searched if row < design.actuators.count or not sees_state]:
        layout = best_lqg_layout(solver, layout, starts, REGULARISATION, free).layout
    if sees_state:
        solution, to_commands = solver.solve(layout[None], fitted.model, REGULARISATION / 100)
        return Candidate(layout, solution.feedback(fitted.projection).times(to_commands[0]), solution.objective.item())
    is_static = design.linear is not None and not design.linear.memory_size
    model = reduced_for(solver, [layout], STATIC_ORDER if is_static else FILTER_ORDER)
    optimal = solver.kalman(layout, model, REGULARISATION / 100)
    size = DEFAULT_MEMORY if design.linear is None else design.linear.memory_size
    gains = static_output_feedback(optimal) if is_static else optimal.compressed(size)
    return Candidate(layout, gains, solver.objectives([layout], model, REGULARISATION / 100)[0], reads_sensors=True)


def _without_needless_time(experiments: Experiments, candidate: Candidate, sees_time: bool | None) -> Candidate:
    if sees_time or candidate.gains is None:
        return candidate
    steps = [experiments.task.steps * quarters // 4 for quarters in range(4)]
    steady = [replace(candidate, gains=gains) for gains in (None, *map(candidate.gains.frozen_at, steps))]
    best = min(map(experiments.tried, steady), key=lambda each: each.objective)
    return best if sees_time is False or best.objective < (1 + WORTH_THE_TIME) * candidate.objective else candidate
