"""Write a self-contained HTML page about one run, or about several side by side. SECTIONS lists what it holds."""

from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from codesign.evaluation.tables import fault_rows, optimizer_rows, result_rows
from codesign.reports import markup, training_figures
from codesign.reports.entry import Entry, names_of
from codesign.reports.figures import arm, arm_in_space, fields, flow, histories
from codesign.reports.figures.animation import animation
from codesign.reports.figures.errors import error_field, errors_over_time
from codesign.reports.figures.hardware import hardware
from codesign.reports.figures.limits import limit_violations
from codesign.reports.figures.responses import responses
from codesign.reports.figures.robustness import robustness
from codesign.reports.figures.specs import count_curves, spec_courses
from codesign.reports.figures.tail import cost_tail
from codesign.reports.hardware_tables import hardware_tables
from codesign.reports.sections import Report, Section, banners, closed, figure, for_each_run, table, titled
from codesign.reports.spec_tables import rival_table, spec_table
from codesign.reports.stored_config import readable
from codesign.reports.verdicts import verdicts_of
from codesign.rollouts.pasts import SETTLING_HORIZONS
from codesign.runs.files import write_atomically
from codesign.runs.record import training_rows


def _on_set_points(report: Report) -> str:
    text = "The pictures below are at the mean set points. The tables and the errors above cover their whole range."
    are_at_means = any(entry.scene.task.set_points and not entry.scene.is_arm_in_space for entry in report.entries)
    return f"<p>{text}</p>" if are_at_means else ""


def _on_the_long_run(report: Report) -> str:
    text = (
        "The figures over time begin at t = 0, when control is switched on. They go on for the "
        f"{SETTLING_HORIZONS} horizons in which the loop settles, and for the next one, which the tables measure on "
        "other rollouts. So the start may have larger errors and commands than the tables' peaks. Any signals repeat "
        "in each horizon."
    )
    is_long_run = any(entry.loop.task.has_past for entry in report.entries)
    return markup.titled("From the start to the long run", "", f"<p>{text}</p>") if is_long_run else ""


def _poses(entry: Entry) -> Figure | None:
    scene = entry.scene
    return (arm_in_space if scene.is_arm_in_space else arm).poses(scene) if scene.position_parts else None


def _cost_tail(entry: Entry) -> Figure | None:
    cost = entry.loop.task.problem.cost
    return None if cost.is_mean else cost_tail(entry.measured, cost.objective)


def _changes(report: Report) -> str:
    changes = report.entries[0].changes
    return markup.titled("Changes", "", markup.listing(readable(changes))) if changes else ""


def _state_cost_of_all(report: Report) -> str:
    if len(report.entries) == 1:
        return ""
    drawn = histories.compared_state_cost({name: e.scene for name, e in zip(report.names, report.entries, strict=True)})
    return markup.titled("State cost of all runs", "", markup.save(drawn, report.folder, "comparison"))


def _optimizer_rows(entry: Entry) -> dict[str, str]:
    return optimizer_rows(entry.evaluation) | training_rows(entry.fitted)


SECTIONS: list[Section] = [
    banners(verdicts_of),
    titled(
        "Specs",
        "A rollout is one simulation, with its own noise and loads. A spec is met only if the sample makes that 95% "
        "sure, with room for what a finer grid and step would change.",
        for_each_run(spec_table, is_wide=True),
    ),
    figure(
        "specs",
        "What the specs limit",
        "Over time, blue is the worst place in the spec's region, and it must keep clear of the red limit wherever "
        "that is drawn; an RMS or an energy must only in total. Over frequency, the shaded band counts as a whole, and "
        "-20 dB is a tenth.",
        lambda entry: spec_courses(entry.loop, entry.evaluation.get("specs", {}), entry.seed),
    ),
    figure(
        "counts",
        "What each further piece buys",
        "How near each count of hardware comes to the specs. At or under the red line all are met, and at 2 the "
        "hardest is missed by as much again as it allows. Only the counts that were in doubt were trained.",
        lambda entry: count_curves(entry.evaluation["counts"]) if "counts" in entry.evaluation else None,
    ),
    titled(
        "Against the usual design",
        "PID loops with a feedforward, tuned for the same goal on the same noise: first on evenly spread hardware, and "
        "then at this design's places. Sensors are moved onto the actuators where that helps. A spec's figure is the "
        "one that its share of the rollouts reaches. The loops' stability and margins are not checked.",
        for_each_run(rival_table, is_wide=True),
    ),
    table(
        "Results",
        "A rollout is one simulation, with its own noise and loads. The worst error is the largest at any place in a "
        "target, at any time and in any rollout; the RMS error is the typical one. The loop stays stable if a gain is "
        "multiplied by less than the gain margin, and a spectral radius below 1 means that upsets die away. The "
        "objective is the score that training lowers: errors and commands, each at its price.",
        lambda entry: result_rows(entry.evaluation),
    ),
    figure(
        "hardware",
        "Hardware",
        "The part to scale, with any target regions (T), the actuators (A) and the sensors (S). An actuator acts over "
        "its footprint. Along a line, the height shows how strongly; as an area, a Gaussian one is drawn out to σ. "
        "The width in the results above is that σ, or half the size of a patch.",
        lambda entry: None if entry.scene.is_arm_in_space else hardware(entry.scene),
    ),
    figure(
        "arm",
        "The arm and its hardware",
        "The body as designed, with its muscles (A) and its sensors (S). A square marks the end of a muscle. A moment "
        "or a couple is drawn on the side toward which it bends the arm.",
        lambda entry: arm_in_space.hardware(entry.scene) if entry.scene.is_arm_in_space else None,
    ),
    for_each_run(hardware_tables, is_wide=True),
    _on_the_long_run,
    figure(
        "outputs",
        "What the flow does over time",
        "The forces on the obstacles, or the upward heat flux as a mean over the fluid. A line is the rollout in the "
        "pictures below, and its band holds all that were simulated for them.",
        lambda entry: flow.outputs(entry.scene) if entry.scene.controlled.outputs else None,
    ),
    figure(
        "errors",
        "Error over time",
        "How far the field is above (+) or below (-) each target. At each time, the upper lines follow the highest "
        "point in the target's region and the lower lines the lowest, so the whole region lies between them. A start "
        "that is far from the target runs off the scale, and the panel without control has a scale of its own.",
        lambda entry: errors_over_time(entry.scene, entry.drawn_errors) if entry.scene.targets else None,
    ),
    _on_set_points,
    figure(
        "error_field",
        "Where the error is",
        "The error in one controlled rollout. Red is above the target, blue is below it, and grey has no target. "
        "An arrow on the colour bar means that the start's errors go beyond it. A 3D grid is cut at the middle of z.",
        lambda entry: error_field(entry.scene, entry.drawn_errors.settled),
    ),
    figure(
        "limits",
        "Limits",
        "The share of rollouts that break each limit: at each time, and at each place. At 0% it is always kept.",
        lambda entry: limit_violations(entry.scene) if entry.scene.controlled.violations else None,
    ),
    figure(
        "commands",
        "Commands",
        "What the controller asks of each actuator. A line is the mean over rollouts, and its band holds 95% of them. "
        "An actuator that lies on a dashed limit has nothing in reserve.",
        lambda entry: histories.commands(entry.scene),
    ),
    figure(
        "readings",
        "Sensor readings",
        "One controlled rollout. A line is the true value at a sensor. The dots are the readings that reach the "
        "controller, with their noise and delay.",
        lambda entry: None if entry.scene.readings is None else histories.readings(entry.scene),
    ),
    figure(
        "signals",
        "Loads and set points",
        "What the design has to follow or withstand. The controller is told only those that are measured. The bold "
        "line belongs to the rollout in the other pictures, and the band holds nine in ten.",
        lambda entry: histories.signals(entry.scene) if entry.scene.task.signals else None,
    ),
    figure(
        "animation",
        "The field in motion",
        "One rollout without and with control, on the same noise and loads.",
        lambda entry: animation(entry.scene),
    ),
    figure(
        "poses",
        "Poses",
        "The arm in its true shape. Paler poses are earlier ones.",
        _poses,
    ),
    figure(
        "space_time",
        "The field over space and time",
        "That rollout, with time to the right and the place upward. Triangles are actuators, and dots are sensors.",
        lambda entry: (
            fields.space_time(entry.scene) if entry.scene.domain.dims == 1 and not entry.scene.is_arm_in_space else None
        ),
    ),
    figure(
        "flow",
        "The flow at three times",
        "That rollout without and with control. The same volume flows between any two neighbouring streamlines, so "
        "they crowd where the fluid is fast, and vanish where it is at rest. A jet's arrow is the way in which a "
        "positive command blows. An arrow on the colour bar means that some values go beyond it.",
        lambda entry: flow.flow_at_three_times(entry.scene) if entry.scene.is_flow else None,
    ),
    figure(
        "states",
        "The field at three times",
        "That rollout without control, and below with it. The last column shows how much rollouts differ in the end: "
        "about 95% lie within 2σ of their mean. A 3D grid is cut through the middle of z.",
        lambda e: fields.states(e.scene) if e.scene.domain.dims > 1 and not e.scene.is_flow else None,
    ),
    figure(
        "final_profile",
        "The field at the end",
        "The field along the part at the last step. A line is the mean over rollouts, and its band holds 95% of them.",
        lambda e: fields.final_profile(e.scene) if e.scene.domain.dims == 1 and not e.scene.position_parts else None,
    ),
    figure(
        "robustness",
        "If something goes wrong",
        "Each row is one fault, of which the controller is not told. Its bar shows by how much the objective changes, "
        "and beside that are the errors that it leaves at any targets. The lowest panel runs on for ten times the "
        "simulated time, or horizon: a line that does not rise means that the controller keeps holding.",
        lambda entry: robustness(entry.evaluation),
    ),
    figure(
        "frequency_responses",
        "Response to tones",
        "The error that a small, steady oscillation of each signal causes, by its frequency. Control helps where the "
        "blue line lies below the grey one. A label is the change of a peak; -20 dB is a tenth.",
        lambda e: responses(e.evaluation) if e.evaluation.get("frequency_responses", {}).get("paths") else None,
    ),
    table(
        "Faults and tones in numbers",
        "A target's steady error is what remains on average in the tenth horizon.",
        lambda entry: fault_rows(entry.evaluation),
    ),
    figure(
        "cost_tail",
        "Bad rollouts",
        "The share of rollouts that cost at least so much; further left is better. A CVaR is the mean over the shaded "
        "share.",
        _cost_tail,
    ),
    _changes,
    closed(
        "How the optimizer did",
        table(
            "Costs and gaps",
            "The state cost prices the errors, and the control cost the commands. For a linear problem, the policy gap "
            "is what a perfect controller would gain, and the placement gap what better positions would.",
            _optimizer_rows,
        ),
        _state_cost_of_all,
        figure(
            "state_cost",
            "State cost",
            "Each step's share of the state cost, or in the long run the cost per unit of time.",
            lambda entry: histories.state_cost(entry.scene),
        ),
        figure("positions", "Positions", "Where the hardware stood during training.", training_figures.positions),
        figure(
            "parameters",
            "Parameters",
            "The learned parameters during training, between their bounds. The race comes before update 0.",
            training_figures.parameters,
        ),
    ),
    closed("Config", for_each_run(lambda entry: markup.listing(readable(entry.saved.config)))),
]


def write_report(entries: list[Entry], folder: Path) -> Path:
    """Write report.html, and every figure as PNG and PDF, or as a GIF, under figures/."""
    report = Report(entries, names_of([entry.saved for entry in entries]), folder)
    names = ", ".join(report.names)
    body = [f"<h1>Co-design report</h1><p>{escape(names)}</p>", *(section(report) for section in SECTIONS)]
    page = markup.document(f"Co-design report: {names}", len(entries), "\n".join(filter(None, body)))
    write_atomically(folder / "report.html", page)
    return folder / "report.html"
