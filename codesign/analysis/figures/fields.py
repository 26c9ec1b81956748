"""Figures of the field itself."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from codesign.analysis.figures.scene import ACTUATOR, SENSOR, TARGET, Scene, band, legend, panels, plain


def space_time(scene: Scene) -> Figure:
    """Contours of one rollout over time and space, for each field, without and with control."""
    figure, axes = panels(len(scene.fields), 2, (8, 0.5 + 2.6 * len(scene.fields)))
    for field, (name, row) in enumerate(zip(scene.fields, axes, strict=True)):
        shown = [case.states[:, 0, field].T for case in scene.cases]
        colours = _colour_scale(shown)
        for panel, case, values in zip(row, scene.cases, shown, strict=True):
            contours = _contours(panel, scene.times, scene.domain.axes[0].nodes, values, colours)
            panel.set(title="" if field else case.label, xlabel="time" * (field == len(axes) - 1))
        row[0].set_ylabel("x")
        row[1].tick_params(labelleft=False)
        on_edge: dict[str, Any] = {"transform": row[1].get_yaxis_transform(), "clip_on": False, "zorder": 5}
        actuators, sensors = scene.layout[:, 0], scene.sensors[:, 0]
        row[1].plot(np.ones_like(actuators), actuators, "<", color=ACTUATOR, mec="white", label="actuator", **on_edge)
        if len(sensors):
            row[1].plot(np.zeros_like(sensors), sensors, "o", **SENSOR, **on_edge)
        figure.colorbar(contours, ax=row, label=plain(name), ticks=MaxNLocator(6))
    if len(scene.sensors):
        legend(figure)
    return figure


def final_profile(scene: Scene) -> Figure:
    """The last state's mean and 2σ band, with the targets, actuators and sensors."""
    figure, axes = panels(len(scene.fields), 1, (7, 1 + 2.3 * len(scene.fields)))
    nodes = scene.domain.axes[0].nodes
    for field, (name, panel) in enumerate(zip(scene.fields, axes[:, 0], strict=True)):
        for case in scene.cases:
            band(panel, nodes, case.states[-1, :, field].T, case.colour, f"{case.label}, mean ± 2σ")
        for target in scene.targets:
            if field in (targeted := range(len(scene.fields))[target.index[0]]):
                values = target.values[-1, targeted.index(field)]
                panel.plot(nodes[target.index[1]], values, "s-", color=TARGET, markersize=3, label="target")
        on_edge: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "clip_on": False, "zorder": 5}
        panel.plot(scene.layout[:, 0], 0 * scene.layout[:, 0], "^", color=ACTUATOR, ms=9, label="actuator", **on_edge)
        if len(scene.sensors):
            panel.plot(scene.sensors[:, 0], 0 * scene.sensors[:, 0], "o", **SENSOR, **on_edge)
        panel.ticklabel_format(useOffset=False)
        panel.set_ylabel(f"{plain(name)} at t = {scene.times[-1]:g}")
    panel.set_xlabel("x")
    legend(figure)
    return figure


def states_2d(scene: Scene) -> Figure:
    """One rollout at three times and the last state's spread; in 3D, of the middle plane of z."""
    steps, (x_axis, y_axis) = len(scene.times) - 1, scene.domain.axes[:2]
    moments = [max(1, steps // 10), steps // 2, steps]
    height = np.clip(2.1 * y_axis.length / x_axis.length, 1, 4)
    figure, axes = panels(2 * len(scene.fields), 4, (10.5, 0.9 + 2 * height * len(scene.fields)))
    for field, name in enumerate(scene.fields):
        states = [case.states[:, :, field] for case in scene.cases]
        if scene.domain.dims == 3:
            states = [values[..., values.shape[-1] // 2] for values in states]
        shown = [[*values[moments, 0], 2 * values[-1].std(0)] for values in states]
        scales = [_colour_scale([row[:3] for row in shown])] * 3 + [_colour_scale([row[3] for row in shown])]
        scales[3] = scales[3] | {"cmap": "magma"}
        titles = [f"t = {scene.times[moment]:g}" for moment in moments] + ["2σ at the end"]
        rows = axes[2 * field : 2 * field + 2]
        for row, case, images in zip(rows, scene.cases, shown, strict=True):
            drawn = []
            for panel, image, colours, title in zip(row, images, scales, titles, strict=True):
                drawn.append(_contours(panel, x_axis.nodes, y_axis.nodes, image.T, colours))
                _mark_plane(panel, scene, actuators=case is scene.controlled)
                panel.set(title=title * (case is scene.uncontrolled), xlim=x_axis.nodes[[0, -1]])
                panel.set(ylim=y_axis.nodes[[0, -1]], aspect="equal")
                panel.tick_params(labelleft=panel is row[0])
            row[0].set_ylabel(f"{case.label}\ny")
        figure.colorbar(drawn[0], ax=rows[:, :3], label=plain(name), ticks=MaxNLocator(6), shrink=0.9, pad=0.02)
        figure.colorbar(drawn[3], ax=rows[:, 3], ticks=MaxNLocator(6), shrink=0.9)
    for panel in axes[-1]:
        panel.set_xlabel("x")
    legend(figure)
    return figure


def _contours(panel: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, colours: dict[str, Any]) -> Any:
    panel.set_rasterization_zorder(0)  # as vectors they would bloat the PDF
    return panel.contourf(x, y, values, zorder=-1, **colours)


def _mark_plane(panel: Axes, scene: Scene, actuators: bool) -> None:
    axes = scene.domain.axes[:2]
    for target in scene.targets:
        spans = [axis.nodes[part] for axis, part in zip(axes, target.index[1:], strict=False)]
        if all(len(span) == axis.points for span, axis in zip(spans, axes, strict=True)):
            continue
        left, bottom = (span[0] - axis.dx / 2 for span, axis in zip(spans, axes, strict=True))
        width, height = (len(span) * axis.dx for span, axis in zip(spans, axes, strict=True))
        panel.add_patch(Rectangle((left, bottom), width, height, fill=False, color=TARGET, lw=1.5, label="target"))
    if actuators:
        panel.plot(*scene.layout.T[:2], "^", color=ACTUATOR, mec="white", clip_on=False, label="actuator")
        if len(scene.sensors):
            panel.plot(*scene.sensors.T[:2], "o", markersize=5, clip_on=False, **SENSOR)


def _colour_scale(arrays: list[Any]) -> dict[str, Any]:
    """Levels shared by the arrays: diverging about zero if they swing both ways."""
    values = np.ma.masked_invalid(np.array(arrays)).compressed()
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    swings = min(-low, high) > 0.4 * max(-low, high)
    if swings:
        low, high = min(low, -high), max(high, -low)
    if high <= low:
        high = low + 1
    return {"levels": np.linspace(low, high, 42), "cmap": "RdBu_r" if swings else "viridis"}
