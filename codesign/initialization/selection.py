"""Choose the start by one rule: propose candidates, score them on the real system, improve the best, keep the winner.

Candidates are classical designs, and layouts with or without a classical feedback. They race by successive halving
(Jamieson and Talwalkar, 2016): all are trained briefly, the better half goes on, and so forth.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from codesign.control.losses import Gradient
from codesign.errors import InputError
from codesign.initialization.classical import WORTH_THE_TIME, Classical, classical_designs, feedback_at, without_needless_time
from codesign.initialization.experiments import Candidate, Experiments
from codesign.initialization.lqg_solver import unmodelled
from codesign.initialization.moves import Moves
from codesign.initialization.start import Start
from codesign.rollouts.growth import growth_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pilot import rescale
from codesign.rollouts.streams import Stream, comfortable_chunk

Train = Callable[[ClosedLoop, Start, range], None]
"""Trains a loop's design in place, for the updates of those numbers."""
import os,time
ENTRANTS = int(os.environ.get("ENT",8))
SCORING_ROLLOUTS = 512
V=os.environ.get("V")

@dataclass(frozen=True)
class Entrant:
    """A design's whole state, with its objective on the common noise."""

    state: dict[str, Tensor]
    objective: float
    has_feedback: bool
    name: str = ""


@torch.no_grad()
def choose_start(loop: ClosedLoop, seed: int, gradient: Gradient, train: Train, updates: int) -> Start:
    """Set the design's layout, feedback and network, as far as its settings allow. The race has so many updates."""
    design = loop.design
    if not design.placement.searched and design.linear is None:
        paths = loop.run_uncontrolled(loop.sample((seed, Stream.INITIALIZATION, 0), range(min(64, comfortable_chunk(loop.task.problem)))))
        growth = growth_of(paths)
        runs_away = growth.steps < loop.task.steps or not growth.is_calm.all()
        return Start(gradient=gradient, state_bound=growth.bound if runs_away else None)
    t0=time.process_time()
    experiments = Experiments(loop, seed)
    designs = classical_designs(experiments)
    start = Start(from_linear_model=True, search_is_complete=experiments.searches_are_complete)
    if designs and designs[-1].is_exact and _is_classical_problem(loop):
        best = designs[-1].candidate
        kept = without_needless_time(experiments, best)
        if kept.gains is not None and kept.objective < (1 + WORTH_THE_TIME) * best.objective:
            start = replace(start, feedback=_feedback_name(loop), is_optimal=True, holds_positions=True)
            design.network.switch_off(time=not design.policy.sees_time, nonlinear_memory=True)
            _adopt(experiments, kept, start.output_share)
            return start
    t1=time.process_time()
    candidates = _candidates(experiments, designs)
    sizes = [experiments.growth.size, *(growth_of(experiments._run(each.candidate, experiments.trial_noise)).size for each in sorted(designs, key=lambda d: d.candidate.objective)[:1])]
    start = replace(start, gradient=gradient, state_bound=float(os.environ.get("HR",10)) * max(sizes), candidates=len(candidates), race_updates=updates)
    bounded = loop.bounded(start.state_bound)
    noise = loop.sample((seed, Stream.RACE, 0), range(min(SCORING_ROLLOUTS, comfortable_chunk(loop.task.problem))), antithetic=True)
    blank = _state_of(loop)

    def score() -> float:
        try:
            return bounded.run(noise).terms().objective.double().sum(0).mean().nan_to_num(math.inf).item()
        except InputError:
            return math.inf

    entrants = []
    for name, candidate in candidates:
        design.load_state_dict(blank)
        _adopt(experiments, candidate)
        entrants.append(Entrant(_state_of(loop), score(), candidate.gains is not None, name))
    entrants.sort(key=lambda each: each.objective)
    show=lambda: V and print("  %.1f"%(time.process_time()-t0), [(e.name,round(e.objective,3),(e.state["fractions"].flatten()*31).round().int().tolist()) for e in entrants])
    if V: print("  classical %.1f"%(t1-t0), "bound", start.state_bound)
    show()
    rounds, done = max(1, math.ceil(math.log2(len(entrants)))), 0
    for number in range(rounds):
        length = updates // (rounds * len(entrants))
        for index, entrant in enumerate(entrants if length else []):
            design.load_state_dict(entrant.state)
            train(bounded, start, range(done, done + length))
            trained = replace(entrant, state=_state_of(loop), objective=score())
            entrants[index] = min(entrant, trained, key=lambda each: each.objective)
        done += length
        entrants.sort(key=lambda each: each.objective)
        show()
        entrants = entrants[: math.ceil(len(entrants) / 2)]
    design.load_state_dict(entrants[0].state)
    return replace(start, feedback=_feedback_name(loop) if entrants[0].has_feedback else None)


def _candidates(experiments: Experiments, designs: list[Classical]) -> list:
    design = experiments.loop.design
    placement = design.placement
    designs = sorted(designs, key=lambda each: each.candidate.objective)
    moves = Moves(placement, design.widths.tolist(), design.layout, placement.searched) if placement.searched else None
    found = [(f"m{n}", each.candidate) for n, each in enumerate(designs) if design.linear is not None]
    layouts = [("even", moves.evenly_spread()), *(("rnd", l) for l in moves.random_layouts(ENTRANTS))] if moves else [("own", design.layout)]
    bare = [(f"m{n}-", Candidate(each.candidate.layout, None)) for n, each in enumerate(designs[:1])]
    bare += [(n + "-", Candidate(l, None)) for n, l in layouts[:1]]
    found += bare
    for name, layout in layouts[: max(0, ENTRANTS - len(found))] if moves else []:
        options = [(name + "-", Candidate(layout, None))]
        if designs and design.linear is not None:
            options.append((name, feedback_at(experiments, designs[0].model, layout)))
        found.append(min(options, key=lambda each: experiments.tried(each[1]).objective))
    if design.policy.sees_time is False:
        found = [(n, without_needless_time(experiments, c)) for n, c in found]
    return found


def _is_classical_problem(loop: ClosedLoop) -> bool:
    """Tell whether LQR or LQG would be the best design, if the system is linear."""
    design = loop.design
    if design.linear is None or (design.sensors.exist and not design.linear.memory_size):
        return False
    return not (design.actuators.command_limits or design.actuators.width_bounds or unmodelled(loop))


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


def _state_of(loop: ClosedLoop) -> dict[str, Tensor]:
    return {name: values.clone() for name, values in loop.design.state_dict().items()}
