"""Choose the start by one rule: propose candidates, score them on the real system, improve the best, keep the winner.

Every rank runs this, with the same outcome. All that takes time is in jobs, and a resumed run skips the finished ones.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from codesign.control.design import State
from codesign.control.losses import Gradient
from codesign.control.settings import ModelSettings
from codesign.initialization.jobs import RunJobs, in_turn
from codesign.initialization.proposal import Proposal, feedback_name, propose
from codesign.initialization.race import Race
from codesign.initialization.start import Start, updates_after
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pilot import PILOT_ROLLOUTS
from codesign.rollouts.streams import Stream
from codesign.rollouts.stress import bearable_stress
from codesign.rollouts.unstable_memory import memory_discount
from codesign.space.multifrontal import rough_solves
from codesign.waiting import waiting_for

TrainWithin = Callable[[float | None, Gradient, range], None]
"""The race's `Train`, which is first given the bound on the states."""


@torch.no_grad()
@rough_solves()
def choose_start(
    loop: ClosedLoop, seed: int, model: ModelSettings, train: TrainWithin, updates: int, run: RunJobs = in_turn
) -> tuple[Start, State | None]:
    """Set the design's layout, feedback and network, as far as its settings leave them open.

    Args:
        updates: The most that the race may use, before `optimizer.race` scales that.

    Returns:
        The start; and the state of the best classical design, if there is one and training may beat it.
    """
    with waiting_for("searching for positions and a first feedback"):
        (proposal,) = run({"proposal": partial(propose, loop, seed, model)})
    start = Start(**proposal["start"])
    if not proposal["gradients"]:
        loop.design.load_state_dict(proposal["candidates"][0][0])
        return replace(start, memory_discount=memory_discount(loop)), None
    with waiting_for("racing the candidates"):
        bounded, train_within = loop.bounded(start.state_bound), partial(train, start.state_bound)
        race = Race(bounded, seed, train_within, updates, model.optimizer.race, run)
        return _raced(race, proposal, seed, model)


def _raced(race: Race, proposal: Proposal, seed: int, model: ModelSettings) -> tuple[Start, State | None]:
    """Race the proposed candidates, and give the design the winner's state."""
    named = {f"candidate {number}": candidate for number, candidate in enumerate(proposal["candidates"])}
    entrants = race.distinct(race.entrants(named))
    improved, gradient = race.first_round(entrants, proposal["gradients"])
    winner = race.winner(improved, gradient)
    race.design.load_state_dict(winner.state)
    is_precise = gradient == "pathwise" and not model.problem.equation.is_black_box
    is_stressed = is_precise and model.loss.kind == "exponentiated"
    start = replace(
        Start(**proposal["start"]),
        feedback=feedback_name(race.design) if winner.has_feedback else None,
        gradient=gradient,
        stress=race.run({"stress": partial(_stress, race, seed)})[0] if is_stressed else 1.0,
        memory_discount=memory_discount(race.loop),
        candidates=len(entrants),
        race_updates=race.updates_made,
        updates_needed=updates_after(winner.useful_updates, is_precise and race.updates_made > 0),
    )
    return start, next((each.state for each in entrants if each.has_feedback), None)


def _stress(race: Race, seed: int) -> float:
    """Return the factor on the noise of the stressed rollouts."""
    rollouts = range(min(PILOT_ROLLOUTS, len(race.noise.draws)))
    return bearable_stress(race.loop, race.loop.sample((seed, Stream.RACE, 1), rollouts, antithetic=True), race.noise)
