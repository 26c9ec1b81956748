"""Measure how often, where and by how much rollouts break the limits that a one-sided running cost states."""

from typing import Any

import torch
from torch import Tensor

from codesign.control.running_cost import RunningCost
from codesign.profiles.syntax import Limit
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths
from codesign.rollouts.streams import chunks, comfortable_chunk
from codesign.runs.record import format_layout

SHARES = ("share_of_rollouts", "share_of_time")


def excesses(running: RunningCost, limit: Limit, paths: Paths) -> Tensor:
    """Return by how much rollouts break a limit after each step, as (steps, batch, nodes); 0 if not at all.

    A state that has blown up breaks it without bound.
    """
    amounts = []
    for step, (state, told) in enumerate(zip(paths.states[1:], paths.noise.set_points, strict=True)):
        state = paths.task.stepping.physical(state) if paths.task.stepping.reduction else state
        excess, term = (running.values(text, state, step, told).flatten(1) for text in (limit.excess, limit.term))
        amounts.append(torch.where(term != 0, excess.nan_to_num(torch.inf, torch.inf).clamp(min=0), 0))
    return torch.stack(amounts)


@torch.no_grad()
def violations(loop: ClosedLoop, key: tuple[int, ...], rollouts: int) -> list[dict[str, Any]]:
    """Describe the violations of each limit of the running cost, under the design's controller."""
    task, running = loop.task, loop.task.state_cost.running
    if running is None or not running.limits:
        return []
    found: list[list[tuple[Tensor, Tensor]]] = [[] for _ in running.limits]
    for chunk in chunks(range(rollouts), comfortable_chunk(task.problem, at_nodes=True)):
        paths = loop.run(loop.sample(key, chunk))
        for own, limit in zip(found, running.limits, strict=True):
            amounts = excesses(running, limit, paths).cpu()
            own.append((amounts.amax(2), (amounts > 0).sum(1)))
    return [_described(loop, limit, *zip(*own, strict=True)) for limit, own in zip(running.limits, found, strict=True)]


def _described(loop: ClosedLoop, limit: Limit, peaks: tuple[Tensor, ...], counts: tuple[Tensor, ...]) -> dict[str, Any]:
    """Summarise each batch's (steps, batch) largest excesses, and its (steps, nodes) counts of rollouts in excess."""
    by_step, count = torch.cat(peaks, dim=1).double(), torch.stack(counts).sum(0)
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


def violation_rows(records: list[dict[str, Any]]) -> dict[str, str]:
    """Format those records as labelled text."""
    table = {}
    for number, record in enumerate(records, start=1):
        label = f"limit {number}" if records[1:] else "limit"
        if not record["share_of_rollouts"]:
            table[label] = f"{record['limit']} is never violated"
            continue
        often = "{:.3g}% of the rollouts and {:.3g}% of the time".format(*(100 * record[key] for key in SHARES))
        low, high = (format_layout([corner]) for corner in record["region"])
        usual = f"most often at {format_layout([record['most_often_at']])} and t = {record['most_often_when']:.4g}"
        table[label] = f"{record['limit']} is violated in {often}"
        table[f"  where, {label}"] = f"from {low} to {high}, {usual}"
        table[f"  excess, {label}"] = (
            f"{record['mean_excess']:.4g} in such a rollout, {record['largest_excess']:.4g} at most"
        )
    return table
