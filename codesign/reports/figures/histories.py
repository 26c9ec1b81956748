"""Plot quantities over the time of a rollout, and over the updates of training."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from codesign.profiles.parameters import Learned
from codesign.reports.figures.cases import Case
from codesign.reports.figures.scene import (
    COLOURS,
    CONTROLLED,
    TARGET,
    UNCONTROLLED,
    Scene,
    axis_label,
    band,
    labelled,
    panels,
    plain,
)
from codesign.reports.logged import Point
from codesign.runs.record import format_layout

OTHER_ROLLOUTS = 3
NARROWEST = 0.02
"""The least range of the commands' axis, as a share of their size."""


def commands(scene: Scene) -> Figure:
    """Plot the mean and the 95% band of each actuator's command over time."""
    figure, ((panel,),) = panels()
    parts = (", real", ", imaginary") if scene.is_complex else ("",)
    zones = [np.flatnonzero(scene.zones == zone) for zone in np.unique(scene.zones)]
    names = ["+".join(f"A{piece + 1}" for piece in pieces) for pieces in zones]
    places = [format_layout(scene.layout[pieces].tolist(), unit=scene.units["x"]) for pieces in zones]
    labels = [plain(f"{name} at {place}{part}") for name, place in zip(names, places, strict=True) for part in parts]
    for number, (label, colour) in enumerate(zip(labels, itertools.cycle(COLOURS))):
        band(panel, scene.times[:-1], scene.controlled.commands[..., number], colour, label)
    low, high = panel.get_ylim()
    if high - low < (least := NARROWEST * max(abs(low), abs(high))):  # a saturated command is all but constant
        low, high = panel.set_ylim(low - least, high + least)
    limits = {limit for pair in scene.loop.design.actuators.limits for limit in pair}
    if near := [limit for limit in limits if abs(limit - (low + high) / 2) < 1.5 * (high - low)]:
        panel.hlines(near, 0, scene.times[-2], color=UNCONTROLLED, linestyle="--", linewidth=1, label="limit")
    panel.set(xlabel=scene.time_label, ylabel=scene.label("command"))
    return labelled(figure)


def readings(scene: Scene) -> Figure:
    """Plot what the sensors report in one rollout, over the true values at their places."""
    assert scene.readings is not None
    sensed, shown = scene.loop.design.sensed, scene.sensors[: len(COLOURS)].tolist()
    names = sensed.names
    figure, axes = panels(len(names), 1, (7, 1 + 2.2 * len(names)))
    for part, (panel, name) in enumerate(zip(axes[:, 0], names, strict=True)):
        for number, (point, colour) in enumerate(zip(shown, COLOURS, strict=False)):
            true, read = scene.readings[:, :, part, number]
            label = plain(f"S{number + 1} at {format_layout([point], unit=scene.units['x'])}")
            panel.plot(scene.times[:-1], true, color=colour, linewidth=1, label=label)
            panel.plot(scene.times[:-1], read, ".", color=colour, markersize=3, alpha=0.7, rasterized=True)
        panel.set_ylabel(axis_label(name, scene.units.of_reading(name)))
    if len(shown) < len(scene.sensors):
        axes[0, 0].set_title(f"the first {len(shown)} of {len(scene.sensors)} sensors", loc="left", fontsize=10)
    panel.set_xlabel(scene.time_label)
    return labelled(figure)


def signals(scene: Scene) -> Figure:
    """Plot each signal over time. A value is held for its step."""
    names, measured = scene.task.signals.names, scene.task.set_points.names
    figure, axes = panels(len(names), 1, (7, 1.2 + 1.8 * len(names)))
    for number, (panel, name) in enumerate(zip(axes[:, 0], names, strict=True)):
        drawn = scene.drawn_signals[..., number]
        if np.ptp(drawn, axis=1).any():
            low, high = np.quantile(drawn, [0.05, 0.95], axis=1)
            panel.stairs(high, scene.times, baseline=low, fill=True, color=CONTROLLED, alpha=0.15, label="5% to 95%")
            for other in drawn.T[1 : 1 + OTHER_ROLLOUTS]:
                panel.stairs(
                    other, scene.times, baseline=None, color=UNCONTROLLED, linewidth=0.5, label="other rollouts"
                )
        shown = scene.shown_signals[:, number]
        panel.stairs(shown, scene.times, baseline=None, color=CONTROLLED, linewidth=1.3, label="the rollout shown")
        panel.set(ylabel=f"{scene.label(name)}\n({'measured' if name in measured else 'not measured'})")
        panel.use_sticky_edges = False
    panel.set_xlabel(scene.time_label)
    return labelled(figure)


def state_cost(scene: Scene) -> Figure:
    """Plot each step's state cost without and with control, on a log scale if they lie far apart."""
    figure, ((panel,),) = panels()
    for case in scene.cases:
        band(panel, scene.times[1:], _cost_rate(scene, case), case.colour, case.label)
    means = np.ma.masked_invalid([_cost_rate(scene, case).mean(1) for case in scene.cases])
    if means.count() and means.min() >= 0 and 0 < 30 * np.ma.median(means[1]) < means.max():
        panel.set(yscale="log", ylim=(max(means.min(), 1e-6 * means.max()) / 3, means.max() * 3))
    label = "state cost per unit of time,\n" if scene.task.has_past else "state cost per step, "
    panel.set(xlabel=scene.time_label, ylabel=f"{label}mean and 95% band")
    return labelled(figure)


def _cost_rate(scene: Scene, case: Case) -> np.ndarray:
    """In the long run it is per unit of time, as the objective is."""
    return case.state_cost * (scene.task.steps if scene.task.has_past else 1)


def compared_state_cost(scenes: dict[str, Scene]) -> Figure:
    """Plot the mean state cost over time for several named designs."""
    figure, ((panel,),) = panels()
    for (name, scene), colour in zip(scenes.items(), itertools.cycle(COLOURS)):
        panel.plot(scene.times[1:], _cost_rate(scene, scene.controlled).mean(1), color=colour, label=" " + plain(name))
    units = {scene.units["t"] for scene in scenes.values()}
    panel.set_xlabel(axis_label("time", units.pop() if len(units) == 1 else ""))
    spans = " or ".join(sorted({"unit of time" if own.task.has_past else "step" for own in scenes.values()}))
    panel.set(ylabel=f"mean state cost per {spans}", yscale="log")
    return labelled(figure)


def positions(scene: Scene, updates: list[int], layouts: np.ndarray) -> Figure:
    """Plot each coordinate of the (updates, actuators + sensors, dims) layouts over training."""
    dims, is_untrained = scene.domain.dims, not updates[-1]
    if is_untrained:  # a line needs two ends
        updates, layouts = [0, 1], layouts[[-1, -1]]
    figure, axes = panels(dims, 1, (7, 1.2 + 2 * dims))
    for dim, panel in enumerate(axes[:, 0]):
        origin, length = scene.domain.origins[dim], scene.domain.lengths[dim]
        for low, high in scene.target_boxes():
            if high[dim] - low[dim] < 0.999 * length:
                panel.axhspan(low[dim], high[dim], color=TARGET, alpha=0.15, linewidth=0, label="target")
        by_kind = np.split(layouts[:, :, dim].T, [len(scene.layout)])
        for paths, kind, style in zip(by_kind, ("actuator", "sensor"), ("-", "--"), strict=True):
            for number, (path, colour) in enumerate(zip(paths, itertools.cycle(COLOURS)), start=1):
                panel.step(updates, path, style, where="post", color=colour, label=f"{kind} {number}")
        panel.set(ylabel=scene.place_label(dim), ylim=origin + length * np.array([-0.02, 1.02]))
    panel.set_xlabel("update")
    if is_untrained:
        panel.set(xlabel="no updates were made", xticks=[])
    return labelled(figure)


def parameters(scene: Scene, curves: dict[str, list[Point]], stated: dict[str, Learned]) -> Figure:
    """Plot each learned parameter over training, on a log scale if its bounds lie far apart."""
    figure, axes = panels(len(curves), 1, (7, 1.2 + 1.8 * len(curves)))
    for panel, (name, curve) in zip(axes[:, 0], curves.items(), strict=True):
        start, (low, high) = stated[name]
        panel.plot(*zip(*curve, strict=True), color=CONTROLLED, label="learned value")
        panel.axhline(start, color=UNCONTROLLED, linestyle=":", linewidth=1, label="start")
        for bound in (low, high):
            panel.axhline(bound, color=UNCONTROLLED, linestyle="--", linewidth=1, label="bounds")
        panel.set(ylabel=scene.label(name), yscale="log" if 0 < 10 * low <= high else "linear", xlim=(0, curve[-1][0]))
    panel.set_xlabel("update")
    return labelled(figure)
