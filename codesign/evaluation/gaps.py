"""How far a design of a linear problem is from the optimum."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.evaluation.reduced_simulator import ReducedSimulator
from codesign.initialization.galerkin import QUICK_UNKNOWNS, model_of
from codesign.initialization.linearization import MAX_UNKNOWNS, NoExactOptimum
from codesign.initialization.lqg_search import best_lqg_layout
from codesign.initialization.lqg_solver import LQGSolver, unmodelled
from codesign.initialization.search import STARTS
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import saving
from codesign.rollouts.paths import Paths
from codesign.rollouts.streams import chunks, comfortable_chunk
from codesign.spde.noise import NoiseSample
from codesign.waiting import waiting_for

Evaluation = dict[str, Any]

REDUCTION_ROLLOUTS = 64


def compare_with_optimum(
    loop: ClosedLoop, key: tuple[int, ...], rollouts: int, search: bool, most_unknowns: int = MAX_UNKNOWNS
) -> Evaluation:
    """Measure a design's gaps to the exact LQR or LQG optimum, or raise NoExactOptimum if there is none.

    A model of more than `most_unknowns` is reduced. With `search`, the best layout is compared too.
    """
    if reason := unmodelled(loop):
        raise NoExactOptimum(reason)
    design, task = loop.design, loop.task.exact
    with waiting_for("solving for the optimum"):
        known = model_of(task, design, design.layout, False, most_unknowns)
        solver = LQGSolver(loop, known)
        (optimum,) = solver.objectives([design.layout])
        optimal = solver.controller(design.layout)
        full_state_optimum = solver.solve(design.layout[None], known.model)[0].objective.item()

    def over_optimum(noise: NoiseSample) -> Tensor:
        return _objectives(loop.run(noise)) - _objectives(optimal(noise.exact()))

    excess, error = _mean_difference(loop, key, rollouts, over_optimum)
    comparison: Evaluation = {
        "optimum_at_positions": optimum,
        "policy_gap": _gap(optimum + excess, optimum),
        "policy_gap_stderr": _gap(optimum + error, optimum),
    }
    if known.projection is not None:
        reduced = ReducedSimulator(task, known.model, known.projection)

        def unforeseen(noise: NoiseSample) -> Tensor:
            noise = noise.exact()
            return _objectives(optimal(noise)) - reduced.objectives(optimal(noise, reduced.task))

        missed, chance = _mean_difference(loop, key, min(rollouts, REDUCTION_ROLLOUTS), unforeseen)
        comparison["reduction"] = {
            "order": known.model.order,
            "error": _gap(optimum + missed, optimum),
            "error_stderr": _gap(optimum + chance, optimum),
        }
    if search:
        with waiting_for("searching for the best positions"):
            if known.model.order > QUICK_UNKNOWNS:
                solver = LQGSolver(loop, model_of(task, design, design.layout, False, QUICK_UNKNOWNS))
            comparison |= _placement_gaps(solver, design.layout, optimum)
        best = comparison["best_objective"]
        comparison |= {"total_gap": _gap(optimum + excess, best), "total_gap_stderr": _gap(best + error, best)}
    if design.sensors.exist:
        comparison["full_state_optimum"] = full_state_optimum
        comparison["baseline_note"] = "A Kalman filter of these sensors, and the Riccati feedback."
    if design.actuators.is_limited:
        limits = "command" if design.actuators.has_command_limits else "rate"
        comparison["baseline_note"] = f"A lower bound: it has no {limits} limits."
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
        "placement_gap": _gap(optimum, least),
    }
    if not solver.sees_state:
        gaps["best_sensor_positions"] = placement.sensors_of(best.layout).tolist()
        gaps["sensor_placement_gap"] = _gap(optimum, with_best_sensors)
        gaps["actuator_placement_gap"] = _gap(with_best_sensors, least)
    return gaps


@torch.no_grad()
def _mean_difference(
    loop: ClosedLoop, key: tuple[int, ...], rollouts: int, difference: Callable[[NoiseSample], Tensor]
) -> tuple[float, float]:
    """Return the mean of a difference between rollouts on the same noise, and its standard error."""
    batches = chunks(range(rollouts), comfortable_chunk(loop.task.problem))
    with waiting_for("running the optimal controller"):
        samples = torch.cat([difference(loop.sample(key, batch)) for batch in batches])
    return samples.mean().item(), samples.std().item() / math.sqrt(len(samples))


def _objectives(paths: Paths) -> Tensor:
    return paths.terms().objective.cpu().double().sum(0)


def _gap(value: float, reference: float) -> float:
    return -saving(value, reference) if reference else float("nan")
