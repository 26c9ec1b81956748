"""Describe how often, where and by how much rollouts break the limits that a one-sided running cost states."""

import re
from typing import Any

from codesign.control.units import Units, with_unit
from codesign.rollouts.excesses import Excess
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import Performance
from codesign.runs.record import format_layout

SHARES = ("share_of_rollouts", "share_of_time")


def violations(loop: ClosedLoop, measured: Performance) -> list[dict[str, Any]]:
    """Describe the violations of each limit of the running cost."""
    return [_described(loop, excess) for excess in measured.excesses]


def _described(loop: ClosedLoop, excess: Excess) -> dict[str, Any]:
    limit, by_step, count = excess
    worst = by_step.amax(0)
    record: dict[str, Any] = {
        "limit": limit.text,
        "share_of_rollouts": (worst > 0).double().mean().item(),
        "share_of_time": (by_step > 0).double().mean().item(),
        "largest_excess": worst.max().item(),
    }
    if not count.any():
        return record
    step, node = divmod(int(count.argmax()), count.shape[1])
    points = loop.task.domain.points[count.any(0).numpy()]
    return record | {
        "mean_excess": worst[worst > 0].mean().item(),
        "most_often_at": loop.task.domain.points[node].tolist(),
        "most_often_when": (step + 1) * loop.task.dt,
        "region": [points.min(0).tolist(), points.max(0).tolist()],
    }


def violation_rows(records: list[dict[str, Any]], units: Units) -> dict[str, str]:
    """Format those records as labelled text."""
    table = {}
    for number, record in enumerate(records, start=1):
        label = f"limit {number}" if records[1:] else "limit"
        if not record["share_of_rollouts"]:
            table[label] = f"{record['limit']} is never violated"
            continue
        often = "{:.3g}% of the rollouts and {:.3g}% of the time".format(*(100 * record[key] for key in SHARES))
        low, high = (format_layout([corner], unit=units["x"]) for corner in record["region"])
        place = format_layout([record["most_often_at"]], unit=units["x"])
        usual = f"most often at {place} and {units.time(record['most_often_when'], 4)}"
        unit = _unit_of_excess(record["limit"], units)
        mean, most = (with_unit(f"{record[key]:.4g}", unit) for key in ("mean_excess", "largest_excess"))
        table[label] = f"{record['limit']} is violated in {often}"
        table[f"  where, {label}"] = f"from {low} to {high}, {usual}"
        table[f"  excess, {label}"] = f"{mean} in such a rollout, {most} at most"
    return table


def _unit_of_excess(limit: str, units: Units) -> str:
    """Return the unit of a limit that only adds and compares quantities of one unit. Any other's is not known."""
    if re.search(r"[*/^]", limit):
        return ""
    names = set(re.findall(r"(?<![\w.])[A-Za-z_]\w*", limit)) - {"max", "min", "abs"}
    return units.of_error(names)
