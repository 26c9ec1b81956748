"""Read back what a run's logger has recorded. Checkpoints hold no history of the learned parameters."""

import csv
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

Point = tuple[int, float]
"""An update, and the value at it."""


def logged_curves(folder: Path, names: list[str], last_update: int) -> dict[str, list[Point]]:
    """Return the curve of each name that TensorBoard's or the CSV logger has left in a run folder.

    A run that was resumed from an earlier checkpoint repeats updates, and then its later values count.
    """
    curves: dict[str, list[Point]] = {}
    for name, update, value in (*_from_tensorboard(folder, names), *_from_table(folder / "metrics.csv", names)):
        curve = curves.setdefault(name, [])
        while curve and curve[-1][0] >= update:
            curve.pop()
        curve.append((update, value))
    return {name: [point for point in curve if point[0] < last_update] for name, curve in curves.items()}


def _from_tensorboard(folder: Path, names: list[str]) -> Iterator[tuple[str, int, float]]:
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    for path in sorted(folder.glob("events.out.tfevents.*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            yield from ((own.tag, event.step, own.simple_value) for own in event.summary.value if own.tag in names)


def _from_table(path: Path, names: list[str]) -> Iterator[tuple[str, int, float]]:
    with suppress(OSError, ValueError, KeyError, TypeError, csv.Error), path.open(newline="") as table:
        for row in csv.DictReader(table):  # a table that a kill has cut short counts as far as it goes
            yield from ((name, int(row["step"]), float(row[name])) for name in names if row.get(name))
