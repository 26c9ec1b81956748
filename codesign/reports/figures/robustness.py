"""Plot what faults of the hardware cost, and how the objective goes on past the horizon."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from codesign.evaluation.robustness import format_change
from codesign.reports.figures.scene import COLOURS, CONTROLLED, UNCONTROLLED

MOST_CASES = 24


def robustness(record: dict[str, Any]) -> Figure:
    """Plot the objective under each fault as a multiple of the sound one, beside that of each further horizon."""
    worst = sorted(record["cases"], key=lambda case: (case["blown_up"], case["change"]))[-MOST_CASES:]
    cases = [case for case in record["cases"] if case in worst]
    figure = Figure(figsize=(8, max(3.0, 0.9 + 0.24 * len(cases))), layout="constrained")
    faults, horizons = figure.subplots(1, 2, width_ratios=[3, 2])
    _faults(faults, cases)
    _horizons(horizons, record["long_run"])
    for panel in (faults, horizons):
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def _faults(panel: Axes, cases: list[dict[str, Any]]) -> None:
    """Draw a bar from 1 to each factor. One that blows up reaches past all others."""
    factors = np.array([1 + case["change"] for case in cases])
    is_known = np.isfinite(factors) & (factors > 0)
    low, high = factors[is_known].min(initial=0.95), factors[is_known].max(initial=1.2)
    ends = np.where(is_known, factors, [high**1.1 if case["blown_up"] else 1 for case in cases])
    colours = [COLOURS[5] if case["blown_up"] else CONTROLLED for case in cases]
    panel.barh([case["case"] for case in cases], ends - 1, left=1, color=colours)
    for row, (case, end) in enumerate(zip(cases, ends, strict=True)):
        panel.annotate(format_change(case), (max(end, 1), row), (4, 0), textcoords="offset points", va="center", size=8)
    panel.axvline(1, color=UNCONTROLLED, linewidth=0.8)
    panel.set(xscale="log", xlim=(low / high**0.03, high**1.45), xlabel="objective over that without the fault")
    plain = StrMethodFormatter("{x:.3g}")
    panel.xaxis.set(major_formatter=plain, minor_formatter=plain if high < 3 else NullFormatter())
    panel.invert_yaxis()


def _horizons(panel: Axes, long: dict[str, Any]) -> None:
    values = [value if abs(value) < 1e15 else math.nan for value in long.get("objective_by_horizon", [])]
    panel.plot(range(1, len(values) + 1), values, "o-", color=CONTROLLED)
    panel.set(xlabel="horizon", ylabel="objective in that horizon", xticks=range(1, len(values) + 1))
    finite = [value for value in values if math.isfinite(value)]
    if finite and min(finite) > 0:
        panel.set(**({"yscale": "log"} if max(finite) > 30 * min(finite) else {"ylim": (0, 1.1 * max(finite))}))
    if "note" in long or long["unbounded"]:
        title = "not run" if "note" in long else f"{long['unbounded']} of {long['rollouts']} rollouts run away"
        panel.set_title(title, fontsize=10, color=COLOURS[5])
