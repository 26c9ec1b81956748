"""Run a trained controller on a finer grid and step, which shows whether it exploits its own."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from codesign.errors import InputError, under
from codesign.evaluation.paired import enough_for, relative_change
from codesign.evaluation.refinement import Outcome, Refinement, Resolution, can_refine, can_refine_grid
from codesign.rollouts.estimates import Estimate
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import FULL_BATCH, budget_of, chunks, comfortable_chunk

LARGE_RISE = 0.5
"""The share by which the objective must rise for a warning. The grid alone is held to far less before training."""
ROLLOUTS, MOST_STEPS, MOST_VALUES = 8, 500, 1 << 18
"""What `fit` spends on its check: the rollouts, and the most steps and values of one of them on the design's grid."""


def refined_record(loop: ClosedLoop, objective: float, rollouts: int, seed: int) -> dict[str, Any]:
    """Measure the trained controller on a grid and a step twice as fine."""
    with under("refine"):
        fine = Resolution(loop, space=2, time=2)
    if budget_of(loop.task.problem).measures_sparingly:  # fine rollouts take long, and few pairs suffice
        chunk = comfortable_chunk(fine.task.problem)
        rollouts = min(rollouts, chunk if chunk > FULL_BATCH else min(ROLLOUTS, max(2, chunk)))
    (change, error), problem = _change(loop, fine, rollouts, seed), fine.task.problem
    return {
        "objective": objective + abs(objective) * change,
        "change": change,
        "change_stderr": error,
        "points": list(problem.geometry.shape),
        "dt": problem.dt,
    }


def refinement_warning(change: float, error: float, finer: str = "a grid and a step") -> str | None:
    """Word a large rise of the objective on whatever was made finer."""
    if change - 2 * error <= LARGE_RISE:
        return None
    finding = (
        f"its objective is {float(f'{1 + change:.3g}'):,g} times as high" if math.isfinite(change) else "it blows up"
    )
    return f"the design does not carry over to {finer} twice as fine: there {finding}."


def refinement_warnings(loop: ClosedLoop, seed: int) -> Iterator[str]:
    """Try a few rollouts, if that is cheap. If they show a large rise, find out whether the grid or the step does."""
    problem = loop.task.problem
    is_cheap = problem.steps <= MOST_STEPS and problem.steps * problem.unknowns <= MOST_VALUES
    if not (is_cheap and can_refine(problem) and can_refine_grid(problem)):
        return
    rollouts, grid = enough_for(problem.cost.objective, ROLLOUTS), "a mesh" if problem.mesh else "a grid"

    def warning(space: int, time: int, finer: str) -> str | None:
        try:
            return refinement_warning(*_change(loop, Resolution(loop, space, time), rollouts, seed), finer)
        except InputError:  # the equation is written for one grid alone
            return None

    if both := warning(2, 2, f"{grid} and a step"):
        yield warning(2, 1, grid) or warning(1, 2, "a step") or both


def _change(loop: ClosedLoop, fine: Resolution, rollouts: int, seed: int) -> Estimate:
    pairs = [torch.stack([own.costs for own in pair]) for pair in paired_outcomes(loop, fine, rollouts, seed)]
    return relative_change(fine.task.problem.cost.objective, *torch.cat(pairs, dim=2))


@torch.no_grad()
def paired_outcomes(loop: ClosedLoop, fine: Resolution, rollouts: int, seed: int) -> Iterator[tuple[Outcome, Outcome]]:
    """Run batches on the design's own grid and on the fine one, on the same noise."""
    refinement, controller = Refinement(Resolution(loop), fine), loop.controller().cpu().double()
    memory = controller.initial_memory()

    def act(measured: Tensor, step: int, set_points: Tensor) -> Tensor:
        nonlocal memory
        memory = memory if step else controller.initial_memory(len(measured))
        commands, memory = controller.step(measured, step * loop.task.dt, memory, set_points)
        return commands

    for chunk in chunks(range(rollouts), comfortable_chunk(fine.task.problem)):
        sample = refinement.settling_noise if loop.task.has_past else refinement.noise
        yield refinement.run(sample((seed, Stream.REFINEMENT, 1), chunk), act)
