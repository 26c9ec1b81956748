"""How far a design of a linear problem is from the optimum."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.evaluation.linearised_loop import TOO_LARGE
from codesign.evaluation.reduced_simulator import ReducedSimulator
from codesign.initialization.galerkin import QUICK_UNKNOWNS, model_of
from codesign.initialization.linearization import MAX_UNKNOWNS, NoExactOptimum
from codesign.initialization.lqg_search import best_lqg_layout
from codesign.initialization.lqg_solver import LQGSolver, unmodelled
from codesign.initialization.search import STARTS
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import measure, saving
from codesign.rollouts.paths import Paths
from codesign.rollouts.workload import budget_of, chunks, efficient_chunk, make_room
from codesign.space.multifrontal import rough_solves
from codesign.waiting import counted, waiting_for

Evaluation = dict[str, Any]

REDUCTION_ROLLOUTS = 32
PRECISE = 1e-4
"""The standard error of a gap at which no more rollouts are added."""
NOTHING = 1e-6
"""The share of the cost without control below which the optimum of free control counts as zero."""
TRUSTED = 1e-3
"""The error of a reduced model up to which it stands in for an exact one that is slow to solve."""


@rough_solves()
def compare_with_optimum(
    loop: ClosedLoop, key: tuple[int, ...], rollouts: int, search: bool, most_unknowns: int = MAX_UNKNOWNS
) -> Evaluation:
    """Measure a design's gaps to the exact LQR or LQG optimum, or raise NoExactOptimum if there is none.

    A large model is reduced; if that proves poor, one of up to `most_unknowns` is solved whole. With `search`, the
    best layout is compared too.
    """
    if not budget_of(loop.task.problem).linearises:
        raise NoExactOptimum(TOO_LARGE)
    if reason := unmodelled(loop):
        raise NoExactOptimum(reason)
    design, task = loop.design, loop.task.exact
    solver = LQGSolver(loop, model_of(task, design, design.layout, False, min(most_unknowns, QUICK_UNKNOWNS)))
    comparison = _policy_gap(loop, solver, key, rollouts)
    if not is_trusted(comparison) and task.problem.unknowns <= most_unknowns:
        comparison = _policy_gap(loop, LQGSolver(loop), key, rollouts)
    optimum = comparison["optimum_at_positions"]
    excess, error = (comparison[name] * abs(optimum) for name in ("policy_gap", "policy_gap_stderr"))
    if search and not loop.task.has_past:
        with waiting_for("searching for the best positions"):
            comparison |= _placement_gaps(solver, design.layout, optimum)
        best = comparison["best_objective"]
        comparison |= _gap("total_gap", optimum + excess, error, best)
    if design.sensors.exist:
        comparison["baseline_note"] = "A Kalman filter of these sensors, and the Riccati feedback."
    if design.actuators.is_limited:
        limits = "command" if design.actuators.has_command_limits else "rate"
        comparison["baseline_note"] = f"A lower bound: it has no {limits} limits."
    return comparison


def is_trusted(comparison: Evaluation) -> bool:
    """Tell whether a comparison is with the exact model, or with a reduced one that is as good."""
    reduction = comparison.get("reduction")
    return not reduction or abs(reduction["error"]) <= TRUSTED + 2 * reduction["error_stderr"]


def _policy_gap(loop: ClosedLoop, solver: LQGSolver, key: tuple[int, ...], rollouts: int) -> Evaluation:
    """Solve for the optimum at the design's own layout, and measure the design and any reduction against it."""
    layout = loop.design.layout
    with waiting_for("solving for the optimum"):
        optimal = solver.controller(layout)  # first, since it finds the objective on its way
        (optimum,) = solver.objectives([layout])
    if loop.task.has_past:  # the recursions give the cost of one horizon from the start
        optimum = measure(loop, lambda noise: optimal(noise.exact()), key, rollouts).objective
    if loop.footprints.is_free and abs(optimum) < NOTHING * abs(measure(loop, loop.run_uncontrolled, key, 2).objective):
        raise NoExactOptimum("free control brings the cost to zero, of which a gap can be no share")
    with waiting_for("running the optimal controller"):
        excesses, *misses = _differences(loop, solver, optimal, key, rollouts, PRECISE * abs(optimum))

    def as_shares(name: str, differences: Tensor) -> Evaluation:
        return _gap(name, optimum + differences.mean().item(), _standard_error(differences), optimum)

    comparison = {"optimum_at_positions": optimum} | as_shares("policy_gap", excesses)
    if misses:
        comparison["reduction"] = {"order": solver.model.order} | as_shares("error", *misses)
    if loop.design.sensors.exist and not loop.task.has_past:
        comparison["full_state_optimum"] = solver.solve(layout[None], solver.quickest.model)[0].objective.item()
    return comparison


def _placement_gaps(solver: LQGSolver, layout: np.ndarray, optimum: float) -> Evaluation:
    """Measure what better positions would gain: first the sensors' alone, and then the actuators' with them."""
    placement, with_best_sensors = solver.placement, optimum
    # A reduced model is trusted with how layouts compare, and not with their optima.
    bias = 0.0 if solver.projection is None else solver.objectives([layout])[0] - optimum
    for sensors in placement.groups[1:]:
        best = best_lqg_layout(solver, layout, free=placement.open_rows(sensors))
        layout, with_best_sensors = best.layout, min(best.objective - bias, optimum)
    best = best_lqg_layout(solver, layout, starts=2 * STARTS)
    least = min(best.objective - bias, with_best_sensors)
    gaps = {
        "best_positions": placement.actuators_of(best.layout).tolist(),
        "best_objective": least,
        "search": best.method if best.is_complete else f"{best.method}, stopped early at its work limit",
        "placement_gap": -saving(optimum, least),
    }
    if not solver.sees_state:
        gaps["best_sensor_positions"] = placement.sensors_of(best.layout).tolist()
        gaps["sensor_placement_gap"] = -saving(optimum, with_best_sensors)
        gaps["actuator_placement_gap"] = -saving(with_best_sensors, least)
    return gaps


@torch.no_grad()
def _differences(
    loop: ClosedLoop,
    solver: LQGSolver,
    optimal: Callable[..., Paths],
    key: tuple[int, ...],
    rollouts: int,
    precision: float,
) -> list[Tensor]:
    """Return by how much the design exceeds the optimal controller on the same noise, rollout by rollout.

    For a reduced model, also return by how much that controller exceeds what the model foresees.
    """
    reduced = (
        None
        if solver.projection is None or loop.task.has_past
        else ReducedSimulator(solver.task, solver.plant, solver.projection)
    )
    size, first = efficient_chunk(loop.task.problem, itemsize=16), min(rollouts, REDUCTION_ROLLOUTS)
    excesses, misses = [], []
    for batch in counted(chunks(range(first), size) + chunks(range(first, rollouts), size)):
        make_room(loop.task.problem)
        noise = loop.sample(key, batch)
        own, noise = _objectives(loop.run(noise)), noise.exact()
        best = _objectives(optimal(noise))
        excesses.append(own - best)
        if reduced and batch.start < first:
            misses.append(best - reduced.objectives(optimal(noise, reduced.task)))
        is_rarely_off = loop.design.actuators.is_limited  # a few rollouts may never meet a limit
        if not is_rarely_off and batch.stop > 2 and _standard_error(torch.cat(excesses)) <= precision:
            break
    return [torch.cat(own) for own in (excesses, misses) if own]


def _gap(name: str, value: float, error: float, optimum: float) -> Evaluation:
    """Record a value's excess over an optimum, and its standard error, as shares of that optimum."""
    return {name: -saving(value, optimum), f"{name}_stderr": -saving(optimum + error, optimum)}


def _standard_error(samples: Tensor) -> float:
    return samples.std().item() / math.sqrt(len(samples))


def _objectives(paths: Paths) -> Tensor:
    return paths.terms().objective.cpu().double().sum(0)
