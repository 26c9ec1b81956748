"""Propose the candidates for the start: classical designs, and further layouts with or without a classical feedback.

A linear problem needs no race, since its classical design is the optimum.
"""

from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, TypedDict

import numpy as np
import torch

from codesign.control.design import Design, State
from codesign.control.losses import Gradient, Loss
from codesign.control.settings import ModelSettings
from codesign.errors import require
from codesign.initialization.classical import (
    WORTH_THE_TIME,
    Classical,
    classical_designs,
    feedback_at,
    without_needless_time,
)
from codesign.initialization.experiments import Candidate, Experiments, NoFit
from codesign.initialization.guide import Guidance
from codesign.initialization.hazards import Judge
from codesign.initialization.hedge import NO_HEDGE, Hedge, Usage
from codesign.initialization.hedging import hedged
from codesign.initialization.informative_layout import informative_layout
from codesign.initialization.lqg_solver import unmodelled
from codesign.initialization.moves import Moves
from codesign.initialization.planning import adopt_plan
from codesign.initialization.race import ENTRANTS
from codesign.initialization.start import NEAR_OPTIMUM, PLAN, Start, updates_after
from codesign.rollouts.differentiability import possible_gradients
from codesign.rollouts.growth import free_growth, growth_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import saving
from codesign.rollouts.pilot import rescale
from codesign.rollouts.workload import budget_of


class Proposal(TypedDict):
    """What is known before the race, as plain data."""

    start: dict[str, Any]
    """The fields of the `Start`, as far as they do not depend on the race."""
    candidates: list[tuple[State, bool]]
    """The whole state of each candidate, and whether it has a linear feedback."""
    gradients: list[Gradient]
    """The gradients to try, with the one to prefer first. Without a race there are none, and one candidate."""


def propose(
    loop: ClosedLoop, seed: int, model: ModelSettings, judge: Judge, guidance: Guidance | None = None
) -> Proposal:
    """With `guidance`, the layout that was searched for the specs stays, and so does the hedge for their margins."""
    design, loop = loop.design, loop.from_the_start()
    linearises = budget_of(model.problem).linearises
    if not linearises and design.placement.searched:
        design.place(informative_layout(loop, seed))
        rescale(loop, seed)
    if design.takes_plan and design.linear is not None and adopt_plan(loop, seed):
        return _without_race(design, replace(_start_as_given(loop, seed, model), feedback=PLAN, holds_positions=True))
    if not linearises or not (design.placement.searched or design.linear is not None):
        return _without_race(design, _start_as_given(loop, seed, model))
    experiments = Experiments(loop, seed, keeps_layout=guidance is not None)
    experiments.searches_are_complete = guidance["search_is_complete"] if guidance else True
    designs = classical_designs(experiments)
    start = Start(from_linear_model=True, search_is_complete=experiments.searches_are_complete)
    if optimum := _optimum(experiments, designs, judge):
        start = _with_hedge(start, optimum.hedge)
        return _without_race(design, _start_at_optimum(start, experiments, optimum.candidate, model))
    designs.sort(key=lambda each: each.candidate.objective)
    least = Hedge(guidance["pushes"], usage=Usage(*guidance["usage"])) if guidance and guidance["usage"] else NO_HEDGE
    designs[:1] = [hedged(experiments, best, judge, is_optimal=False, least=least) for best in designs[:1]]
    designs[1:1] = _collocated(experiments, designs[0], judge) if designs and model.problem.model_error else []
    start = _with_hedge(start, designs[0].hedge) if designs else start
    start = replace(start, state_bound=_state_bound(experiments, designs))
    candidates = _whole_designs(experiments, _candidates(experiments, designs))
    return Proposal(start=asdict(start), candidates=candidates, gradients=_gradients(loop, model.loss))


def _collocated(experiments: Experiments, best: Classical, judge: Judge) -> list[Classical]:
    """Return the design with a sensor on each actuator, which needs a hedge of its own, if that is a further one."""
    design, layout = experiments.loop.design, best.candidate.layout
    moves = Moves(design.placement, design.widths.tolist(), layout, design.placement.searched)
    if design.linear is None or np.allclose(collocated := moves.collocated(layout), layout):
        return []
    try:
        plain = Classical(best.model, feedback_at(experiments, best.model, collocated), is_exact=False)
    except (NoFit, torch.linalg.LinAlgError):
        return []
    return [hedged(experiments, plain, judge, is_optimal=False, moves_sensors=False)]


def _with_hedge(start: Start, hedge: Hedge) -> Start:
    return replace(start, hedged_pushes=float(hedge.pushes), hedged_price=float(hedge.price))


def _without_race(design: Design, start: Start) -> Proposal:
    return Proposal(start=asdict(start), candidates=[(design.snapshot(), bool(start.feedback))], gradients=[])


def _start_as_given(loop: ClosedLoop, seed: int, model: ModelSettings) -> Start:
    growth = free_growth(loop, seed)
    return Start(
        gradient=_gradient_without_race(loop, model.loss),
        state_bound=growth.bound if growth.runs_away else None,
        updates_needed=updates_after(0, False, model.policy),
    )


def _start_at_optimum(start: Start, experiments: Experiments, optimum: Candidate, model: ModelSettings) -> Start:
    """Give the design the optimum of a linear problem."""
    loop, design = experiments.loop, experiments.loop.design
    experiments.adopt(optimum, is_optimal=True)
    is_cheap = model.noise_prices_control
    gradient = model.loss.gradient_for("score_function") if is_cheap else _gradient_without_race(loop, model.loss)
    # A plant's model may have been identified, and whoever brings a network expects it to be trained.
    updates = NEAR_OPTIMUM if model.problem.equation.is_black_box or model.policy.network is not None else 0
    start = replace(start, feedback=feedback_name(design), is_optimal=True, holds_positions=True)
    return replace(start, gradient=gradient, updates_needed=updates)


def _state_bound(experiments: Experiments, designs: list[Classical]) -> float:
    """Return a size that states stay well within, both without control and under the best classical design."""
    tamed = [each.candidate for each in designs[:1] if np.isfinite(each.candidate.objective)]
    return max(growth_of(paths).bound for paths in (experiments.idle, *map(experiments.trial, tamed)))


def _whole_designs(experiments: Experiments, candidates: list[Candidate]) -> list[tuple[State, bool]]:
    design = experiments.loop.design
    blank, states = design.snapshot(), []
    for candidate in candidates:
        design.load_state_dict(blank)
        experiments.adopt(candidate)
        states.append((design.snapshot(), candidate.gains is not None))
    return states


def _gradients(loop: ClosedLoop, loss: Loss) -> list[Gradient]:
    """List the gradients that both the system and the settings allow, with the one to prefer first."""
    gradients = list(dict.fromkeys(map(loss.gradient_for, possible_gradients(loop))))
    if not loop.design.learned:
        return gradients
    message = (
        "learned ones need the pathwise gradient. Leave model.loss at its defaults, and write the equation in torch."
    )
    require("pathwise" in gradients, "model.problem.parameters", message)
    return ["pathwise"]


def _gradient_without_race(loop: ClosedLoop, loss: Loss) -> Gradient:
    """Return the gradient to prefer, but never finite differences: a plant that is not searched is not probed."""
    return loss.gradient_for("score_function") if loop.task.problem.equation.is_black_box else _gradients(loop, loss)[0]


def _optimum(experiments: Experiments, designs: list[Classical], judge: Judge) -> Classical | None:
    """Return the LQR or LQG design if the problem is linear, and if the design's settings allow that controller."""
    design = experiments.loop.design
    if design.linear is None or not _has_exact_layout(experiments.loop, designs):
        return None
    best = designs[-1].candidate
    kept = without_needless_time(experiments, best)
    is_as_good = experiments.task.problem.cost.long_run or saving(kept.objective, best.objective) > -WORTH_THE_TIME
    if kept.gains is None or not is_as_good:
        return None
    return hedged(experiments, designs[-1]._replace(candidate=kept), judge, is_optimal=True)


def _has_exact_layout(loop: ClosedLoop, designs: list[Classical]) -> bool:
    """Tell whether the last model is exact, and holds all that makes one layout better than another."""
    design = loop.design
    lacks_memory = design.sensors.exist and not design.policy.memory_size
    differs = lacks_memory or design.actuators.is_limited or design.actuators.width_bounds or unmodelled(loop)
    return bool(designs) and designs[-1].is_exact and not (differs or design.learned or loop.task.requirements)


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
    modelled = designs[:1] if has_feedback else []
    for layout in layouts[1:][: ENTRANTS - len(found)]:
        options = [Candidate(layout, None)]
        with suppress(torch.linalg.LinAlgError):  # a layout that hardly reaches a growing mode can make gains overflow
            options += [feedback_at(experiments, each.model, layout, hedge=each.hedge) for each in modelled]
        found.append(min(map(experiments.tried, options), key=lambda each: each.objective))
    return [without_needless_time(experiments, each) for each in found] if design.policy.sees_time is False else found


def feedback_name(design: Design) -> str:
    if not design.sensors.exist:
        return "LQR"
    return "LQG" if design.policy.memory_size else "static output feedback"
