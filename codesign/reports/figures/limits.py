"""Plot when and where rollouts break the limits of a one-sided running cost."""

import numpy as np
from matplotlib.figure import Figure

from codesign.reports.figures.scene import Scene, labelled, plain


def limit_violations(scene: Scene) -> Figure:
    """Plot the share of rollouts that break each limit: at each time, and at each position along each axis."""
    points, limits = scene.domain.points, scene.controlled.violations
    figure = Figure(figsize=(3.5 * (1 + scene.domain.dims), 0.6 + 2.5 * len(limits)), layout="constrained")
    rows = figure.subplots(len(limits), 1 + scene.domain.dims, squeeze=False, sharey=True)
    for (over_time, *along_axes), text in zip(rows, limits, strict=True):
        for case in scene.cases:
            is_broken = case.violations[text]
            over_time.plot(scene.times[1:], 100 * is_broken.any(2).mean(1), color=case.colour, label=case.label)
            for panel, line in zip(along_axes, points.T, strict=True):
                panel.plot(*_along(line, is_broken.max(0)), color=case.colour)
        over_time.set(xlabel=scene.time_label, ylabel="rollouts in violation, %", ylim=(-3, 103))
        over_time.set_title(plain(text), loc="left", fontsize=10)
        for axis, panel in enumerate(along_axes):
            panel.set_xlabel(scene.place_label(axis))
    for panel in rows.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return labelled(figure)


def _along(line: np.ndarray, is_broken: np.ndarray, most_slices: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """Cut the nodes into slices along one axis. Return their centres, and the percentage of rollouts broken in each."""
    slices = np.rint((line - line.min()) / np.ptp(line) * (min(most_slices, len(np.unique(line))) - 1))
    members = [slices == number for number in np.unique(slices)]
    centres = [line[member].mean() for member in members]
    return np.array(centres), np.array([100 * is_broken[:, member].any(1).mean() for member in members])
