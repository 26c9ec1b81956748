"""Plot the distribution of the rollouts' costs, of which a risk weighs the tail."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from codesign.control.objectives import CVaR, Risk, name_of
from codesign.reports.figures.scene import COLOURS, CONTROLLED, UNCONTROLLED, labelled, panels, plain
from codesign.rollouts.measure import Comparison

FAR = 30
"""The ratio of costs from which their axis is logarithmic."""


def cost_tail(measured: Comparison, objective: Risk) -> Figure:
    """Plot the share of rollouts that cost at least so much. Those that blow up count, and keep a curve from ending."""
    figure, ((panel,),) = panels()
    cases = [("no control", UNCONTROLLED, measured.uncontrolled), ("classical start", COLOURS[1], measured.classical)]
    shown = []
    for label, colour, performance in [*cases, ("controlled", CONTROLLED, measured.result)]:
        if performance is not None:
            costs = np.sort(performance.costs.sum(0).numpy())
            shares = 100 * np.arange(len(costs), 0, -1) / len(costs)
            is_shown = abs(costs) < 1e15
            panel.step(costs[is_shown], shares[is_shown], where="pre", color=colour, label=label)
            shown += costs[is_shown].tolist()
    result = measured.result
    marks = [
        ("mean", ":", result.state_cost + result.control_cost),
        (plain(name_of(objective)), "--", result.objective),
    ]
    for label, style, value in marks:
        if math.isfinite(value):
            panel.axvline(value, color=CONTROLLED, linestyle=style, linewidth=1, label=label)
    lowest = 70 / result.rollouts
    if isinstance(objective, CVaR):
        panel.axhspan(lowest, max(100 * objective.cvar, lowest), color=CONTROLLED, alpha=0.08, linewidth=0)
    panel.set(yscale="log", ylim=(lowest, 120), xlabel="cost of a rollout", ylabel="rollouts that cost as much, %")
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    if shown and 0 < FAR * min(shown) < max(shown):
        panel.set_xscale("log")
    panel.margins(x=0.02)
    return labelled(figure)
