"""Draw an arm in 3D, with its muscles, its sensors, its targets and its obstacles."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator

from codesign.control.units import with_unit
from codesign.reports.figures.arm_geometry import ArmGeometry, Piece, Pose
from codesign.reports.figures.cases import Case
from codesign.reports.figures.scene import COLOURS, SENSOR, TARGET, Scene, axis_label, labelled, plain

EXPOSURES = 7
SKIN, OBSTACLE = "#BFD9EA", "#B8B8B8"
VIEWS = [(15, -20), (15, -70), (55, -70)]
"""The elevation and the azimuth of a view that is roughly along x, y or z."""


def poses(scene: Scene) -> Figure:
    """Draw one rollout as a multiple exposure, and beside it where several rollouts end."""
    figure, geometry, case = Figure(figsize=(9, 4.8), layout="constrained"), ArmGeometry(scene.loop), scene.several
    motion, ends = _views(figure, scene, geometry)
    steps = np.unique(np.linspace(0, len(scene.times) - 1, EXPOSURES).round().astype(int))
    for step in steps[:-1]:
        _skin(motion, geometry, geometry.pose(case.states[step, 0]), opacity=0.12)
    _arm(motion, geometry, geometry.pose(case.states[-1, 0]))
    motion.plot(*case.states[:, 0, scene.position_parts, -1].T, ":", color="black", lw=1, label="path of the tip")
    _goals(motion, case, -1, 0)
    for rollout in range(case.states.shape[1]):
        _skin(ends, geometry, geometry.pose(case.states[-1, rollout]), opacity=0.5)
        _goals(ends, case, -1, rollout)
    interval = plain(with_unit(scene.times[steps[1]], scene.units["t"]))
    motion.set_title(f"one rollout, every {interval}", loc="left", fontsize=10)
    ends.set_title("where several end", loc="left", fontsize=10)
    return labelled(figure)


def side_by_side(scene: Scene) -> tuple[Figure, Callable[[int], None]]:
    """Return a figure of one rollout without and with control, and a function that makes it show a given step."""
    figure, geometry = Figure(figsize=(9, 4.8), layout="constrained"), ArmGeometry(scene.loop)
    views, drawn = _views(figure, scene, geometry), list[Any]()

    def show(step: int) -> None:
        while drawn:
            drawn.pop().remove()
        for panel, case in zip(views, (scene.first_left_alone, scene.several), strict=True):
            drawn.extend(_arm(panel, geometry, geometry.pose(case.states[step, 0])))
            drawn.extend(_goals(panel, scene.several, max(step - 1, 0), 0))
            panel.set_title(f"{case.label}, {scene.moment(step)}", loc="left")

    show(0)
    return labelled(figure), show


def hardware(scene: Scene) -> Figure:
    """Draw the arm at rest, and beside it its radius and the place of each piece, along the arm and round it."""
    figure, geometry = Figure(figsize=(9, 5), layout="constrained"), ArmGeometry(scene.loop)
    cells = figure.add_gridspec(2, 2, width_ratios=[2, 3])
    whole: Any = figure.add_subplot(cells[:, 0], projection="3d", computed_zorder=False)
    _frame(whole, scene, geometry.surface(geometry.rest).reshape(-1, 3), 0.12 * geometry.length)
    _arm(whole, geometry, geometry.rest)
    whole.set_title("at rest", loc="left", fontsize=10)
    offsets = figure.add_subplot(cells[0, 1])
    angles = figure.add_subplot(cells[1, 1], sharex=offsets)
    offsets.fill_between(geometry.distances, geometry.radii, color=SKIN, label="radius")
    styles = [{"color": own, "marker": "s", "markevery": [-1]} for own in COLOURS] * len(geometry.muscles)
    pieces: list[tuple[Piece, Any]] = [
        *zip(geometry.muscles, styles, strict=False),
        *((own, SENSOR | {"marker": "o", "markevery": [len(own.distances) // 2], "lw": 1}) for own in geometry.sensors),
    ]
    for piece, style in pieces:
        local = geometry.local_line(piece)
        turns = np.degrees(np.unwrap(np.arctan2(local[:, 1], local[:, 0]) % (2 * np.pi)))
        offsets.plot(piece.distances, np.hypot(*local.T[:2]), clip_on=False, **style)
        if local.any():
            angles.plot(piece.distances, turns, clip_on=False, **style)
        panel, height = (angles, turns[-1]) if local.any() else (offsets, 0)
        panel.annotate(piece.label, (piece.distances[-1], height), (5, 3), textcoords="offset points", size=8)
    offsets.set(ylabel=axis_label("distance from the axis", scene.units["x"]), ylim=(0, None))
    angles.set(ylabel="angle from the normal (°)", xlabel=axis_label("distance along the arm", scene.units["x"]))
    for panel in (offsets, angles):
        panel.spines[["top", "right"]].set_visible(False)
    return labelled(figure)


def _views(figure: Figure, scene: Scene, geometry: ArmGeometry) -> list[Any]:
    """Give two panels one view of all that is drawn, with the obstacles."""
    shown = [
        np.moveaxis(case.states[:, :, scene.position_parts], 2, -1) for case in (scene.first_left_alone, scene.several)
    ]
    points = np.concatenate([own.reshape(-1, 3) for own in (scene.several.goals, *shown)])
    views: list[Any] = [figure.add_subplot(1, 2, own, projection="3d", computed_zorder=False) for own in (1, 2)]
    for panel in views:
        low, high = _frame(panel, scene, points, 0.1 * geometry.length)
        for surface in geometry.obstacles((low + high) / 2, (high - low) / 2):
            panel.plot_surface(*surface.T, color=OBSTACLE, alpha=0.4, linewidth=0, axlim_clip=True, zorder=0)
        if geometry.arm.obstacles:
            panel.plot([], [], [], "s", color=OBSTACLE, label="obstacle")
    return views


def _frame(panel: Any, scene: Scene, points: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Show those points to scale, along the axis in which the arm moves least. Return the view's corners."""
    low, high = np.nanmin(points, axis=0) - margin, np.nanmax(points, axis=0) + margin
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    panel.set_box_aspect(high - low, zoom=0.84)
    shown = np.nan_to_num(scene.several.states[:, 0, scene.position_parts]).swapaxes(0, 1).reshape(3, -1)
    across = np.ptp(shown, axis=1).argmin()
    panel.view_init(*VIEWS[across])
    for name, axis, reach in zip("xyz", (panel.xaxis, panel.yaxis, panel.zaxis), high - low, strict=True):
        axis.set_label_text(axis_label(name, scene.units[f"position_{name}"] or scene.units["x"]))
        axis.set_major_locator(MaxNLocator(3) if reach > 0.4 * max(high - low) else FixedLocator([0]))
        axis.set_pane_color("white")
    panel.zaxis.labelpad = 12
    panel.tick_params(labelsize=8)
    panel.plot(0, 0, 0, "s", color="black", ms=7, zorder=6)
    return low, high


def _skin(panel: Any, geometry: ArmGeometry, pose: Pose, opacity: float) -> list[Any]:
    if not np.isfinite(pose.positions).all():
        return []
    surface = geometry.surface(pose, sides=12).T
    return [panel.plot_surface(*surface, color=SKIN, alpha=opacity, linewidth=0, rcount=64, zorder=1, rasterized=True)]


def _arm(panel: Any, geometry: ArmGeometry, pose: Pose) -> list[Any]:
    """Draw one pose with its hardware, and return the artists."""
    artists = _skin(panel, geometry, pose, opacity=0.55)
    for piece, colour in zip(geometry.muscles, itertools.cycle(COLOURS)):
        style = {"color": colour, "lw": 1.3 if piece.kind == "tendon" else 3, "label": piece.label}
        artists += panel.plot(*geometry.line(pose, piece).T, marker="s", ms=3, markevery=[-1], zorder=3, **style)
    for piece in geometry.sensors:
        artists += panel.plot(*geometry.line(pose, piece).mean(0), "o", ms=4.5, zorder=4, **SENSOR)
    return artists


def _goals(panel: Any, case: Case, step: int, rollout: int) -> list[Any]:
    goals = case.goals[step, rollout]
    return panel.plot(*goals.T, "+", color=TARGET, ms=11, mew=2, zorder=7, label="target") if len(goals) else []
