"""Go back from a design that training has made unsafe, but no further than need be."""

import torch

from codesign.control.design import Design
from codesign.control.task import Task
from codesign.errors import warn
from codesign.initialization.hazards import Hazard, Instability, Judge, safest
from codesign.initialization.race import SCORING_ROLLOUTS
from codesign.rollouts.estimates import value_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import costs_on_the_same_noise, saving
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk

SHARES = (0.85, 0.7, 0.5, 0.25)
"""The shares of the way from the run's first network to the last at which designs are tried."""


@torch.no_grad()
def safe_retreat(task: Task, seed: int, judge: Judge, cheapest: Design, others: dict[str, Design]) -> Design:
    """Return the cheapest design if it is safe. Else the others compete, with those between "first" and "last"."""
    hazard = judge.hazard(ClosedLoop(task, cheapest))
    if hazard == Hazard():
        return cheapest
    between = [_between(others["first"], others["last"], share) for share in SHARES] if "first" in others else []
    rivals = [design for design in (*others.values(), *between) if design is not cheapest]
    loops = [ClosedLoop(task, design) for design in (cheapest, *rivals)]
    rollouts = min(SCORING_ROLLOUTS, comfortable_chunk(task.problem))
    costs = costs_on_the_same_noise(loops, (seed, Stream.VALIDATION, 1), rollouts)
    objectives = [value_of(task.problem.cost.objective, own) for own in costs]
    chosen = safest(objectives, lambda number: judge.hazard(loops[number]) if number else hazard)
    if (
        chosen
        and hazard._replace(shortfall=0.0) != Hazard()
        and (price := -saving(objectives[chosen], objectives[0])) > 0
    ):
        warn(
            f"the run's cheapest design {_fault(hazard)}, so another is kept, which costs {price:.1%} more. "
            "To keep the cheapest, set model.optimizer.keep_stable to false."
        )
    return loops[chosen].design


def _fault(hazard: Hazard) -> str:
    if hazard.instability:
        return "has next to no margin" if hazard.instability == Instability.NARROWLY_STABLE else "is unstable"
    return "oscillates where its sensors or actuators have offsets" if hazard.chatter else "runs away more often"


def _between(first: Design, last: Design, share: float) -> Design:
    """Return the last design with its network taken back toward the first's."""
    start, state = dict(first.network.named_parameters()), last.snapshot()
    for name, values in last.network.named_parameters():
        state[f"network.{name}"] = torch.lerp(start[name], values, share).cpu()
    return last.with_state(state)
