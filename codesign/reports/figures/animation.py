"""Animate the field over time, without and with control."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from codesign.reports.figures import arm, arm_in_space, flow
from codesign.reports.figures.canvases import canvas_of
from codesign.reports.figures.cases import LONG_FRAMES, Case
from codesign.reports.figures.fields import mark_hardware, mark_targets
from codesign.reports.figures.scene import Scene, colour_scale, labelled, panels

FRAMES, FRAME_MILLISECONDS, PAUSE_MILLISECONDS, DPI = 25, 140, 1200, 90

Painter = Callable[[Axes, Case, int], list[Any]]
"""A painter draws a case's field in one frame on a panel, and returns the artists that it has added."""


def side_by_side(scene: Scene) -> tuple[Figure, Callable[[int], None]]:
    """Return a figure of one rollout without and with control, and a function that makes it show a given frame."""
    if scene.position_parts:
        return (arm_in_space if scene.is_arm_in_space else arm).side_by_side(scene)
    if scene.is_flow:
        return flow.side_by_side(scene)
    height = 2.4 if scene.domain.dims == 1 else np.clip(3.6 * canvas_of(scene).aspect, 1.2, 4)
    figure, axes = panels(len(scene.fields), 2, (9, 1 + height * len(scene.fields)))
    prepare = _on_line if scene.domain.dims == 1 else _on_canvas
    painters = [prepare(scene, field, figure, row) for field, row in enumerate(axes)]
    drawn: list[Any] = []

    def show(frame: int) -> None:
        while drawn:
            drawn.pop().remove()
        for paint, row in zip(painters, axes, strict=True):
            for panel, case in zip(row, scene.cases, strict=True):
                drawn.extend(paint(panel, case, frame))
        for panel, case in zip(axes[0], scene.cases, strict=True):
            panel.set_title(f"{case.label}, {scene.moment(scene.frames[frame])}", loc="left")

    show(0)  # so that the legend has the targets
    return labelled(figure), show


def animation(scene: Scene) -> bytes:
    """Render one rollout without and with control as a GIF."""
    (figure, show), frames = side_by_side(scene), []
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    count = LONG_FRAMES if scene.task.has_past else FRAMES
    for number in np.unique(np.linspace(0, len(scene.frames) - 1, count).round()):
        show(int(number))
        canvas.draw()
        figure.set_layout_engine("none")  # keep the first layout, or the panels would jump between frames
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    palette = frames[-1].quantize(method=Image.Quantize.MAXCOVERAGE)
    first, *later = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [FRAME_MILLISECONDS] * len(later) + [PAUSE_MILLISECONDS]
    first.save(buffer := io.BytesIO(), "GIF", save_all=True, append_images=later, duration=durations, loop=0)
    return buffer.getvalue()


def _on_line(scene: Scene, field: int, figure: Figure, row: list[Axes]) -> Painter:
    """Set up a row of panels for a 1D field, and return their painter."""
    nodes = scene.domain.points[:, 0]
    low, high = colour_scale([case.states[:, 0, field] for case in scene.cases]).levels[[0, -1]]
    for target in scene.targets:
        if field in (targeted := np.arange(len(scene.fields))[target.index[0]].tolist()):
            values = target.values[:, targeted.index(field)]
            low, high = min(low, values.min().item()), max(high, values.max().item())
    mark_hardware(row[1], scene)
    for panel in row:
        panel.set(xlim=nodes[[0, -1]], ylim=(low - (high - low) / 20, high + (high - low) / 20))
        panel.set_xlabel(scene.place_label())
    row[0].set_ylabel(scene.label(scene.fields[field]))

    def paint(panel: Axes, case: Case, step: int) -> list[Any]:
        targets = mark_targets(panel, scene, field, step)
        return targets + panel.plot(nodes, case.states[step, 0, field], color=case.colour)

    return paint


def _on_canvas(scene: Scene, field: int, figure: Figure, row: list[Axes]) -> Painter:
    """Set up a row of panels for a 2D or 3D field, and return their painter."""
    canvas = canvas_of(scene)
    colours = colour_scale([canvas.shown(case.states[:, 0, field]) for case in scene.cases])
    for panel in row:
        canvas.frame(panel)
        panel.set_xlabel(canvas.labels[0])
    row[0].set_ylabel(canvas.labels[1])
    canvas.mark_hardware(row[1], size=7)
    figure.colorbar(colours.key, ax=row, label=scene.label(scene.fields[field]), ticks=MaxNLocator(6), shrink=0.85)
    return lambda panel, case, frame: [canvas.paint(panel, canvas.shown(case.states[frame, 0, field]), colours)]
