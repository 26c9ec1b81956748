"""Tabulate and plot the results of a sweep."""

import csv
import io
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from codesign.reports.figures.scene import COLOURS, labelled, plain, render
from codesign.runs.files import write_atomically
from codesign.runs.record import format_layout

Row = dict[str, Any]
"""A row holds a run's varied values and seed, its design.json if it finished, its folder `run` and its `notes`."""

FIGURES = ("objective", "objective_stderr", "state_cost", "control_cost", "rms_error", "peak_command")
LAYOUTS = ("positions", "sensor_positions")
OVER_SEEDS = ("objective_mean", "objective_std", "seeds")
PLOTTED = ("objective", "control_cost", "rms_error")
CROWDED = 0.03
"""Points share a label if they are closer than this share of a panel."""


def with_spread(rows: list[Row], keys: list[str]) -> list[Row]:
    """Give each row the mean and the standard deviation of the objective over its combination's finished seeds."""
    objectives: dict[tuple[str, ...], dict[int, float | None]] = {}
    for row in rows:
        by_seed = objectives.setdefault(_combination(row, keys), {})
        by_seed |= {row["seed_everything"]: row["objective"]} if "objective" in row else {}
    return [row | _spread(list(objectives[_combination(row, keys)].values())) for row in rows]


def _spread(objectives: list[float | None]) -> Row:
    """Summarise objectives. One that blew up is None, and leaves its combination without a mean."""
    values = np.array(objectives, dtype=float)
    is_finite = len(values) and np.isfinite(values).all()
    return {
        "objective_mean": values.mean().item() if is_finite else None,
        "objective_std": values.std(ddof=1).item() if is_finite and len(values) > 1 else None,
        "seeds": len(values),
    }


def _combination(row: Row, keys: list[str]) -> tuple[str, ...]:
    return tuple("null" if row[key] is None else str(row[key]) for key in keys)


def _learned(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row.get("parameters", {})))


def write_results(rows: list[Row], keys: list[str], folder: Path) -> None:
    """Write sweep.csv and sweep.png. `keys` are the settings that were varied."""
    text = io.StringIO()
    writer, learned = csv.writer(text), _learned(rows)
    writer.writerow([*keys, "seed", *FIGURES, *LAYOUTS, "run", "notes", *OVER_SEEDS, *learned])
    for row in rows:
        figures = _figures(row).values()
        settings = ["null" if row[key] is None else row[key] for key in (*keys, "seed_everything")]
        layouts = [row.get(key, "") for key in LAYOUTS]
        last = [*(row[key] for key in OVER_SEEDS), *(row.get("parameters", {}).get(name, "") for name in learned)]
        writer.writerow([*settings, *figures, *layouts, row["run"], " ".join(row["notes"]), *last])
    write_atomically(folder / "sweep.csv", text.getvalue())
    write_atomically(folder / "sweep.png", render(_plot(rows, keys or ["seed_everything"]), "png"))


def table(rows: list[Row], keys: list[str]) -> str:
    """Format each run's main results for the terminal and, if there are several seeds, their mean and spread."""
    headings, learned = list(map(_short, keys)), _learned(rows)
    lines = [[*headings, "seed", "objective", "control cost", "RMS error", "peak command", *learned, "positions"]]
    for row in rows:
        figures, cells = _figures(row), [*_combination(row, keys), str(row["seed_everything"])]
        cells.append(f"{figures['objective']:.6g} ± {figures['objective_stderr']:.2g}")
        cells += [f"{figures[name]:.4g}" for name in ("control_cost", "rms_error", "peak_command")]
        cells += [_number(row.get("parameters", {}).get(name), 4) for name in learned]
        lines.append([*cells, format_layout(row["positions"]) if "positions" in row else "failed"])
    if len({row["seed_everything"] for row in rows}) == 1:
        return _aligned(lines)
    over_seeds = [[*headings, "seeds", "mean objective", "standard deviation"]]
    for cells_of_keys, row in {_combination(row, keys): row for row in rows}.items():
        mean, spread = _number(row["objective_mean"], 6), _number(row["objective_std"], 2)
        over_seeds.append([*cells_of_keys, str(row["seeds"]), mean, spread])
    return f"{_aligned(lines)}\n\n{_aligned(over_seeds)}"


def _number(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _figures(row: Row) -> dict[str, float]:
    """Return a run's figures, with NaN for those that it lacks. The RMS error is pooled over the targets."""
    figures = {name: np.array(row.get(name), dtype=float) for name in FIGURES}
    figures["rms_error"] = np.sqrt(np.mean(figures["rms_error"] ** 2, keepdims=True))
    return {name: value.item() for name, value in figures.items()}


def _short(key: str) -> str:
    return ".".join(key.split(".")[-2:])


def _plot(rows: list[Row], keys: list[str]) -> Figure:
    """Plot the objective against the first key, and the error against the effort. Lines join the means over seeds."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    by_key, trade_off = figure.subplots(1, 2)
    values = list({str(row[keys[0]]): row[keys[0]] for row in rows}.values())
    is_numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    places = {str(value): value if is_numeric else number for number, value in enumerate(values)}
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(", ".join(f"{_short(key)} = {row[key]}" for key in keys[1:]), []).append(row)
    for (label, group), colour in zip(groups.items(), itertools.cycle(COLOURS)):
        x = np.array([places[str(row[keys[0]])] for row in group])
        figures = np.array([[_figures(row)[name] for name in PLOTTED] for row in group])
        distinct = np.unique(x)
        means = np.ma.array([np.ma.masked_invalid(figures[x == place]).mean(0) for place in distinct]).filled(np.nan)
        by_key.plot(x, figures[:, 0], "o", color=colour, markersize=4)
        by_key.plot(distinct, means[:, 0], color=colour, label=" " + plain(label) if label else None)
        trade_off.plot(figures[:, 1], figures[:, 2], "o", color=colour, markersize=4)
        trade_off.plot(means[:, 1], means[:, 2], color=colour)
    for panel in (by_key, trade_off):
        panel.spines[["top", "right"]].set_visible(False)
        for axis, (low, high) in zip("xy", panel.dataLim.get_points().T, strict=True):
            if 0 < 20 * low < high:
                panel.set(**{f"{axis}scale": "log"})
    by_key.set_xticks(list(places.values()), [plain(text[:20]) for text in places])
    by_key.xaxis.set_minor_locator(NullLocator())
    by_key.set(xlabel=plain(_short(keys[0])), ylabel="objective")
    trade_off.set(xlabel="control cost", ylabel="RMS error over the targets")
    if len(groups) > 1:
        return labelled(figure)
    _name_points(trade_off, dict(zip(sorted(places, key=places.__getitem__), means[:, 1:], strict=False)))
    return figure


def _name_points(panel: Axes, points: dict[str, np.ndarray]) -> None:
    """Label the points of a panel. Successive points that nearly coincide share a label."""
    panel.autoscale_view()
    on_panel = (panel.transScale + panel.transLimits).transform
    clusters: list[tuple[np.ndarray, list[str]]] = []
    for text, point in points.items():
        if not np.isfinite(point).all():
            continue
        if not clusters or math.dist(on_panel(point), on_panel(clusters[-1][0])) > CROWDED:
            clusters.append((point, []))
        clusters[-1][1].append(plain(text[:20]))
    for point, texts in clusters:
        panel.annotate(", ".join(texts), tuple(point), xytext=(4, 4), textcoords="offset points", fontsize=8)
