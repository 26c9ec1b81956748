"""Simulate the rollouts that the figures show, and define the style that they share."""

import io
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from codesign.control.actuators import FOOTPRINTS, SPLINE
from codesign.control.task import Task
from codesign.control.units import labelled_with
from codesign.profiles.expressions import names_in
from codesign.reports.figures.cases import CaseRecorder, frames_of, position_parts
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.spde.noise import NoiseSample

SEVERAL = 8
OF_A_FLOW = 16
"""The most rollouts of a flow, which the C kernels run for the price of one."""
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
"""The palette of Okabe and Ito, whose colours stay distinct under colour blindness."""
CONTROLLED, UNCONTROLLED, TARGET = COLOURS[0], "#777777", COLOURS[2]
ACTUATOR: dict[str, Any] = {"color": COLOURS[5], "markeredgecolor": "white", "label": "actuator"}
SENSOR: dict[str, Any] = {"color": "black", "markeredgecolor": "white", "label": "sensor"}


class Scene:
    """Rollouts of a design and of no control on the same noise, with the geometry that figures need.

    All are at the mean set points, which is where the figures draw the targets. Those of an arm in space keep their
    own, since its pictures mark them. Each has its own loads. In the long run they go from the moment at which control
    is switched on to the end of the horizon that the tables measure.
    """

    def __init__(self, loop: ClosedLoop, seed: int, rollouts: int = 200) -> None:
        task = loop.task
        self.domain, self.layout = task.domain, loop.design.actuator_layout
        self.fields = task.stepping.present.fields.parts
        self.zones = np.array(loop.design.actuators.zone_numbers)
        self.targets, self.sensors = task.state_cost.targets, loop.design.sensor_layout
        regions = [target.region for target in task.problem.cost.targets]
        self.target_regions = [region for region in regions if region is not None]
        self.is_complex = task.problem.fields.is_complex
        self.is_flow = "streamfunction" in task.problem.equation.derived_fields
        self.frames = frames_of(task)
        """The steps at which the cases have their fields."""
        self.times = np.arange(self.frames[-1] + 1) * task.dt
        count = min(rollouts, comfortable_chunk(task.problem, at_nodes=True), OF_A_FLOW if self.is_flow else rollouts)
        noise = _with_a_usual_load_first(task, loop.sample((seed, Stream.FIGURES, 0), range(count)))
        in_horizon = np.arange(self.frames[-1]) % task.steps
        self.drawn_signals = noise.signals.cpu().numpy()[in_horizon]
        """The (steps, rollouts, signals) values as they were drawn."""
        self.position_parts = position_parts(task)
        self.is_arm_in_space = len(self.position_parts) == 3
        noise = noise if self.is_arm_in_space else task.at_mean_set_points(noise)
        self.shown_signals = noise.signals[:, 0].cpu().numpy()[in_horizon]
        self.controlled = CaseRecorder(loop, is_controlled=True).record("controlled", CONTROLLED, noise)
        self.uncontrolled = CaseRecorder(loop, is_controlled=False).record("no control", UNCONTROLLED, noise)
        self.cases = (self.uncontrolled, self.controlled)
        self.loop, self.task, self.widths = loop, task, loop.design.widths.tolist()
        self.units = task.problem.labels
        self.time_label = axis_label("time", self.units["t"])
        if self.position_parts:
            noise = loop.sample((seed, Stream.FIGURES, 0), range(SEVERAL))
            noise = _with_the_furthest_first(loop, noise) if self.is_arm_in_space else noise
            self.several = CaseRecorder(loop, is_controlled=True, shown=SEVERAL).record("controlled", CONTROLLED, noise)
            """A few rollouts of an arm, each with set points of its own."""
        if self.is_arm_in_space:
            self.first_left_alone = CaseRecorder(loop, is_controlled=False).record("no control", UNCONTROLLED, noise)

    @property
    def readings(self) -> np.ndarray | None:
        """The first rollout's (2, steps, parts read, sensors) true values at the sensors, and their readings."""
        values = self.controlled.readings.swapaxes(0, 1)
        return values.reshape(*values.shape[:2], -1, len(self.sensors)) if values.size else None

    @property
    def three_frames(self) -> list[int]:
        """An early one, the middle one and the last."""
        last = len(self.frames) - 1
        return [max(1, last // 10), last // 2, last]

    @property
    def sides(self) -> list[str | None]:
        return self.loop.design.placement.sides[: len(self.layout)]

    @property
    def reaches(self) -> list[float]:
        """How far each footprint is drawn: a named one to its width, and any other as far as it acts."""
        stated = self.loop.design.actuators
        is_named = stated.footprint in (*FOOTPRINTS, SPLINE)
        factor = 1 if is_named else stated.reach / max(stated.width_bounds or stated.widths)
        return [factor * width for width in self.widths]

    def label(self, name: str) -> str:
        """Label the axis of a field, a signal or a parameter."""
        return axis_label(name, self.units[name])

    def place_label(self, axis: int = 0) -> str:
        is_radius = axis == 0 and self.task.problem.geometry.symmetry
        return axis_label("radius x" if is_radius else "xyz"[axis], self.units["x"])

    def moment(self, step: int) -> str:
        return plain(self.units.time(self.times[step]))

    def running_cost_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
        """Return the most that any part of an arm would cost at those places in the end, if places have a cost."""
        task, running, nodes = self.task, self.task.state_cost.running, self.domain.size
        if running is None or not names_in(running.expression) & set(task.problem.equation.position_fields):
            return None
        states = task.domain.tensor(0.0).new_zeros(x.size, len(self.fields), nodes)
        states[:, self.position_parts] = task.domain.tensor(np.stack([x.ravel(), y.ravel()], axis=1))[..., None]
        return running.values(running.expression, states, task.steps - 1).amax((1, 2)).cpu().numpy().reshape(x.shape)

    def target_boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the low and the high corner of the box that the cells of each target cover."""
        nodes = self.domain.points.reshape(*self.domain.shape, -1)
        covered = [nodes[target.index[1:]].reshape(-1, self.domain.dims) for target in self.targets]
        return [(own.min(0) - self.domain.cell / 2, own.max(0) + self.domain.cell / 2) for own in covered]


def _with_a_usual_load_first(task: Task, noise: NoiseSample) -> NoiseSample:
    """The pictures show the first rollout, which would say little if its load never came."""
    if not (loads := task.loads_in(noise.signals)):
        return noise
    is_moved = torch.stack([(own != own[:1]).any(0) for own in loads.values()]).sum(0)
    return noise.rows(is_moved.argsort(descending=True, stable=True))


@torch.no_grad()
def _with_the_furthest_first(loop: ClosedLoop, noise: NoiseSample) -> NoiseSample:
    """Pictures in perspective show the first rollout, which would say little if its arm hardly moved."""
    tips = loop.run(noise).states[:, :, position_parts(loop.task), -1]
    return noise.rows((tips[-1] - tips[0]).norm(dim=1).nan_to_num(0).argsort(descending=True, stable=True))


class Colours(NamedTuple):
    """A colour scale, given by its contour levels and the name of its colour map."""

    levels: np.ndarray
    cmap: str

    @property
    def norm(self) -> Normalize:
        return Normalize(self.levels[0], self.levels[-1])

    @property
    def key(self) -> ScalarMappable:
        """The object from which matplotlib draws this scale's colour bar."""
        return ScalarMappable(self.norm, self.cmap)


def colour_scale(arrays: list[Any]) -> Colours:
    """Choose one colour scale for all the arrays. It diverges about zero if they swing both ways."""
    values = np.ma.masked_invalid(np.array(arrays)).compressed()
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    swings = min(-low, high) > 0.4 * max(-low, high)
    if swings:
        low, high = min(low, -high), max(high, -low)
    if high <= low:
        high = low + 1
    return Colours(np.linspace(low, high, 42), "RdBu_r" if swings else "viridis")


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 3.2)) -> tuple[Figure, Any]:
    """Create a figure and its (rows, columns) panels, which share their x axis."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=True)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0)
        panel.ticklabel_format(useOffset=False)  # 63.9 must not read as 0.9 + 6.3e1
    return figure, axes


def band(panel: Axes, x: np.ndarray, samples: np.ndarray, colour: str, label: str) -> None:
    """Plot the mean of (len(x), rollouts) samples, within the band that holds 95% of them."""
    mean, edges = samples.mean(1, dtype=float), np.quantile(samples, [0.025, 0.975], axis=1)
    panel.fill_between(x, *edges, color=colour, alpha=0.18, linewidth=0)
    panel.plot(x, mean, color=colour, label=label, linewidth=1.6)


def labelled(figure: Figure) -> Figure:
    """Put one legend above all panels, with each label once, and return the figure."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    fits_one_row = sum(len(label) + 8 for label in entries) <= 100
    columns = len(entries) if fits_one_row else max(1, 100 // (max(map(len, entries)) + 8))
    figure.legend([*entries.values()], [*entries], loc="outside upper center", ncols=columns, frameon=False, fontsize=9)
    return figure


def render(figure: Figure, kind: str) -> bytes:
    """Return the content of a figure's file in a format such as "png" or "pdf"."""
    figure.savefig(content := io.BytesIO(), format=kind, dpi=160)
    return content.getvalue()


def axis_label(label: str, unit: str) -> str:
    return plain(labelled_with(label, unit))


def plain(text: str) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")
