"""Find the weight at which a linear model's controller comes nearest to the specs, with the least effort.

Weights are tried on the real system, with its limits. That is what an engineer does by hand, fit after fit.
"""

import math
from dataclasses import asdict, replace
from operator import attrgetter
from typing import Any, TypedDict

import numpy as np
import torch

from codesign.control.settings import ModelSettings
from codesign.control.specs.prices import Prices
from codesign.control.specs.requirements import Guide
from codesign.errors import InputError
from codesign.initialization.classical import best_layout_of, classical_designs, feedback_at
from codesign.initialization.experiments import Experiments, NoFit
from codesign.initialization.hazards import Judge
from codesign.initialization.moves import Moves
from codesign.linear.identification import Identified
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import run_uncontrolled
from codesign.rollouts.pilot import run_pilot
from codesign.rollouts.spec_checks import measured_tolerances
from codesign.rollouts.standing import AIM, HOPELESS, ROLLOUTS, Standing, measured_standing, standing_of
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.space.multifrontal import rough_solves
from codesign.spde.noise import NoiseSample

STRIDE, MOST_STRIDES, PATIENCE = 6.0, 10, 2
"""The factor between two weights, the most strides each way, and how many in a row may gain nothing."""
CLEARLY = 0.003
"""The share that a higher weight must gain. Past some weight, the limits and the noise alone decide."""
PUSHES = 8
NOISE_NUMBER = 200
"""The experiments count their own samples up from 0."""


class Guidance(TypedDict):
    """What was found, as plain data."""

    guide: dict[str, Any]
    boldness: float
    """The factor on a stated cost for which the start is designed."""
    layout: list[list[float]]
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
    factor, layout, standing = 1.0, design.layout, standing_of([loop.run_uncontrolled(noise)])
    if designs:
        ladder = _Ladder(experiments, designs[0].model, key, judge, strives)
        factor, layout, standing = ladder.best(searches and bool(design.placement.searched))
    design.load_state_dict(blank)
    allowances = loop.task.prices.allowances
    loop.task.prices.become(Prices())
    guide = guide if requirements.has_cost else replace(guide, weight=guide.weight * factor)
    boldness = factor if requirements.has_cost else 1.0
    return Guidance(
        guide=asdict(guide),
        boldness=boldness,
        layout=layout.tolist(),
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
    for _ in range(2 * MOST_STRIDES):
        added = abs((cost_at(size) + cost_at(-size)) / 2 - free)
        if wanted / 10 < added < 10 * wanted:
            return effort * size**2 / added * max(free, 1.0) ** 0.75
        size *= float(np.clip(math.sqrt(wanted / (added or 1e-300)), 0.03, 30)) if math.isfinite(added) else 0.03
    return 1.0


class _Ladder:
    """Tries a model's controllers for factors on its state cost, which are powers of STRIDE."""

    def __init__(
        self, experiments: Experiments, model: Identified, key: tuple[int, ...], judge: Judge, strives: bool
    ) -> None:
        self.rank = attrgetter("rank_by_excess" if strives else "rank")
        self.refinements = (0.5,) if strives else (0.5, 0.25)
        self.experiments, self.model, self.key, self.judge = experiments, model, key, judge
        self.loop, self.blank = experiments.loop, experiments.loop.design.snapshot()
        self.lowest = 0 if self.loop.task.requirements.has_cost else -math.inf  # a stated cost may only be outdone

    def best(self, searches: bool) -> tuple[float, np.ndarray, Standing]:
        """Return the best factor and layout. The search minimises squares, so the first layout may stay the best."""
        layout = self.loop.design.layout
        rung, standing = self._climb(layout, 0.0)
        if math.isfinite(self._standing(layout, rung).worst):  # which puts that controller into the design
            self.loop.task.prices.allowances = self.judge.allowances(self.loop)
            standing = self._standing(layout, rung)
        if searches:
            found = best_layout_of(self.experiments, self._scaled(rung), layout, starts=1, polish=False)
            other_rung, other = self._climb(found, rung)
            if self.rank(other) <= self.rank(standing):
                layout, rung, standing = found, other_rung, other
        for step in self.refinements:
            options = [(own, self._standing(layout, own)) for own in (rung - step, rung + step) if own >= self.lowest]
            rung, standing = min([(rung, standing), *options], key=lambda each: self.rank(each[1]))
        if self.loop.task.requirements.on_margins:
            rung, standing = self._with_margins(layout, rung)
        return STRIDE**rung, layout, standing

    def _with_margins(self, layout: np.ndarray, first: float) -> tuple[float, Standing]:
        """Go down until the margins are met, or the other specs are not. They are slow to find."""
        options = []
        for rung in first - np.arange(MOST_STRIDES) * 0.75:
            standing = self._standing(layout, float(rung))
            margins = self.judge.margin_excesses(self.loop) if math.isfinite(standing.worst) else {}
            options.append((float(rung), standing._replace(excess=standing.excess | margins)))
            if max(margins.values(), default=math.inf) <= max(standing.worst, AIM) or standing.worst > 0:
                break
        return min(options, key=lambda each: self.rank(each[1]))

    def _climb(self, layout: np.ndarray, first: float) -> tuple[float, Standing]:
        """Go up for as long as that gains. If it never does, go down."""
        best_rung, best = first, self._standing(layout, first)
        for direction in (1, -1):
            for rung in first + direction * np.arange(1.0, MOST_STRIDES):
                is_lost = math.isinf(best.rank[1])
                if rung < self.lowest or (abs(rung - best_rung) > (PATIENCE if best.rank[0] else 1) and not is_lost):
                    break
                standing = self._standing(layout, float(rung))
                if self._is_better(standing, best, CLEARLY if direction > 0 else 0):
                    best_rung, best = float(rung), standing
            if best_rung != first:
                break
        return best_rung, best

    def _is_better(self, standing: Standing, best: Standing, margin: float) -> bool:
        (misses, value), (best_misses, best_value) = self.rank(standing), self.rank(best)
        unit = 1 if misses else abs(value)  # a miss is ranked by its logarithm
        return (misses, value + margin * unit) < (best_misses, best_value)

    def _scaled(self, rung: float) -> Identified:
        return replace(self.model, model=self.model.model.with_cost_times(STRIDE**rung))

    def _standing(self, layout: np.ndarray, rung: float) -> Standing:
        loop = self.loop
        loop.design.load_state_dict(self.blank)
        loop.task.prices.on_state_cost = STRIDE**rung  # the pilot run sizes the bend of the limits by the cost
        try:
            self.experiments.adopt(feedback_at(self.experiments, self._scaled(rung), layout))
        except (InputError, NoFit, torch.linalg.LinAlgError):
            return HOPELESS
        return measured_standing(loop, self.key)
