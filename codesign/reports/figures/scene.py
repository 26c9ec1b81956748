"""The rollouts that figures show, and the style that they share."""

import io
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths
from codesign.rollouts.streams import Stream, comfortable_chunk

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
CONTROLLED, UNCONTROLLED, TARGET = COLOURS[0], "#777777", COLOURS[2]
ACTUATOR: dict[str, Any] = {"color": COLOURS[5], "markeredgecolor": "white", "label": "actuator"}
SENSOR: dict[str, Any] = {"color": "black", "markeredgecolor": "white", "label": "sensor"}


@dataclass(frozen=True)
class Case:
    """Host arrays of a batch of rollouts: time first, rollouts second."""

    label: str
    colour: str
    states: np.ndarray
    commands: np.ndarray
    state_cost: np.ndarray


class Scene:
    """A design and no control, on the same noise."""

    def __init__(self, loop: ClosedLoop, seed: int, rollouts: int = 200) -> None:
        task = loop.task
        self.domain, self.fields, self.layout = task.domain, task.fields, loop.design.actuator_layout
        self.targets, self.sensors = task.state_cost.targets, loop.design.sensor_layout
        regions = [target.region for target in task.problem.cost.targets]
        self.target_regions = [region for region in regions if region is not None]
        self.is_complex = task.problem.fields.is_complex
        self.times = np.arange(task.steps + 1) * task.dt
        noise = loop.sample((seed, Stream.FIGURES, 0), range(min(rollouts, comfortable_chunk(task.problem))))
        with torch.no_grad():
            self.controlled = _case("controlled", CONTROLLED, loop.run(noise))
            self.uncontrolled = _case("no control", UNCONTROLLED, loop.run_uncontrolled(noise))
        self.cases = (self.uncontrolled, self.controlled)

    def target_boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The low and the high corner of the cells of each target's nodes."""
        nodes = self.domain.points.reshape(*self.domain.shape, -1)
        covered = [nodes[target.index[1:]].reshape(-1, self.domain.dims) for target in self.targets]
        return [(own.min(0) - self.domain.cell / 2, own.max(0) + self.domain.cell / 2) for own in covered]


def _case(label: str, colour: str, paths: Paths) -> Case:
    arrays = (paths.physical_states, paths.commands, paths.terms().state_cost)
    # Values of a blown-up rollout are left out, since they would overflow the axes.
    return Case(label, colour, *(torch.where(a.abs() < 1e15, a, torch.nan).cpu().numpy() for a in arrays))


class Colours(NamedTuple):
    levels: np.ndarray
    cmap: str

    @property
    def norm(self) -> Normalize:
        return Normalize(self.levels[0], self.levels[-1])

    @property
    def key(self) -> ScalarMappable:
        """For a colour bar."""
        return ScalarMappable(self.norm, self.cmap)


def colour_scale(arrays: list[Any]) -> Colours:
    """Levels shared by the arrays: diverging about zero if they swing both ways."""
    values = np.ma.masked_invalid(np.array(arrays)).compressed()
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    swings = min(-low, high) > 0.4 * max(-low, high)
    if swings:
        low, high = min(low, -high), max(high, -low)
    if high <= low:
        high = low + 1
    return Colours(np.linspace(low, high, 42), "RdBu_r" if swings else "viridis")


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 3.2)) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) axes, which share x."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=True)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0)
    return figure, axes


def band(panel: Axes, x: np.ndarray, samples: np.ndarray, colour: str, label: str, floor: float = -np.inf) -> None:
    """The mean of (len(x), rollouts) samples, in a band of two standard deviations."""
    mean, spread = samples.mean(1, dtype=float), 2 * samples.std(1, dtype=float)
    panel.fill_between(x, np.maximum(mean - spread, floor), mean + spread, color=colour, alpha=0.18, linewidth=0)
    panel.plot(x, mean, color=colour, label=label, linewidth=1.6)


def legend(figure: Figure) -> None:
    """One legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    fits_one_row = sum(len(label) + 8 for label in entries) <= 100
    columns = len(entries) if fits_one_row else max(1, 100 // (max(map(len, entries)) + 8))
    figure.legend([*entries.values()], [*entries], loc="outside upper center", ncols=columns, frameon=False, fontsize=9)


def render(figure: Figure, kind: str) -> bytes:
    figure.savefig(content := io.BytesIO(), format=kind, dpi=160)
    return content.getvalue()


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")
