"""How good a design is: beside no control and, for a linear problem, beside the exact optimum."""

import math
from dataclasses import asdict, replace
from typing import Any

import torch

from codesign.analysis.baseline.linear_model import NoBaseline
from codesign.analysis.baseline.riccati import Baseline
from codesign.analysis.baseline.search import STARTS, best_layout
from codesign.errors import require, require_non_negative, under, warn
from codesign.native.library import announce_fallback
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import measure
from codesign.rollouts.refinement import Refinement, Resolution, relative_change
from codesign.rollouts.streams import Stream, chunks, comfortable_chunk
from codesign.runs.record import design_record, format_layout
from codesign.spde.system import Plant

Evaluation = dict[str, Any]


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
        return evaluation | compare_with_optimum(loop, key, rollouts, search)
    except NoBaseline as reason:
        return evaluation | {"baseline_note": f"None: {reason}."}


def _refined(loop: ClosedLoop, objective: float, rollouts: int, seed: int) -> Evaluation:
    """The trained controller on a grid and a step twice as fine."""
    with under("refine"):
        refinement = Refinement(Resolution(loop), Resolution(loop, space=2, time=2))
    controller, fine = loop.controller().double(), refinement.fine.task.problem
    act = controller.from_sensors if loop.design.sensors.positions else controller
    pairs = []
    for chunk in chunks(range(rollouts), comfortable_chunk(fine)):
        noise = refinement.noise((seed, Stream.REFINEMENT, 1), chunk)
        outcomes = refinement.run(noise, lambda measured, step: act(measured, step * loop.task.dt))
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
        best = best_layout(baseline, design.placement, design.layout, starts=2 * STARTS)
        best = replace(best, objective=min(best.objective, optimum))  # they differ by rounding at the same layout
        comparison |= {
            "best_positions": best.layout.tolist(),
            "best_objective": best.objective,
            "search": best.method,
            "placement_gap": _gap(optimum, best.objective),
            "total_gap": _gap(optimum + excess, best.objective),
            "total_gap_stderr": _gap(best.objective + error, best.objective),
        }
    if design.sensors.positions or design.actuators.command_limits:
        comparison["baseline_note"] = "A lower bound: it sees the whole state and has no command limits."
    return comparison


@torch.no_grad()
def _excess(loop: ClosedLoop, baseline: Baseline, key: tuple[int, ...], rollouts: int) -> tuple[float, float]:
    """What the policy costs more than the optimal controller on the same noise, and the standard error."""
    optimal, differences = baseline.controller(loop.design.layout), []
    for chunk in chunks(range(rollouts), comfortable_chunk(loop.task.problem)):
        noise = loop.sample(key, chunk)
        exact = replace(noise, forcing=noise.forcing.cpu().double(), draws=noise.draws.cpu().double())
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
    if "best_objective" in evaluation:
        table["best positions"] = f"{format_layout(evaluation['best_positions'])} ({evaluation['search']})"
        table["optimum at the best"] = f"{evaluation['best_objective']:.6g}"
        table["  placement gap"] = f"{evaluation['placement_gap']:.2%}"
        table["  total gap"] = f"{evaluation['total_gap']:.2%} ± {evaluation['total_gap_stderr']:.2%}"
    if "baseline_note" in evaluation:
        table["exact optimum"] = evaluation["baseline_note"]
    return table
