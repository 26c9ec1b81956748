"""Plot the frequency response from each signal to each target, with the loop open and closed."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from codesign.control.units import Units
from codesign.evaluation.response_wording import gain_unit
from codesign.reports.figures.scene import CONTROLLED, UNCONTROLLED, axis_label, labelled, panels, plain

MOST_PATHS, MOST_LABELS = 8, 6
RANGE = 1e5
"""The most by which a panel's top may exceed its bottom."""


def responses(evaluation: dict[str, Any]) -> Figure:
    record, unit = evaluation["frequency_responses"], Units.of(evaluation).frequency
    paths = record["paths"][:MOST_PATHS]
    figure, axes = panels(len(paths), 1, (7, 1.2 + 2.2 * len(paths)))
    for panel, path in zip(axes[:, 0], paths, strict=True):
        _draw(panel, np.array(record["frequencies"]), path)
        panel.set_title(plain(f"from {path['signal']} to target {path['target']}"), loc="left", fontsize=10)
        panel.set_ylabel(f"RMS error\n({plain(gain_unit(evaluation, path))})")
    panel.set_xlabel(axis_label("frequency", unit or "cycles per unit of time"))
    return labelled(figure)


def _draw(panel: Axes, frequencies: np.ndarray, path: dict[str, Any]) -> None:
    if path["open"]:
        panel.loglog(frequencies, path["open"], color=UNCONTROLLED, linewidth=1.3, label="no control")
    panel.loglog(frequencies, path["closed"], color=CONTROLLED, linewidth=1.6, label="controlled")
    for mode in path["modes"][:MOST_LABELS]:
        peak = mode["frequency"], np.interp(mode["frequency"], frequencies, path["open"])
        text = f"{-mode['attenuation']:+.1f} dB"
        panel.annotate(text, peak, (0, 4), textcoords="offset points", ha="center", size=8)
    low, high = panel.get_ylim()
    low = max(low, high / RANGE)
    panel.set_ylim(low, high * math.pow(high / low, 0.06))  # room for the labels
    panel.grid(linewidth=0.3)
