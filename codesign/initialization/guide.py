"""Turn specs into a cost: find their tolerances, and the weight at which a linear controller comes nearest."""

import math
from dataclasses import asdict, replace
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from codesign.control.settings import ModelSettings
from codesign.control.specs.prices import Prices
from codesign.control.specs.requirements import Guide
from codesign.errors import InputError
from codesign.initialization.classical import classical_designs
from codesign.initialization.experiments import Experiments
from codesign.initialization.hazards import Judge
from codesign.initialization.hedge import NO_HEDGE
from codesign.initialization.ladder import Ladder
from codesign.initialization.moves import Moves
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import run_uncontrolled
from codesign.rollouts.pilot import run_pilot
from codesign.rollouts.spec_checks import measured_tolerances
from codesign.rollouts.standing import ROLLOUTS, Standing, standing_of
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.space.multifrontal import rough_solves
from codesign.spde.noise import NoiseSample

PUSHES, MOST_SIZES = 8, 20
NOISE_NUMBER = 200
"""The experiments count their own samples up from 0."""


class Guidance(TypedDict):
    """What was found, as plain data."""

    guide: dict[str, Any]
    boldness: float
    """The factor on a stated cost for which the start is designed."""
    layout: list[list[float]]
    pushes: float
    usage: tuple[Tensor, Tensor, float] | None
    """The hedge that the margins need, and the `Usage` that gives it its units."""
    has_feedback: bool
    search_is_complete: bool
    standing: tuple[dict[str, float], float, float, float]
    """The `Standing` of the best linear controller, or without one that of no control."""
    objective: float
    allowances: dict[str, float]


@torch.no_grad()
@rough_solves()
def find_guidance(loop: ClosedLoop, seed: int, judge: Judge, searches: bool = True, strives: bool = False) -> Guidance:
    """Tune the weight, and with `searches` find the layout. The design is left as it was.

    Args:
        strives: Whether to come as far within the specs as can be, whatever the effort.
    """
    design, requirements = loop.design, loop.task.requirements
    blank, key = design.snapshot(), (seed, Stream.INITIALIZATION, NOISE_NUMBER)
    if searches and design.placement.searched:
        design.place(_evenly_spread(loop))
    noise = loop.sample(key, range(min(ROLLOUTS, comfortable_chunk(loop.task.problem))))
    guide = Guide(tolerances=measured_tolerances(loop.run_uncontrolled(noise)))
    loop = ClosedLoop(loop.task.guided_by(guide), design)
    if not requirements.has_cost:
        guide = replace(guide, weight=_first_weight(loop, noise))
        loop = ClosedLoop(loop.task.guided_by(guide), design)
    experiments = Experiments(loop, seed, keeps_layout=True)
    designs = classical_designs(experiments, most_models=1) if design.linear is not None else []
    factor, layout, hedge, standing = 1.0, design.layout, NO_HEDGE, standing_of([loop.run_uncontrolled(noise)])
    if designs:
        ladder = Ladder(experiments, designs[0].model, key, judge, strives)
        rung, standing = ladder.best(searches and bool(design.placement.searched))
        factor, layout, hedge = rung.factor, rung.layout, rung.hedge
    design.load_state_dict(blank)
    allowances = loop.task.prices.allowances
    loop.task.prices.become(Prices())
    guide = guide if requirements.has_cost else replace(guide, weight=guide.weight * factor)
    boldness = factor if requirements.has_cost else 1.0
    return Guidance(
        guide=asdict(guide),
        boldness=boldness,
        layout=layout.tolist(),
        pushes=hedge.pushes,
        usage=hedge.usage and (*hedge.usage,),
        has_feedback=bool(designs),
        search_is_complete=experiments.searches_are_complete,
        standing=(*standing,),
        allowances=allowances,
        objective=factor / boldness * standing.state_cost + standing.control_cost,
    )


@torch.no_grad()
def best_reach(settings: ModelSettings, seed: int, judge: Judge, layout: np.ndarray | None = None) -> Standing | None:
    """Return how near a linear controller comes to the specs, at that layout or the best. There may be none."""
    loop = ClosedLoop(settings.task(), settings.design(seed))
    if layout is not None:
        loop.design.place(layout)
    run_pilot(loop, seed)
    guidance = find_guidance(loop, seed, judge, searches=layout is None, strives=True)
    return Standing(*guidance["standing"]) if guidance["has_feedback"] else None


def _evenly_spread(loop: ClosedLoop) -> np.ndarray:
    design = loop.design
    return Moves(design.placement, design.widths.tolist(), design.layout, design.placement.searched).evenly_spread()


def _first_weight(loop: ClosedLoop, noise: NoiseSample) -> float:
    """Estimate the weight from the effort that moves the values by one tolerance, and how many they have to move."""
    task, basis, noise = loop.task, loop.basis(), noise.rows(torch.arange(min(PUSHES, len(noise.draws))))
    count = len(noise.draws)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(basis.fields)))
    pushes = task.domain.tensor(np.vstack([np.ones_like(signs[:1]), signs[1:]])) @ basis.from_commands
    price = loop.design.actuators.command_price * basis.to_commands @ basis.to_commands.T
    effort = task.problem.horizon / 2 * (pushes @ (basis.gram + price) * pushes).sum(1).mean().item()

    def cost_at(size: float) -> float:
        pushed = replace(noise, forcing=noise.forcing + size * pushes @ basis.fields)
        try:
            return run_uncontrolled(task, pushed, basis).state_costs().double().sum(0).median().item()
        except InputError:  # a plant may refuse so strong a push
            return math.inf

    free, size = cost_at(0.0), 1e-3 / math.sqrt(effort)
    if not math.isfinite(free):
        return 1.0
    wanted = max(free, 1.0) / 100  # enough to show beside the rounding of the cost without control
    for _ in range(MOST_SIZES):
        added = abs((cost_at(size) + cost_at(-size)) / 2 - free)
        if wanted / 10 < added < 10 * wanted:
            return effort * size**2 / added * max(free, 1.0) ** 0.75
        size *= float(np.clip(math.sqrt(wanted / (added or 1e-300)), 0.03, 30)) if math.isfinite(added) else 0.03
    return 1.0
