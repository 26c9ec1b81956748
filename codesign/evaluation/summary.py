"""How good a design is: beside no control and, for a linear problem, beside the exact optimum."""

import math
from typing import Any

from codesign.backends.native.library import announce_fallback
from codesign.errors import require, require_non_negative, warn
from codesign.evaluation.found_by_fit import found_by_fit, record_if_large
from codesign.evaluation.frequency_responses import frequency_responses, response_rows
from codesign.evaluation.gaps import Evaluation, compare_with_optimum
from codesign.evaluation.memory_benefit import explained_by_the_past
from codesign.evaluation.refined_design import refined_record, refinement_warning
from codesign.evaluation.rival import rival_record, rival_rows, rival_run
from codesign.evaluation.robustness import robustness, robustness_rows
from codesign.evaluation.spillover import modes_record, modes_rows, spillover_warnings
from codesign.evaluation.stability.record import safety_record, stored_safety
from codesign.evaluation.stability.wording import safety_rows, stability_warning
from codesign.evaluation.violations import violation_rows, violations
from codesign.initialization.linearization import NoExactOptimum
from codesign.rollouts.estimates import value_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import Comparison, compare, measure, saving
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import affordable_rollouts
from codesign.runs.checkpoint import SavedRun
from codesign.runs.record import (
    design_record,
    format_classical,
    format_integrator,
    format_layout,
    format_model_error,
    format_objective,
    format_parameters,
    format_risk,
    format_share,
)
from codesign.waiting import waiting_for

UNCONTROLLED_FIGURES = (
    "rollouts",
    "objective",
    "objective_stderr",
    "state_cost",
    "control_cost",
    "rms_error",
    "blown_up",
)
WORTH_MEMORY, WORTH_A_TRY = 0.02, 0.03
"""The shares of the objective above which memory is advised: by the exact optimum, and by regression."""


def evaluate(
    loop: ClosedLoop,
    saved: SavedRun,
    rollouts: int | None = None,
    seed: int = 0,
    search: bool = True,
    refine: bool = False,
    controller: Any = None,
) -> tuple[Evaluation, Comparison]:
    """Measure a design on fresh rollouts, and compare it with no control and with any exact optimum.

    The first result is plain data. The second also has each rollout's costs.
    """
    rollouts = affordable_rollouts(loop.task.problem) if rollouts is None else rollouts
    require(rollouts >= 2, "rollouts", f"must be at least 2, not {rollouts}.")
    require_non_negative(seed=seed)
    is_black_box = loop.task.problem.equation.is_black_box
    require(not (refine and is_black_box), "refine", "needs an equation: a Plant has its own grid and step.")
    require(not (refine and loop.task.problem.reduction), "refine", "needs an equation: matrices have their own mesh.")
    announce_fallback(loop.design.network.output_scale)
    key = (seed, Stream.EVALUATION, 0)
    is_changed = loop.trained is not loop
    rival = None if controller is None else rival_run(loop, controller)
    measured = result, free, *_ = compare(loop, None if is_changed else saved.classical, key, rollouts, rival)
    if result.blown_up:
        warn(result.blow_ups())
    evaluation: Evaluation = design_record(loop, measured, saved.updates) | {
        "rho": loop.task.problem.rho,
        "has_noise": loop.task.forced.has_noise,
        "mean_commands": result.mean_command,
        "peak_commands": result.peak_command,
        "uncontrolled": {name: getattr(free, name) for name in UNCONTROLLED_FIGURES},
    }
    if measured.rival:
        evaluation["controller"] = rival_record(loop, measured.rival, result)
    if is_changed:
        unchanged = measure(loop.trained, loop.trained.run, key, rollouts).costs
        evaluation["unchanged_objective"] = value_of(loop.task.problem.cost.objective, unchanged)  # like with like
    with waiting_for("trying faults"):
        evaluation["robustness"] = robustness(loop, seed, rollouts)
    for message in evaluation["robustness"]["warnings"]:
        warn(message)
    modes = modes_record(loop, key, rollouts) if loop.task.problem.reduction else None
    if modes:
        evaluation["modes"] = modes
        for message in spillover_warnings(modes):
            warn(message)
    known = stored_safety(record_if_large(loop, saved))
    evaluation |= known or safety_record(loop, saved.seed + seed, result, modes)
    if warning := stability_warning(evaluation):
        warn(warning)
    if loop.task.signals.names and loop.task.state_cost.targets and not known:
        with waiting_for("finding the frequency responses"):
            evaluation["frequency_responses"] = frequency_responses(loop, saved.seed + seed)
    if found := violations(loop, result):
        evaluation["violations"] = found
    if refine:
        with waiting_for("running on a finer grid"):
            evaluation["refined"] = refined = refined_record(loop, result.objective, rollouts, seed)
        if warning := refinement_warning(refined["change"], refined["change_stderr"]):
            warn(warning)
    try:
        search = search and not is_changed
        evaluation |= found_by_fit(loop, saved, search) or compare_with_optimum(loop, key, rollouts, search)
    except NoExactOptimum as reason:
        evaluation["baseline_note"] = f"None: {reason}."
    if note := _memory_note(loop, key, evaluation):
        evaluation["memory_note"] = f"{note} Set model.policy.memory to true."
    return evaluation, measured


def _memory_note(loop: ClosedLoop, key: tuple[int, ...], evaluation: Evaluation) -> str | None:
    design = loop.design
    if design.policy.memory_size or not design.sensors.exist:
        return None
    if "policy_gap" in evaluation and not design.actuators.is_limited:
        # A searched layout has adapted to the lack of memory, so that a filter may gain little there.
        name = "total_gap" if design.placement.searched and "total_gap" in evaluation else "policy_gap"
        gap = evaluation[name]
        pays = gap - 2 * evaluation[f"{name}_stderr"] > WORTH_MEMORY
        return f"It would pay: a design with a filter costs {gap / (1 + gap):.0%} less." if pays else None
    if (share := explained_by_the_past(loop, key)) > WORTH_A_TRY:
        return f"It is likely to pay: {share:.0%} of the objective is motion that only earlier readings reveal."
    return None


def rows(evaluation: Evaluation) -> dict[str, str]:
    """Format an evaluation as labelled text, for the terminal and the report."""
    free = evaluation["uncontrolled"]
    noise = f"at rho = {evaluation['rho']:g}" if evaluation["has_noise"] else "without noise in the field"

    def listed(values: list[float]) -> str:
        return ", ".join(f"{value:.4g}" for value in values)

    table = {
        "changed": ", ".join(evaluation.get("changes", [])),
        "model error": format_model_error(evaluation),
        "objective": format_objective(evaluation["objective"], evaluation["objective_stderr"]),
        "  which is": format_risk(evaluation),
        "  before the changes": _before_changes(evaluation),
        "  of the classical start": format_classical(evaluation),
        "  with no control": format_objective(free["objective"], free["objective_stderr"]),
        **rival_rows(evaluation),
        **safety_rows(evaluation),
        "state cost": f"{evaluation['state_cost']:.6g}",
        "control cost": f"{evaluation['control_cost']:.6g}",
        "RMS error per target": listed(evaluation["rms_error"]),
        "  the same with no control": listed(free["rms_error"]) if math.isfinite(free["objective"]) else "",
        **violation_rows(evaluation.get("violations", [])),
        "positions": format_layout(evaluation["positions"]),
        "sensor positions": format_layout(evaluation["sensor_positions"]),
        "widths": listed(evaluation["widths"]),
        "parameters": format_parameters(evaluation),
        "integrator": format_integrator(evaluation),
        "mean |command|": listed(evaluation["mean_commands"]),
        "peak |command|": listed(evaluation["peak_commands"]),
        "measured on": f"{evaluation['rollouts']} fresh rollouts {noise}",
        **modes_rows(evaluation.get("modes")),
    }
    if refined := evaluation.get("refined"):
        points = " x ".join(map(str, refined["points"]))
        table["twice as fine"] = f"{refined['objective']:.6g}, on {points} points at dt = {refined['dt']:g}"
        table["  change"] = f"{refined['change']:+.2%} ± {refined['change_stderr']:.2%}"
    if "optimum_at_positions" in evaluation:
        table["optimum at these positions"] = f"{evaluation['optimum_at_positions']:.6g}"
        table["  policy gap"] = format_share(evaluation["policy_gap"], evaluation["policy_gap_stderr"])
    if reduction := evaluation.get("reduction"):
        error = format_share(reduction["error"], reduction["error_stderr"])
        table["  reduction's error"] = f"{error}, of a model of order {reduction['order']}"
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
        table["  total gap"] = format_share(evaluation["total_gap"], evaluation["total_gap_stderr"])
    table["exact optimum"] = evaluation.get("baseline_note", "")
    table["memory"] = evaluation.get("memory_note", "")
    table |= response_rows(evaluation.get("frequency_responses"))
    table |= robustness_rows(evaluation["robustness"])
    return {label: text for label, text in table.items() if text}


def _before_changes(evaluation: Evaluation) -> str:
    if "unchanged_objective" not in evaluation:
        return ""
    before = evaluation["unchanged_objective"]
    change = -saving(evaluation["objective"], before)
    return format_objective(before) + (f"; they change it by {change:+.1%}" if math.isfinite(change) else "")
