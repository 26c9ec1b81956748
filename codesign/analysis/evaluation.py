"""How good a design is: beside no control and, for a linear problem, beside the exact optimum."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.analysis.baseline.linear_model import NoBaseline
from codesign.analysis.baseline.optimum import Baseline
from codesign.analysis.baseline.search import STARTS, best_layout, open_rows
from codesign.analysis.hindsight import explained_by_the_past
from codesign.errors import require, require_non_negative, under, warn
from codesign.native.library import announce_fallback
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import measure
from codesign.rollouts.refinement import Refinement, Resolution, relative_change
from codesign.rollouts.streams import Stream, chunks, comfortable_chunk
from codesign.runs.record import design_record, format_layout
from codesign.spde.system import Plant

Evaluation = dict[str, Any]

WORTH_MEMORY, WORTH_A_TRY = 0.02, 0.15
"""Shares of the optimum, and of the variance that present readings miss."""


def evaluate(
    loop: ClosedLoop, updates: int, rollouts: int = 2000, seed: int = 0, search: bool = True, refine: bool = False
) -> Evaluation:
    require(rollouts >= 2, "rollouts", f"must be at least 2, not {rollouts}.")
    require_non_negative(seed=seed)
    is_black_box = isinstance(loop.task.problem.equation, Plant)
    require(not (refine and is_black_box), "refine", "needs an equation: a Plant has its own grid and step.")
    announce_fallback(loop.design.network.output_scale)
    key = (seed, Stream.EVALUATION, 0)
    result, free = (measure(loop, run, key, rollouts) for run in (loop.run, loop.run_uncontrolled))
    evaluation = design_record(loop.design, result, free, updates) | {
        "rho": loop.task.rho,
        "mean_commands": result.mean_command,
        "peak_commands": result.peak_command,
        "uncontrolled": {name: value for name, value in asdict(free).items() if "command" not in name},
    }
    if refine:
        evaluation["refined"] = _refined(loop, result.objective, rollouts, seed)
    try:
        evaluation |= compare_with_optimum(loop, key, rollouts, search)
    except NoBaseline as reason:
        evaluation["baseline_note"] = f"None: {reason}."
    if note := _memory_note(loop, key, evaluation):
        evaluation["memory_note"] = f"{note} Set model.policy.memory to true."
    return evaluation


def _memory_note(loop: ClosedLoop, key: tuple[int, ...], evaluation: Evaluation) -> str | None:
    design = loop.design
    if design.policy.memory_size or not design.sensors.exist:
        return None
    if "policy_gap" in evaluation and not design.actuators.command_limits:
        gap = evaluation["policy_gap"]
        pays = gap - 2 * evaluation["policy_gap_stderr"] > WORTH_MEMORY
        return f"It would pay: a filter of these readings costs {gap / (1 + gap):.0%} less." if pays else None
    if (share := explained_by_the_past(loop, key)) > WORTH_A_TRY:
        return f"It is likely to pay: earlier readings explain {share:.0%} of what present ones miss in the targets."
    return None


def _refined(loop: ClosedLoop, objective: float, rollouts: int, seed: int) -> Evaluation:
    """The trained controller on a grid and a step twice as fine."""
    with under("refine"):
        refinement = Refinement(Resolution(loop), Resolution(loop, space=2, time=2))
    controller, fine = loop.controller().double(), refinement.fine.task.problem
    memory, pairs = controller.initial_memory(), []

    def act(measured: Tensor, step: int) -> Tensor:
        nonlocal memory
        memory = memory if step else controller.initial_memory(len(measured))
        commands, memory = controller.step(measured, step * loop.task.dt, memory)
        return commands

    for chunk in chunks(range(rollouts), comfortable_chunk(fine)):
        noise = refinement.noise((seed, Stream.REFINEMENT, 1), chunk)
        outcomes = refinement.run(noise, act)
        pairs.append(torch.stack([outcome.objectives for outcome in outcomes]))
    change, error = relative_change(*torch.cat(pairs, dim=1))
    if not math.isfinite(change):
        warn("the refined run blows up, so the controller or an explicit term is unstable there. Lower dt.")
    return {
        "objective": objective * (1 + change),
        "change": change,
        "change_stderr": error,
        "points": list(fine.grid.shape),
        "dt": fine.dt,
    }


def compare_with_optimum(loop: ClosedLoop, key: tuple[int, ...], rollouts: int, search: bool) -> Evaluation:
    """Raises NoBaseline where there is no optimum."""
    design, baseline = loop.design, Baseline(loop)
    (optimum,) = baseline.objectives([design.layout])
    excess, error = _excess(loop, baseline, key, rollouts)
    comparison: Evaluation = {
        "optimum_at_positions": optimum,
        "policy_gap": _gap(optimum + excess, optimum),
        "policy_gap_stderr": _gap(optimum + error, optimum),
    }
    if search:
        comparison |= _placement_gaps(baseline, design.layout, optimum)
        best = comparison["best_objective"]
        comparison |= {"total_gap": _gap(optimum + excess, best), "total_gap_stderr": _gap(best + error, best)}
    if design.sensors.exist:
        whole = Baseline(loop, baseline.task, baseline.model, sees_state=True)
        comparison["full_state_optimum"] = whole.objectives([design.layout])[0]
        comparison["baseline_note"] = "A Kalman filter of these sensors, and the Riccati feedback."
    if design.actuators.command_limits:
        comparison["baseline_note"] = "A lower bound: it has no command limits."
    return comparison


def _placement_gaps(baseline: Baseline, layout: np.ndarray, optimum: float) -> Evaluation:
    """First the sensors move alone, and then the actuators with them. Optima at one layout differ by rounding."""
    placement, with_best_sensors = baseline.placement, optimum
    for sensors in placement.groups[1:]:
        best = best_layout(baseline, layout, free=open_rows(placement, sensors))
        layout, with_best_sensors = best.layout, min(best.objective, optimum)
    best = best_layout(baseline, layout, starts=2 * STARTS)
    least = min(best.objective, with_best_sensors)
    gaps = {
        "best_positions": placement.actuators_of(best.layout).tolist(),
        "best_objective": least,
        "search": best.method,
        "placement_gap": _gap(optimum, least),
    }
    if not baseline.sees_state:
        gaps["best_sensor_positions"] = placement.sensors_of(best.layout).tolist()
        gaps["sensor_placement_gap"] = _gap(optimum, with_best_sensors)
        gaps["actuator_placement_gap"] = _gap(with_best_sensors, least)
    return gaps


@torch.no_grad()
def _excess(loop: ClosedLoop, baseline: Baseline, key: tuple[int, ...], rollouts: int) -> tuple[float, float]:
    """What the policy costs more than the optimal controller on the same noise, and the standard error."""
    optimal, differences = baseline.controller(loop.design.layout), []
    for chunk in chunks(range(rollouts), comfortable_chunk(loop.task.problem)):
        noise = loop.sample(key, chunk)
        forcing, draws, sensors = (part.cpu().double() for part in (noise.forcing, noise.draws, noise.sensors))
        exact = replace(noise, forcing=forcing, draws=draws, sensors=sensors)
        ours, theirs = (paths.terms().objective.cpu().double().sum(0) for paths in (loop.run(noise), optimal(exact)))
        differences.append(ours - theirs)
    excess = torch.cat(differences)
    return excess.mean().item(), excess.std().item() / math.sqrt(rollouts)


def _gap(value: float, reference: float) -> float:
    return value / reference - 1 if reference else float("nan")


def rows(evaluation: Evaluation) -> dict[str, str]:
    """The evaluation as labelled text, for the terminal and the report."""
    free = evaluation["uncontrolled"]

    def listed(values: list[float]) -> str:
        return ", ".join(f"{value:.4g}" for value in values)

    def with_error(source: Evaluation) -> str:
        return f"{source['objective']:.6g} ± {source['objective_stderr']:.2g}"

    table = {
        "objective": with_error(evaluation),
        "  with no control": with_error(free),
        "state cost": f"{evaluation['state_cost']:.6g}",
        "control cost": f"{evaluation['control_cost']:.6g}",
        "RMS error per target": listed(evaluation["rms_error"]),
        "  the same with no control": listed(free["rms_error"]),
        "positions": format_layout(evaluation["positions"]),
        "sensor positions": format_layout(evaluation["sensor_positions"]),
        "widths": listed(evaluation["widths"]),
        "mean |command|": listed(evaluation["mean_commands"]),
        "peak |command|": listed(evaluation["peak_commands"]),
        "measured on": f"{evaluation['rollouts']} fresh rollouts at rho = {evaluation['rho']:g}",
    }
    if refined := evaluation.get("refined"):
        points = " x ".join(map(str, refined["points"]))
        table["twice as fine"] = f"{refined['objective']:.6g}, on {points} points at dt = {refined['dt']:g}"
        table["  change"] = f"{refined['change']:+.2%} ± {refined['change_stderr']:.2%}"
    if "optimum_at_positions" in evaluation:
        table["optimum at these positions"] = f"{evaluation['optimum_at_positions']:.6g}"
        table["  policy gap"] = f"{evaluation['policy_gap']:.2%} ± {evaluation['policy_gap_stderr']:.2%}"
    if "full_state_optimum" in evaluation:
        table["  seeing the whole state"] = f"{evaluation['full_state_optimum']:.6g}"
    if "best_objective" in evaluation:
        table["best positions"] = f"{format_layout(evaluation['best_positions'])} ({evaluation['search']})"
        table["best sensor positions"] = format_layout(evaluation.get("best_sensor_positions", []))
        table["optimum at the best"] = f"{evaluation['best_objective']:.6g}"
        table["  placement gap"] = f"{evaluation['placement_gap']:.2%}"
        for kind in ("actuator", "sensor"):
            if f"{kind}_placement_gap" in evaluation:
                table[f"    of the {kind}s"] = f"{evaluation[f'{kind}_placement_gap']:.2%}"
        table["  total gap"] = f"{evaluation['total_gap']:.2%} ± {evaluation['total_gap_stderr']:.2%}"
    table["exact optimum"] = evaluation.get("baseline_note", "")
    table["memory"] = evaluation.get("memory_note", "")
    return {label: text for label, text in table.items() if text}
