"""How good a design is: beside no control and, for a linear problem, beside the exact optimum."""

from typing import Any

from codesign.backends.native.library import announce_fallback
from codesign.errors import require, require_non_negative, warn
from codesign.evaluation.error_watch import ErrorWatch
from codesign.evaluation.found_by_fit import found_by_fit, record_as_fitted, record_if_large
from codesign.evaluation.frequency_responses import frequency_responses
from codesign.evaluation.gaps import Evaluation, compare_with_optimum
from codesign.evaluation.memory_benefit import explained_by_the_past
from codesign.evaluation.refined_design import refined_record, refinement_warning
from codesign.evaluation.rival import rival_record, rival_run
from codesign.evaluation.robustness import robustness
from codesign.evaluation.specs.verdict import spec_verdicts, verdicts_of_another
from codesign.evaluation.specs.wording import count_rows, missed, spec_rows
from codesign.evaluation.spillover import modes_record, spillover_warnings
from codesign.evaluation.stability.record import safety_record, stored_safety
from codesign.evaluation.stability.wording import stability_warning
from codesign.evaluation.tables import fault_rows, optimizer_rows, result_rows
from codesign.evaluation.usual_design.record import usual_design_record
from codesign.evaluation.usual_design.wording import usual_design_rows
from codesign.evaluation.violations import violations
from codesign.initialization.linearization import NoExactOptimum
from codesign.rollouts.estimates import value_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import Comparison, compare, measure
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import affordable_rollouts
from codesign.runs.checkpoint import SavedRun
from codesign.runs.record import design_record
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
    with_rival: bool | None = None,
) -> tuple[Evaluation, Comparison, ErrorWatch]:
    """Measure a design on fresh rollouts, and compare it with no control and with any exact optimum.

    The first result is plain data. The second also has each rollout's costs, and the third the errors over time.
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
    errors = ErrorWatch("result", "uncontrolled", "rival")
    measured = result, free, *_ = compare(loop, None if is_changed else saved.classical, key, rollouts, rival, errors)
    if result.blown_up:
        warn(result.blow_ups())
    evaluation: Evaluation = design_record(loop, measured, saved.updates) | {
        **errors.record(),
        "rho": loop.task.problem.rho,
        "has_noise": loop.task.forced.has_noise,
        "mean_commands": result.mean_command,
        "peak_commands": result.peak_command,
        "uncontrolled": {name: getattr(free, name) for name in UNCONTROLLED_FIGURES} | errors.record("uncontrolled"),
    }
    if loop.task.requirements:
        evaluation |= _spec_record(loop, saved, key, rollouts, seed)
    if bool(loop.task.requirements) if with_rival is None else with_rival:
        evaluation["rival"] = usual_design_record(loop, result, evaluation.get("specs", {}), key, seed)
    if measured.rival:
        evaluation["controller"] = rival_record(loop, measured.rival, result) | errors.record("rival")
    if rival and loop.task.specs:
        evaluation["controller"]["specs"] = verdicts_of_another(loop, rival, key, rollouts, evaluation["specs"])
    if is_changed:
        unchanged = measure(loop.trained, loop.trained.run, key, rollouts).costs
        evaluation["unchanged_objective"] = value_of(loop.task.problem.cost.objective, unchanged)  # like with like
    with waiting_for("trying faults"):
        evaluation["robustness"] = robustness(loop, seed, rollouts, errors.settled)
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
        if loop.task.requirements:
            raise NoExactOptimum("a design with specs minimises more than a quadratic cost")
        search = search and not is_changed
        evaluation |= found_by_fit(loop, saved, search) or compare_with_optimum(loop, key, rollouts, search)
    except NoExactOptimum as reason:
        evaluation["baseline_note"] = f"None: {reason}."
    if note := _memory_note(loop, key, evaluation):
        evaluation["memory_note"] = f"{note} Set model.policy.memory to true."
    return evaluation, measured, errors


def _spec_record(loop: ClosedLoop, saved: SavedRun, key: tuple[int, ...], rollouts: int, seed: int) -> Evaluation:
    """Judge the specs afresh. What stands in their way, and the counts that were tried, are as `fit` found them."""
    record = {"specs": spec_verdicts(loop, key, rollouts, saved.seed + seed)}
    fitted = record_as_fitted(loop, saved)
    for name in missed(record):
        found = fitted.get("specs", {}).get(name, {})
        record["specs"][name] |= {entry: found[entry] for entry in ("obstacle", "gap_closed") if entry in found}
    return record | ({"counts": fitted["counts"]} if "counts" in fitted else {})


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
    """Format an evaluation as labelled text, with the verdicts first and what concerns only the optimizer last."""
    verdicts = spec_rows(evaluation) | count_rows(evaluation) | usual_design_rows(evaluation)
    return verdicts | result_rows(evaluation) | fault_rows(evaluation) | optimizer_rows(evaluation)
