"""Choose the first positions, and a linear feedback for the network to improve on.

A linear model is read off the system, or else identified from its rollouts. The model's best layout is searched for,
and its LQR or LQG controller is tried on the real system. Unless that does as well as the model predicted, another
model is identified in closed loop under it. Only `reset` and `step` are needed, so this serves black boxes too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from codesign.control.policy import DEFAULT_MEMORY
from codesign.initialization.experiments import Candidate, Experiments, NoFit
from codesign.initialization.lqg_search import best_lqg_layout, reduced_for
from codesign.initialization.lqg_solver import LQGSolver, unmodelled
from codesign.initialization.search import STARTS
from codesign.initialization.start import Start
from codesign.linear.identification import Identified
from codesign.linear.output_feedback import static_output_feedback
from codesign.rollouts.loop import ClosedLoop

ROUNDS, GUIDED_STARTS = 5, 2
WORTH_A_ROUND, WORTH_THE_TIME, AS_PREDICTED = 0.01, 0.002, 0.05
"""Shares of the objective: what another model must gain, what time must gain, and by what a prediction may miss."""
MILD_LIMITS = 0.5
"""The share that limits may add to the objective. A feedback that they cut more would leave the network no gradient."""
MISLEADING, STRONG = 1.5, 5.0
"""A model misleads if its feedback costs this many times its prediction. A strong feedback beats no control so."""
REGULARISATION = 1e-5
FILTER_ORDER, STATIC_ORDER = 200, 40
"""The largest orders of the models for which a Kalman filter, and a static output feedback, are computed."""
MAX_GROWTH = 100.0
"""An LQG controller that magnifies its own memory more than this would make the sensors' gradient explode."""


class Findings(NamedTuple):
    """The outcome of several rounds of identifying a model and trying its feedback."""

    best: Candidate
    is_optimal: bool
    """Whether the system is linear and the model true to it, which leaves nothing better to find."""
    beyond_linear: np.ndarray | None
    """The last model's layout, if the models misled and no feedback of theirs was strong."""


@torch.no_grad()
def choose_start(loop: ClosedLoop, seed: int) -> Start:
    """Move the design's hardware and set its linear feedback, as far as its settings ask for either."""
    design, has_sensors = loop.design, loop.design.sensors.exist
    if not design.placement.searched and design.linear is None:
        return Start()
    experiments = Experiments(loop, seed)
    is_linear, guide = experiments.is_linear(), None
    if has_sensors and not is_linear:  # full-state feedback first brings the system to where it should be identified
        guide = _best_candidate(experiments, is_linear, sees_state=True).best
    best, is_optimal, beyond_linear = _best_candidate(experiments, is_linear, not has_sensors, guide)
    if best.gains is None and (guide is None or guide.gains is None):
        return Start()
    placed = Start(from_linear_model=True, search_is_complete=experiments.searches_are_complete)
    if beyond_linear is not None and not has_sensors:
        design.place(beyond_linear)  # a feedback would hold the actuators in a layout that suits only itself
        return placed
    design.place(best.layout)
    if design.linear is None or best.gains is None:
        return placed
    kept = _without_needless_time(experiments, best, design.policy.sees_time)
    if kept.gains is None:
        return placed
    limits = design.actuators.command_limits
    if limits and not experiments.tried(kept, is_limited=True).objective < (1 + MILD_LIMITS) * kept.objective:
        return placed
    level = loop.measurement()[1] if has_sensors else experiments.level
    design.linear.set(kept.gains.times(loop.basis().from_commands.double().cpu()), level)

    is_static = has_sensors and not design.linear.memory_size
    is_optimal &= not (limits or is_static or unmodelled(loop)) and design.width_logits is None
    is_optimal &= kept.objective < (1 + WORTH_THE_TIME) * best.objective
    holds_positions = is_optimal or (design.placement.sensors_move and kept.gains.growth() > MAX_GROWTH)
    feedback = "static output feedback" if is_static else "LQG" if has_sensors else "LQR"
    return replace(placed, feedback=feedback, is_optimal=is_optimal, holds_positions=holds_positions)


def _best_candidate(
    experiments: Experiments, is_linear: bool, sees_state: bool, guide: Candidate | None = None
) -> Findings:
    """Identify a model and try its feedback, for as long as that gains. The first is identified under `guide`."""
    design = experiments.loop.design
    best = idle = experiments.tried(Candidate(design.layout if guide is None else guide.layout, None))
    starts, is_optimal = [0] * ROUNDS, False
    misled_layout = None
    if is_linear:
        starts[0] = STARTS
    elif guide:
        starts[0] = GUIDED_STARTS
    elif not design.sensors.exist:
        starts[1] = STARTS  # the first model is that of the free motion, and only a stepping stone
    for number in range(ROUNDS):
        try:
            probed = experiments.probe() if is_linear and number == 0 else None
            fitted = probed or experiments.fit(guide if guide and number == 0 else best, number)
            proposal = _proposal(experiments, fitted, best.layout, starts[number], sees_state)
        except (NoFit, torch.linalg.LinAlgError):
            break
        if guide and number == 0:  # its layout beats a drawn one even if its feedback fails
            best = replace(best, layout=proposal.layout)
        trials = [experiments.tried(proposal)]
        if proposal.gains is not None and not trials[0].objective < (1 + AS_PREDICTED) * best.objective:
            weakened = [replace(proposal, gains=proposal.gains.times(share)) for share in (0.5, 0.25)]
            trials += map(experiments.tried, weakened)
        before, best = best, min([best, *trials], key=lambda each: each.objective)
        is_true = trials[0].objective < (1 + AS_PREDICTED) * proposal.objective + 3 * trials[0].error
        misleads = not (is_linear or trials[0].objective < MISLEADING * proposal.objective)
        misled_layout = proposal.layout if misleads else None
        is_optimal = is_linear and fitted.is_faithful and is_true
        deserves_another = guide is not None and number == 0
        has_gained = best.objective < (1 - WORTH_A_ROUND) * before.objective
        lacks_only_memory = probed is not None and not (sees_state or design.policy.memory_size)
        if is_optimal or lacks_only_memory or not (deserves_another or has_gained):
            break
    return Findings(best, is_optimal, misled_layout if idle.objective < STRONG * best.objective else None)


def _proposal(
    experiments: Experiments, fitted: Identified, layout: np.ndarray, starts: int, sees_state: bool
) -> Candidate:
    """Return the model's best layout and its optimal feedback there, with the objective that the model predicts."""
    design, solver = experiments.loop.design, LQGSolver(experiments.loop, fitted, sees_state)
    if free := [row for row in design.placement.searched if row < design.actuators.count or not sees_state]:
        found = best_lqg_layout(solver, layout, starts, REGULARISATION, free)
        layout = found.layout
        experiments.searches_are_complete &= found.is_complete
    price = REGULARISATION / 100
    if sees_state:
        solution, to_commands = solver.solve(layout[None], fitted.model, price)
        return Candidate(layout, solution.feedback(fitted.projection).times(to_commands[0]), solution.objective.item())
    is_static = design.linear is not None and not design.linear.memory_size
    model = reduced_for(solver, [layout], STATIC_ORDER if is_static else FILTER_ORDER)
    optimal = solver.kalman(layout, model, price)
    size = DEFAULT_MEMORY if design.linear is None else design.linear.memory_size
    gains = static_output_feedback(optimal) if is_static else optimal.compressed(size)
    return Candidate(layout, gains, solver.objectives([layout], model, price)[0], reads_sensors=True)


def _without_needless_time(experiments: Experiments, candidate: Candidate, sees_time: bool | None) -> Candidate:
    """Freeze the gains at their best step, unless their change over time pays or the user asked for it."""
    if sees_time or candidate.gains is None:
        return candidate
    steps = [experiments.task.steps * quarters // 4 for quarters in range(4)]
    steady = [replace(candidate, gains=gains) for gains in (None, *map(candidate.gains.frozen_at, steps))]
    best = min(map(experiments.tried, steady), key=lambda each: each.objective)
    return best if sees_time is False or best.objective < (1 + WORTH_THE_TIME) * candidate.objective else candidate
