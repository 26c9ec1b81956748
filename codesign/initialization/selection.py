"""Choose the start by one rule: propose candidates, score them on the real system, improve the best, keep the winner.

Every rank runs this, with the same outcome. All that takes time is in jobs, and a resumed run skips the finished ones.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from codesign.control.design import Design, State
from codesign.control.losses import Gradient
from codesign.control.settings import ModelSettings
from codesign.initialization.guide import Guidance
from codesign.initialization.hazards import BY_OBJECTIVE, Judge
from codesign.initialization.jobs import RunJobs, in_turn, named
from codesign.initialization.proposal import Proposal, feedback_name, propose
from codesign.initialization.race import Outcome, Race
from codesign.initialization.start import Start, updates_after
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pilot import PILOT_ROLLOUTS
from codesign.rollouts.standing import Standing
from codesign.rollouts.streams import Stream
from codesign.rollouts.stress import bearable_stress
from codesign.rollouts.unstable_memory import memory_discount
from codesign.space.multifrontal import rough_solves
from codesign.spde.simulator import Simulator
from codesign.waiting import waiting_for

TrainWithin = Callable[[float | None, Gradient, range], None]
"""The race's `Train`, which is first given the bound on the states."""
LEARNED = "learned."
WORTH_A_NEW_SEARCH = 0.05
"""The share of its range by which a learned parameter must have moved for the candidates to be proposed again."""
RACE_IF_MET = 0.25
"""The share of its usual length that the race gets if a linear controller meets the specs. Only effort is at stake.

Rounds so short cannot tell two gradients apart, so the preferred one is taken.
"""


@torch.no_grad()
@rough_solves()
def choose_start(
    loop: ClosedLoop,
    seed: int,
    model: ModelSettings,
    train: TrainWithin,
    updates: int,
    run: RunJobs = in_turn,
    judge: Judge = BY_OBJECTIVE,
    guidance: Guidance | None = None,
) -> tuple[Start, State | None]:
    """Set the design's layout, feedback and network, as far as its settings leave them open.

    Args:
        updates: The most that the race may use, before `optimizer.race` scales that.
        judge: What tells a stable design from an unstable one.
        guidance: What has been found for the specs, if there are any.

    Returns:
        The start; and the state of the best classical design, if there is one and training may beat it.
    """
    design = loop.design
    (blank,) = run({"blank": design.snapshot})  # a resumed run's design holds a candidate
    proposal = _proposed(partial(_propose_as_guided, loop, seed, model, judge, guidance), run)
    if not proposal["gradients"]:
        design.load_state_dict(proposal["candidates"][0][0])
        start = Start(**proposal["start"])
        return replace(start, memory_discount=memory_discount(loop, start.gradient)), None

    is_met = guidance is not None and Standing(*guidance["standing"]).worst <= 0

    def race_of(proposal: Proposal, run: RunJobs) -> Race:
        bound = proposal["start"]["state_bound"]
        hazard, effort = partial(judge.hazard, loop), model.optimizer.race * (RACE_IF_MET if is_met else 1)
        return Race(loop.bounded(bound), seed, lambda *trial: train(bound, *trial), updates, effort, run, hazard)

    race = race_of(proposal, run)
    if model.problem.equation.is_black_box:
        _share_first_states(loop.task.simulator_for(race.noise), race.noise.draws, run)
    outcome = race.outcome(proposal["candidates"], proposal["gradients"][: 1 if is_met else None])
    if _has_changed_the_plant(design, blank):
        run = named("again", run)
        proposal = _proposed(partial(_propose_at_learned_values, loop, seed, model, judge, blank), run)
        race = race_of(proposal, run)
        candidates = [(outcome.winner.state, outcome.winner.has_feedback), *proposal["candidates"]]
        outcome = race.outcome(candidates, [outcome.gradient]).after(outcome)
    return _recorded(Start(**proposal["start"]), race, outcome, seed, model), outcome.classical


def _proposed(job: Callable[[], Proposal], run: RunJobs) -> Proposal:
    with waiting_for("searching for positions and a first feedback"):
        return run({"proposal": job})[0]


def _propose_as_guided(
    loop: ClosedLoop, seed: int, model: ModelSettings, judge: Judge, guidance: Guidance | None
) -> Proposal:
    """Take over any layout that was searched for the specs, and design the feedback for the cost that meets them."""
    if not (guidance and guidance["has_feedback"]):
        return propose(loop, seed, model, judge)
    loop.design.place(np.array(guidance["layout"]))
    if (boldness := guidance["boldness"]) != 1:
        prices, loop = loop.task.prices, ClosedLoop(loop.task.with_cost_times(boldness), loop.design)
        loop.task.prices = prices
    return propose(loop, seed, model, judge, guidance)


def _share_first_states(plant: Simulator, draws: Tensor, run: RunJobs) -> None:
    """Have every process score on the same first states, although a plant draws its own."""
    (states,) = run({"first states": lambda: plant.reset(draws).cpu()})
    plant.adopt_first_states(draws, states.to(draws.device))


def _has_changed_the_plant(design: Design, blank: State) -> bool:
    """Tell whether the race took a learned parameter so far that the layout and the feedback may no longer suit."""
    now = design.snapshot()
    return any((now[key] - blank[key]).abs().max() > WORTH_A_NEW_SEARCH for key in now if key.startswith(LEARNED))


def _propose_at_learned_values(
    loop: ClosedLoop, seed: int, model: ModelSettings, judge: Judge, blank: State
) -> Proposal:
    design = loop.design
    design.load_state_dict(blank | design.learned.state_dict(prefix=LEARNED))
    return propose(ClosedLoop(loop.task.at_values(design.learned.numbers()), design), seed, model, judge)


def _recorded(start: Start, race: Race, outcome: Outcome, seed: int, model: ModelSettings) -> Start:
    """Complete the start with what the race found. The design holds the winner."""
    winner, gradient = outcome.winner, outcome.gradient
    is_precise = gradient == "pathwise" and not model.problem.equation.is_black_box
    is_stressed = is_precise and model.loss.kind == "exponentiated"
    return replace(
        start,
        feedback=feedback_name(race.design) if winner.has_feedback else None,
        gradient=gradient,
        stress=race.run({"stress": partial(_stress, race, seed)})[0] if is_stressed else 1.0,
        memory_discount=memory_discount(race.loop, gradient),
        candidates=outcome.entrants,
        race_updates=outcome.updates,
        updates_needed=updates_after(winner.useful_updates, is_precise and outcome.updates > 0, model.policy),
    )


def _stress(race: Race, seed: int) -> float:
    """Return the factor on the noise of the stressed rollouts."""
    rollouts = range(min(PILOT_ROLLOUTS, len(race.noise.draws)))
    return bearable_stress(race.loop, race.loop.sample((seed, Stream.RACE, 1), rollouts, antithetic=True), race.noise)
