"""Choose the start by one rule: propose candidates, score them on the real system, improve the best, keep the winner.

The candidates are classical designs, and further layouts with or without a classical feedback. A linear problem
needs no race, since its classical design is the optimum.
"""

from dataclasses import replace

import numpy as np
import torch

from codesign.control.design import State
from codesign.control.losses import Gradient, Loss
from codesign.control.settings import ModelSettings
from codesign.initialization.classical import (
    AS_PREDICTED,
    WORTH_THE_TIME,
    Classical,
    classical_designs,
    feedback_at,
    without_needless_time,
)
from codesign.initialization.experiments import Candidate, Experiments
from codesign.initialization.lqg_solver import unmodelled
from codesign.initialization.moves import Moves
from codesign.initialization.race import ENTRANTS, Entrant, Race, Train
from codesign.initialization.start import NEAR_OPTIMUM, OPTIMAL_OUTPUT_SHARE, Start, updates_after
from codesign.rollouts.differentiability import possible_gradients
from codesign.rollouts.growth import free_growth, growth_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import saving
from codesign.rollouts.pilot import PILOT_ROLLOUTS, rescale
from codesign.rollouts.streams import Stream
from codesign.rollouts.stress import bearable_stress
from codesign.space.multifrontal import rough_solves


@torch.no_grad()
@rough_solves()
def choose_start(
    loop: ClosedLoop, seed: int, model: ModelSettings, train: Train, updates: int
) -> tuple[Start, State | None]:
    """Set the design's layout, feedback and network, as far as its settings leave them open.

    Args:
        updates: The most that the race may use, before `optimizer.race` scales that.

    Returns:
        The start; and the state of the best classical design, if there is one and training may beat it.
    """
    design, loss = loop.design, model.loss
    if not design.placement.searched and design.linear is None:
        growth = free_growth(loop, seed)
        return Start(
            gradient=_gradient_without_race(loop, loss), state_bound=growth.bound if growth.runs_away else None
        ), None
    experiments = Experiments(loop, seed)
    designs = classical_designs(experiments)
    start = Start(from_linear_model=True, search_is_complete=experiments.searches_are_complete)
    if optimum := _optimum(experiments, designs):
        start = replace(start, feedback=_feedback_name(loop), is_optimal=True, holds_positions=True)
        design.network.switch_off(time=not design.policy.sees_time, nonlinear_memory=True)
        _adopt(experiments, optimum, OPTIMAL_OUTPUT_SHARE)
        is_cheap = model.noise_prices_control and not design.placement.sets_values
        gradient = loss.gradient_for("score_function") if is_cheap else _gradient_without_race(loop, loss)
        is_proven = not loop.task.problem.equation.is_black_box  # a plant's model may have been identified
        return replace(start, gradient=gradient, updates_needed=0 if is_proven else NEAR_OPTIMUM), None

    designs.sort(key=lambda each: each.candidate.objective)
    bound = _state_bound(experiments, designs)
    race = Race(loop.bounded(bound), seed, train, updates, model.optimizer.race)
    entrants = _entrants(race, experiments, _candidates(experiments, designs))
    leader, gradient = _best_gradient(race, entrants[0], _gradients(loop, loss))
    winner = race.winner([leader, *(race.improved(each, gradient) for each in entrants[1:])], gradient)
    design.load_state_dict(winner.state)
    is_precise = gradient == "pathwise" and not loop.task.problem.equation.is_black_box
    start = replace(
        start,
        feedback=_feedback_name(loop) if winner.has_feedback else None,
        gradient=gradient,
        state_bound=bound,
        stress=_stress(race, seed) if is_precise and loss.kind == "exponentiated" else 1.0,
        candidates=len(entrants),
        race_updates=race.updates_made,
        updates_needed=updates_after(winner.useful_updates, is_precise and race.updates_made > 0),
    )
    return start, next((each.state for each in entrants if each.has_feedback), None)


def _state_bound(experiments: Experiments, designs: list[Classical]) -> float:
    """Return a size that states stay well within, both without control and under the best classical design."""
    tamed = [each.candidate for each in designs[:1] if np.isfinite(each.candidate.objective)]
    return max(growth_of(paths).bound for paths in (experiments.idle, *map(experiments.trial, tamed)))


def _entrants(race: Race, experiments: Experiments, candidates: list[Candidate]) -> list[Entrant]:
    """Turn each candidate into a whole design, and list the distinct ones, best first."""
    blank, entrants = race.design.snapshot(), []
    for candidate in candidates:
        race.design.load_state_dict(blank)
        _adopt(experiments, candidate)
        entrants.append(race.entrant(has_feedback=candidate.gains is not None))
    return race.distinct(entrants)


def _best_gradient(race: Race, entrant: Entrant, gradients: list[Gradient]) -> tuple[Entrant, Gradient]:
    """Train an entrant's first round with each gradient, and keep the first unless another does clearly better.

    Jumps and chaos can defeat the pathwise gradient, and rare losses the score function.
    """
    leader, gradient = race.improved(entrant, gradients[0]), gradients[0]
    for other in gradients[1:]:
        rival = race.improved(entrant, other)
        if saving(rival.objective, leader.objective) > AS_PREDICTED:
            leader, gradient = rival, other
    return leader, gradient


def _stress(race: Race, seed: int) -> float:
    """Return the factor on the noise of the stressed rollouts."""
    rollouts = range(min(PILOT_ROLLOUTS, len(race.noise.draws)))
    return bearable_stress(race.loop, race.loop.sample((seed, Stream.RACE, 1), rollouts, antithetic=True), race.noise)


def _gradients(loop: ClosedLoop, loss: Loss) -> list[Gradient]:
    """List the gradients that both the system and the settings allow, with the one to prefer first."""
    return list(dict.fromkeys(map(loss.gradient_for, possible_gradients(loop))))


def _gradient_without_race(loop: ClosedLoop, loss: Loss) -> Gradient:
    """Return the gradient to prefer, but never finite differences: a plant that is not searched is not probed."""
    return loss.gradient_for("score_function") if loop.task.problem.equation.is_black_box else _gradients(loop, loss)[0]


def _optimum(experiments: Experiments, designs: list[Classical]) -> Candidate | None:
    """Return the LQR or LQG design if the problem is linear, and if the design's settings allow that controller."""
    design = experiments.loop.design
    if design.linear is None or not _has_exact_layout(experiments.loop, designs):
        return None
    best = designs[-1].candidate
    kept = without_needless_time(experiments, best)
    return kept if kept.gains is not None and saving(kept.objective, best.objective) > -WORTH_THE_TIME else None


def _has_exact_layout(loop: ClosedLoop, designs: list[Classical]) -> bool:
    """Tell whether the last model is exact, and holds all that makes one layout better than another."""
    design = loop.design
    lacks_memory = design.sensors.exist and not design.policy.memory_size
    differs = lacks_memory or design.actuators.is_limited or design.actuators.width_bounds or unmodelled(loop)
    return bool(designs) and designs[-1].is_exact and not differs


def _candidates(experiments: Experiments, designs: list[Classical]) -> list[Candidate]:
    """Propose the classical designs, best first, and then fill the field with even and random layouts."""
    design = experiments.loop.design
    has_feedback = design.linear is not None
    layouts = [each.candidate.layout for each in designs[:1]] or [design.layout]
    if design.placement.searched and not _has_exact_layout(experiments.loop, designs):
        moves = Moves(design.placement, design.widths.tolist(), design.layout, design.placement.searched)
        layouts += [moves.evenly_spread(), *moves.random_layouts(ENTRANTS)]
    # A fixed feedback can hold the hardware in a layout that suits only itself, so some go without.
    found = [each.candidate for each in designs if has_feedback] + [Candidate(layout, None) for layout in layouts[:2]]
    for layout in layouts[1:][: ENTRANTS - len(found)]:
        options = [Candidate(layout, None)]
        options += [feedback_at(experiments, each.model, layout) for each in designs[:1] if has_feedback]
        found.append(min(map(experiments.tried, options), key=lambda each: each.objective))
    return [without_needless_time(experiments, each) for each in found] if design.policy.sees_time is False else found


def _feedback_name(loop: ClosedLoop) -> str:
    if not loop.design.sensors.exist:
        return "LQR"
    return "LQG" if loop.design.policy.memory_size else "static output feedback"


def _adopt(experiments: Experiments, candidate: Candidate, output_share: float = 1.0) -> None:
    """Give the design a candidate's layout and feedback, and scale its network for those."""
    loop, design = experiments.loop, experiments.loop.design
    design.place(candidate.layout)
    if design.linear is not None and candidate.gains is not None:
        level = loop.measurement()[1] if design.sensors.exist else experiments.level
        design.linear.set(candidate.gains.times(loop.basis().from_commands.double().cpu()), level)
    rescale(loop, experiments.seed, output_share)
