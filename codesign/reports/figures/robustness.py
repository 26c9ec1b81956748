"""Plot what faults cost and the errors that they leave, and how the objective goes on past the horizon."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from codesign.control.units import Units
from codesign.evaluation.robustness import case_label, format_change
from codesign.reports.figures.scene import COLOURS, CONTROLLED, UNCONTROLLED, axis_label, plain

MOST_CASES = 24
PLAIN = "{x:g}"


def robustness(evaluation: dict[str, Any]) -> Figure:
    """Plot the objective and the errors under each fault, above the objective of each further horizon."""
    record, units = evaluation["robustness"], Units.of(evaluation)
    worst = sorted(record["cases"], key=lambda case: (case["blown_up"], case["change"]))[-MOST_CASES:]
    cases = [case for case in record["cases"] if case in worst]
    height = max(2.4, 1.1 + 0.24 * len(cases))
    figure = Figure(figsize=(8, height + 1.9), layout="constrained")
    top: Any = ["faults", "errors" if record["rms_error"] else "faults"]
    panels = figure.subplot_mosaic([top, ["horizons"] * 2], height_ratios=[height, 1.4])
    _faults(panels["faults"], cases, units)
    if record["rms_error"]:
        _errors(panels["errors"], evaluation, cases)
        panels["errors"].set(ylim=panels["faults"].get_ylim(), yticks=[])
    _horizons(panels["horizons"], record["long_run"])
    for panel in panels.values():
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def _faults(panel: Axes, cases: list[dict[str, Any]], units: Units) -> None:
    """Draw a bar from 1 to each factor. One that blows up reaches past all others."""
    factors = np.array([1 + case["change"] for case in cases])
    is_known = np.isfinite(factors) & (factors > 0)
    low, high = factors[is_known].min(initial=0.95), factors[is_known].max(initial=1.2)
    ends = np.where(is_known, factors, [high**1.1 if case["blown_up"] else 1 for case in cases])
    colours = [COLOURS[5] if case["blown_up"] else CONTROLLED for case in cases]
    panel.barh([plain(case_label(case, units)) for case in cases], ends - 1, left=1, color=colours)
    for row, (case, end) in enumerate(zip(cases, ends, strict=True)):
        panel.annotate(format_change(case), (max(end, 1), row), (4, 0), textcoords="offset points", va="center", size=8)
    panel.axvline(1, color=UNCONTROLLED, linewidth=0.8)
    panel.set(xscale="log", xlim=(low / high**0.03, high**1.45), xlabel="objective over that without the fault")
    panel.xaxis.set(major_formatter=PLAIN, minor_formatter=PLAIN if high < 3 else NullFormatter())
    panel.invert_yaxis()


def _errors(panel: Axes, evaluation: dict[str, Any], cases: list[dict[str, Any]]) -> None:
    """Join each target's RMS error to its worst one. Upright lines are those without a fault."""
    sound = evaluation["robustness"]
    count, settled = len(sound["rms_error"]), sound.get("settled_from")
    units = evaluation.get("error_units", [""] * count)
    kinds = (("rms_error", "o", "-"), ("worst_settled_error" if settled else "worst_error", ">", ":"))
    for target in range(count):
        colour = COLOURS[target % len(COLOURS)]
        rows = np.arange(len(cases)) + 0.6 * ((target + 0.5) / count - 0.5)
        rms, worst = ([math.nan if case["blown_up"] else case[name][target] for case in cases] for name, _, _ in kinds)
        label = axis_label(f"target {target + 1}", units[target])
        panel.hlines(rows, rms, worst, color=colour, linewidth=0.8, label=label * (count > 1))
        for values, (name, marker, dashes) in zip((rms, worst), kinds, strict=True):
            panel.plot(values, rows, marker, color=colour, markersize=4)
            panel.axvline(sound[name][target], color=colour, linewidth=0.8, linestyle=dashes, alpha=0.6)
    is_wide = max(panel.get_xlim()) > 30 * min(sound["rms_error"]) > 0
    panel.set(**({"xscale": "log"} if is_wide else {"xlim": (0, None)}))
    if is_wide:
        panel.xaxis.set(major_formatter=PLAIN, minor_formatter=NullFormatter())
    since = plain(f" after {Units.of(evaluation).time(settled)}") if settled else ""
    label = axis_label("error", units[0] if len(set(units)) == 1 else "")
    panel.set_xlabel(f"{label}: ● RMS, ▶ worst{since};\nupright lines are without a fault")
    if count > 1:
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=min(count, 3), frameon=False, fontsize=8)


def _horizons(panel: Axes, long: dict[str, Any]) -> None:
    values = [value if abs(value) < 1e15 else math.nan for value in long.get("objective_by_horizon", [])]
    panel.plot(range(1, len(values) + 1), values, "o-", color=CONTROLLED)
    panel.set(xlabel="horizon", ylabel="objective in\nthat horizon", xticks=range(1, len(values) + 1))
    finite = [value for value in values if math.isfinite(value)]
    if finite and min(finite) > 0:
        panel.set(**({"yscale": "log"} if max(finite) > 30 * min(finite) else {"ylim": (0, 1.1 * max(finite))}))
    if "note" in long or long["unbounded"]:
        title = "not run" if "note" in long else f"{long['unbounded']} of {long['rollouts']} rollouts run away"
        panel.set_title(title, fontsize=10, color=COLOURS[5])
