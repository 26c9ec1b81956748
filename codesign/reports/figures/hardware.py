"""Draw the part to scale, with its target regions, the actuators' footprints and the sensors."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Annulus, Circle, Patch, PathPatch, Rectangle
from matplotlib.path import Path

from codesign.control.actuators import FOOTPRINTS, SPLINE
from codesign.control.units import with_unit
from codesign.profiles.expressions import evaluate
from codesign.reports.figures.canvases import BARE, FOOTPRINT, FlatMeshCanvas, SolidCanvas, tag
from codesign.reports.figures.scene import ACTUATOR, SENSOR, TARGET, Scene, labelled, plain
from codesign.reports.figures.surfaces import draw_obstacles, mark_on_surfaces
from codesign.space.grid import Grid
from codesign.space.mesh.domain import MeshDomain

PART: dict[str, Any] = {"facecolor": BARE, "edgecolor": "#333333", "linewidth": 0.8, "label": "part"}
REGION: dict[str, Any] = {"facecolor": (TARGET, 0.18), "edgecolor": TARGET, "linewidth": 1.2, "label": "target"}
COVERED: dict[str, Any] = {"facecolor": (FOOTPRINT, 0.75), "edgecolor": ACTUATOR["color"], "label": "footprint"}


def hardware(scene: Scene) -> Figure:
    if scene.domain.dims == 1:
        return labelled(_on_line(scene))
    return labelled(_on_solid(scene) if scene.domain.dims == 3 and scene.task.problem.mesh else _on_planes(scene))


def _boxes(scene: Scene) -> dict[str, np.ndarray]:
    """Return the (dims, 2) regions of the targets on a grid, by names such as "T1", or "T1, T2" for a shared one."""
    grid, origins = scene.task.problem.geometry, scene.domain.origins
    assert isinstance(grid, Grid)
    whole = np.stack([origins, origins + scene.domain.lengths], axis=1)
    names = defaultdict(list)
    for number, target in enumerate(scene.task.problem.cost.targets, start=1):
        names[tuple(np.ravel(whole if target.region is None else grid.box(target.region)))].append(f"T{number}")
    return {", ".join(own): np.reshape(box, (-1, 2)) for box, own in names.items()}


def _images(scene: Scene, point: np.ndarray) -> list[np.ndarray]:
    """Return a point and its copies beyond any periodic edges, from which its footprint reaches back in."""
    axes = zip(scene.domain.lengths, scene.domain.periodic, strict=True)
    shifts = [(0, -length, length) if wraps else (0,) for length, wraps in axes]
    return [point + shift for shift in itertools.product(*shifts)]


def _mark(panel: Axes, actuators: np.ndarray, sensors: np.ndarray) -> None:
    for places, style, marker in ((actuators, ACTUATOR, "^"), (sensors, SENSOR, "o")):
        for number, place in enumerate(places, start=1):
            panel.plot(*place, marker, ms=8 if style is ACTUATOR else 6, clip_on=False, zorder=5, **style)
            tag(panel, place, style, number)


def _on_line(scene: Scene) -> Figure:
    """Draw the part as a bar with each footprint's profile on top, and beside that a round body's section."""
    is_round = bool(scene.task.problem.geometry.symmetry)
    figure = Figure(figsize=(9, 4) if is_round else (8, 2.6), layout="constrained")
    panel, *others = figure.subplots(1, 1 + is_round, squeeze=False)[0]
    (start,), (length,), footprint = scene.domain.origins, scene.domain.lengths, scene.loop.design.actuators.footprint
    panel.add_patch(Rectangle((start, -0.6), length, 0.6, **PART))
    for name, ((low, high),) in _boxes(scene).items():
        panel.add_patch(Rectangle((low, -0.6), high - low, 0.6, **REGION))
        panel.text((low + high) / 2, -0.3, name, color=TARGET, ha="center", va="center", weight="bold", size=9)
    x, design = np.linspace(start, start + length, 2001), scene.loop.design
    splines = iter(scene.loop.footprints.shapes(design.positions, design.widths[:, None]).detach().cpu().numpy())
    for point, width, side in zip(scene.layout, scene.widths, scene.sides, strict=True):
        if footprint == SPLINE:
            panel.plot(scene.domain.points[:, 0], 0.8 * next(splines).clip(-0.7, 1.15), color=ACTUATOR["color"], lw=1)
        elif side is None:  # one on a side acts at that end alone
            radii = torch.from_numpy(abs(x - np.array(_images(scene, point))).min(0) / width)
            heights = evaluate(FOOTPRINTS.get(footprint, footprint), {"r": radii}).abs().numpy()
            heights = heights / (heights.max() or 1)
            panel.fill_between(x, 0.8 * heights, where=heights > 0.005, **COVERED)
    _mark(panel, np.pad(scene.layout, [(0, 0), (0, 1)]), np.pad(scene.sensors, [(0, 0), (0, 1)], constant_values=-0.6))
    panel.set(
        xlim=x[[0, -1]] + [-0.01 * length, 0.01 * length], ylim=(-1.15, 0.95), yticks=[], xlabel=scene.place_label()
    )
    panel.spines[["top", "right", "left"]].set_visible(False)
    if is_round:
        panel.set_box_aspect(0.45)
        _rings(others[0], scene)
    return figure


def _rings(panel: Axes, scene: Scene) -> None:
    """Draw the section through a round body. Its sensors may stand at any angle."""
    (inner,), (length,) = scene.domain.origins, scene.domain.lengths
    outer = inner + length

    def ring(low: float, high: float, style: dict[str, Any]) -> None:
        low, high = max(low, inner), min(high, outer)
        panel.add_patch(Annulus((0, 0), high, high - low, **style) if low > 0 else Circle((0, 0), high, **style))

    ring(inner, outer, PART)
    for ((low, high),) in _boxes(scene).values():
        ring(low, high, REGION)
    for (radius,), reach, side in zip(scene.layout, scene.reaches, scene.sides, strict=True):
        reach = 0.015 * length if side else reach
        ring(radius - reach, radius + reach, COVERED)
    _mark(panel, scene.layout * [1, 0], scene.sensors * [-1, 0])
    limits = (-1.03 * outer, 1.03 * outer)
    panel.set(xlim=limits, ylim=limits, aspect="equal", xlabel=scene.place_label(), yticks=[])
    panel.xaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    panel.spines[["top", "right", "left"]].set_visible(False)


def _on_planes(scene: Scene) -> Figure:
    """Draw a flat part, or a 3D grid along its z axis and along its y axis."""
    domain, views = scene.domain, [[0, 1], [0, 2]][: scene.domain.dims - 1]
    height = np.clip(7 / len(views) * domain.lengths[1:].max() / domain.lengths[0], 1.2, 4.4)
    figure = Figure(figsize=(8, 1.1 + height), layout="constrained")
    for panel, axes in zip(figure.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        part = _part(panel, scene, axes)
        if scene.is_flow:
            draw_obstacles(panel, scene)
            mark_on_surfaces(panel, scene)
        for point, reach, side in zip(scene.layout, scene.reaches, scene.sides, strict=True):
            if side and scene.is_flow:
                continue
            for place in np.unique([image[axes] for image in _images(scene, point)], axis=0):
                shape = _shape(scene, place, reach)
                panel.add_artist(shape).set_clip_path(part)
                if side and len(edges := _edges_of(scene, side, axes)):  # it acts only on that side's stretch within
                    stretch = LineCollection(list(edges), colors=ACTUATOR["color"], linewidths=5, label="on a side")
                    panel.add_collection(stretch, autolim=False).set_clip_path(shape)
                    shape.set(visible=False, label="_")
        _mark(panel, scene.layout[:, axes], scene.sensors[:, axes])
        low, size = domain.origins[axes], domain.lengths[axes]
        limits = np.stack([low, low + size], axis=1) + 0.04 * size.max() * np.array([-1, 1])
        panel.set(xlim=limits[0], ylim=limits[1], aspect="equal")
        panel.set(xlabel=scene.place_label(axes[0]), ylabel=scene.place_label(axes[1]))
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def _part(panel: Axes, scene: Scene, axes: list[int]) -> Patch:
    """Draw the part and its target regions, and return the part's patch."""
    domain = scene.domain
    if isinstance(domain, MeshDomain):
        canvas = FlatMeshCanvas(scene)
        part = panel.add_patch(PathPatch(canvas.silhouette(), **PART))
        canvas.frame(panel)
        for number, target in enumerate(scene.task.problem.cost.targets, start=1):
            selection, points = domain.regions.select(target.region), domain.points
            if selection.is_solid:
                cells = Path.make_compound_path_from_polys(points[domain.mesh.cells[selection.cells]])
                panel.add_artist(PathPatch(cells, rasterized=True, **REGION | {"linewidth": 0}))
            inside = points[selection.weights > 0]
            _name_target(panel, f"T{number}", inside[(inside @ [-1, 1]).argmax()])
        return part
    style: dict[str, Any] = PART | ({"label": "fluid"} if scene.is_flow else {})
    part = panel.add_patch(Rectangle(tuple(domain.origins[axes]), *domain.lengths[axes], **style))
    for name, box in _boxes(scene).items():
        (left, right), (bottom, top) = box[axes]
        panel.add_patch(Rectangle((left, bottom), right - left, top - bottom, **REGION))
        _name_target(panel, name, (left, top))
    return part


def _name_target(panel: Axes, name: str, top_left: Any) -> None:
    panel.annotate(name, top_left, (3, -11), textcoords="offset points", color=TARGET, weight="bold", size=9)


def _shape(scene: Scene, place: np.ndarray, reach: float) -> Patch:
    if scene.loop.design.actuators.footprint == "indicator":
        return Rectangle(tuple(place - reach), 2 * reach, 2 * reach, **COVERED)
    return Circle(tuple(place), reach, **COVERED)


def _edges_of(scene: Scene, side: str, axes: list[int]) -> np.ndarray:
    """Return the (edges, 2, 2) lines as which a side appears. There are none if it is seen face on."""
    domain = scene.domain
    is_on = domain.side_areas(side).ravel() > 0
    if isinstance(domain, MeshDomain):
        return domain.points[domain.mesh.edges[is_on[domain.mesh.edges].all(1)]]
    points = domain.points[is_on][:, axes]
    return np.zeros((0, 2, 2)) if np.ptp(points, axis=0).all() else np.array([[points.min(0), points.max(0)]])


def _on_solid(scene: Scene) -> Figure:
    """Draw a 3D mesh from two opposite sides."""
    figure, loop = Figure(figsize=(9, 4.6), layout="constrained"), scene.loop
    with torch.no_grad():
        shapes = loop.footprints.shapes(loop.design.positions, loop.design.widths[:, None], scene.layout).cpu().numpy()
    for panel, is_opposite in zip(figure.subplots(1, 2), (False, True), strict=True):
        canvas = SolidCanvas(scene, is_opposite)
        canvas.paint_regions(panel, shapes)
        canvas.frame(panel)
        canvas.mark_hardware(panel, size=8, numbered=True)
        panel.set_title("from low x, high y and below" if is_opposite else "from high x, low y and above", fontsize=10)
    size = with_unit(" by ".join(f"{length:.3g}" for length in scene.domain.lengths), scene.units["x"])
    figure.supxlabel(plain(f"The part measures {size} along x, y and z."), fontsize=10)
    return figure
