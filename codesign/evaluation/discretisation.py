"""Warn before training of a grid or a time step that is too coarse."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from codesign.control.objectives import MEAN
from codesign.control.task import Task
from codesign.errors import InputError
from codesign.evaluation.doubtful_draws import draw_warnings
from codesign.evaluation.paired import enough_for, relative_change
from codesign.evaluation.refinement import Refinement, Resolution, can_refine, can_refine_grid
from codesign.rollouts.growth import free_growth
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.space.multifrontal import rough_solves

TOLERANCE = 0.05
"""The relative change under refinement that earns a warning. A first-order error is twice that change."""
ROLLOUTS = 8
PUSH = 0.01
"""The test command, as a share of the typical drive. It is small, so that the response is linear."""


def discretisation_warnings(loop: ClosedLoop, seed: int) -> Iterator[str]:
    """Yield the draws' and the simulator's warnings, and one for each refinement that changes the results much."""
    problem = loop.task.problem
    yield from draw_warnings(problem, loop.design.actuators)
    yield from loop.task.warnings()
    if problem.time_order > 1 and loop.task.forced.has_noise and loop.task.simulator.has_varying_gain:
        yield (
            "the gain or the capacity depends on the state, so beyond first order the noise acts in Stratonovich's "
            "sense. Leave out time_order if you mean Itô's."
        )
    if not can_refine(problem):
        return
    steps = free_growth(loop, seed, ROLLOUTS).steps
    try:
        calm = _cut_short(loop, steps)
    except InputError:
        yield "the grid and dt were not checked, since the free motion runs away before the cost is defined."
        return
    yield from _refinement_warnings(calm, seed)


def _cut_short(loop: ClosedLoop, steps: int) -> ClosedLoop:
    """Cut the horizon short if the free motion runs away, which would magnify any error without limit."""
    task = loop.task
    if steps == task.steps:
        return loop
    shorter = replace(task.problem, horizon=steps * task.dt)
    return ClosedLoop(task.with_problem(shorter, task.stepping.substeps), loop.design)


def _refinement_warnings(loop: ClosedLoop, seed: int) -> Iterator[str]:
    problem, grid = loop.task.problem, loop.task.problem.geometry
    kappa = " With cost.weight in place of kappa, the cost keeps its meaning." if problem.cost.weight is None else ""
    may_raise_order = problem.equation.takes_time_order and problem.time_order == 1
    checks = [(1, 2, "half the time step", "Lower model.problem.dt" + ", or set time_order to 2" * may_raise_order)]
    if can_refine_grid(problem):
        advice = "Refine the mesh" if problem.mesh else "Raise model.problem.grid.points"
        if grid.dims > 1 and loop.task.forced.has_noise and not problem.correlation_length:
            advice += ", and set correlation_length, since white noise has no limit in 2D and 3D"
        checks.append((2, 1, f"a {'mesh' if problem.mesh else 'grid'} twice as fine", advice))
    coarse = Resolution(loop)
    for space, time, finer, advice in checks:
        try:
            changes = _changes(loop, Refinement(coarse, Resolution(loop, space, time)), seed)
        except InputError:  # the equation is written for one grid alone
            continue
        if changes is None:
            yield f"the discretisation could not be checked, since with {finer} the run blows up."
        elif changes:
            what = max(changes, key=lambda name: abs(changes[name]))
            finding = f"with {finer}, {what} changes by {changes[what]:+.0%}"
            upwind = _on_upwinding(coarse.task) if space > 1 else ""
            yield f"the discretisation is too coarse: {finding}. {advice}.{upwind}{kappa}"


def _on_upwinding(task: Task) -> str:
    """Advise the other scheme of advection, if that would change the step."""
    problem, key = task.problem, "mesh" if task.problem.mesh else "grid"
    changed: dict[str, Any] = {key: replace(problem.geometry, advection="high_order")}
    other = task.with_problem(replace(problem, **changed), task.stepping.substeps)
    state = torch.rand(1, *task.stepping.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    ours, theirs = (own.simulator.step(state, state.new_zeros(1, task.noise.size), 0) for own in (task, other))
    is_same = torch.allclose(ours, theirs, equal_nan=True)
    return "" if is_same else f" With {key}.advection: high_order, a flow would smear less."


@rough_solves()
def _changes(loop: ClosedLoop, refinement: Refinement, seed: int) -> dict[str, float] | None:
    """Return the changes beyond the tolerance and beyond chance, or None if only the finer run blows up."""
    objective = loop.task.problem.cost.objective
    rollouts = range(max(2, min(enough_for(objective, ROLLOUTS), comfortable_chunk(refinement.fine.task.problem))))
    noise = refinement.noise((seed, Stream.REFINEMENT, 0), rollouts)
    with torch.no_grad():
        typical = loop.design.network.output_scale / loop.basis().from_commands[0, 0]
    push = torch.full([loop.design.actuated.command_count], PUSH * typical.item(), dtype=torch.float64)
    free = refinement.run(noise, 0 * push)
    if free[0].costs.isfinite().all() and not free[1].costs.isfinite().all():
        return None
    pushed = refinement.run(noise, push)
    is_targeted = refinement.coarse.task.state_cost.importance.any(1)

    def response(at: int) -> Tensor:
        """Return the squared response in the form of a cost, with nothing for the control."""
        squares = (pushed[at].states - free[at].states)[:, :, is_targeted].flatten(2).square().sum((0, 2))
        return torch.stack([squares, torch.zeros_like(squares)])

    measures = {
        "the cost without control": relative_change(objective, free[0].costs, free[1].costs),
        "the squared response to the actuators": relative_change(MEAN, response(0), response(1)),
    }
    return {
        name: change
        for name, (change, error) in measures.items()
        if math.isfinite(change) and abs(change) - 2 * error > TOLERANCE
    }
