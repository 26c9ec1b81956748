"""Judge a loop as it is simulated and on a finer grid, and remember the result for a design that is judged again."""

import hashlib
import math
import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch

from codesign.control.controller import Controller
from codesign.control.task import Task
from codesign.errors import InputError
from codesign.evaluation.fuller_plant import on_a_fuller_plant, substeps_to_continuous_time
from codesign.evaluation.linearised_loop import TOO_LARGE
from codesign.evaluation.stability.chatter import chatter_of
from codesign.evaluation.stability.motion import Kind
from codesign.evaluation.stability.verdict import Verdict, unknown
from codesign.initialization.hazards import Hazard, Instability
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.workload import budget_of

WIDE_MARGIN = 1.5
"""The disk margin from which no error of a grid that resolves the problem can matter."""

SAFETY_FACTOR = 3.0
"""On Richardson's first-order estimate of the error that the finer grid leaves. Two grids cannot confirm the order."""
FURTHER = 0.5
"""The share of the way that a fast pole moves on the finer grid by which it may move again on a real plant."""


@dataclass
class Findings:
    """All that is known of one design's safety."""

    record: dict[str, Any]
    """The entries of design.json."""
    instability: Instability
    grows: bool
    free_growth: float
    """The verdict's own, if the commands are limited."""
    margin: float
    """The disk margin of one actuator, or what is left of it as the grid gets ever finer."""
    nearly_rings: bool = False
    """Whether a fast pole comes near the unit circle on the finer grid, which the margins may not show."""
    chatter: float = 0.0
    """The share of plants with offsets on which it keeps oscillating."""
    finer_stability: dict[str, Any] | None = None
    """The entry `stability` as it would be on the finer grid, if that was tried."""
    hazard: Hazard | None = None
    """What the judge made of it, once it was asked."""
    chance_of_loss: float | None = None
    """The judge's rough estimate, likewise."""


_known: "weakref.WeakKeyDictionary[Task, dict[bytes, Findings]]" = weakref.WeakKeyDictionary()


def findings_of(loop: ClosedLoop, seed: int, controller: Controller | None = None) -> Findings:
    """Judge the design's own controller, or a reduced form of it."""
    if controller is not None or loop.trained is not loop:
        return _judged(loop, seed, controller)
    design = loop.design
    digest = hashlib.sha256(repr((seed, design.actuators, design.sensors, design.period)).encode())
    for values in design.snapshot().values():
        digest.update(values.flatten().contiguous().view(torch.uint8).numpy().data)
    known, key = _known.setdefault(loop.task, {}), digest.digest()
    if key not in known:
        known[key] = _judged(loop, seed, None)
    return known[key]


@torch.no_grad()
def _judged(loop: ClosedLoop, seed: int, controller: Controller | None) -> Findings:
    if not budget_of(loop.task.problem).linearises:
        record = unknown(f"{TOO_LARGE}. `evaluate` tries faults, and runs it for ten horizons.")
        return Findings(record, Instability.NONE_FOUND, grows=False, free_growth=0.0, margin=math.inf)
    verdict = Verdict(loop, seed, controller)
    record, free_growth = verdict.record(), verdict.free_growth() if loop.design.actuators.is_limited else 0.0
    instability = Instability.AS_SIMULATED if verdict.is_stable is False else Instability.NONE_FOUND
    found = Findings(record, instability, verdict.grows, free_growth, _margin(record))
    if not instability and (finer := _on_a_finer_grid(loop, seed, controller, record["stability"] or {})):
        _add_finer_verdict(found, verdict, finer)
    if not found.instability and verdict.motion and verdict.motion.kind is not Kind.OSCILLATES:
        with suppress(InputError):  # a plant may refuse the offsets
            chatter = chatter_of(loop, seed, controller)
            found.chatter = chatter.share
            record |= {"chatter": chatter._asdict()} if chatter.oscillating else {}
    return found


def _add_finer_verdict(found: Findings, own: Verdict, finer: Verdict) -> None:
    if finer.is_stable is False:
        known = found.record["stability"] or {"spectral_radius": None, "gain_margin": None, "phase_margin": None}
        found.record = {"stability": known | {"is_stable": False, "cause": _cause(finer)}}
        found.instability = Instability.ON_A_FULLER_PLANT
        return
    if own.points and finer.points:
        before, after = own.points.fast_radius, finer.points.fast_radius
        found.nearly_rings = after + FURTHER * (after - before) > max(1, before)
    found.finer_stability = (record := finer.record())["stability"]
    if (margin := _margin(record)) < found.margin:
        factor = own.loop.task.dt / finer.loop.task.dt
        is_extrapolated = factor > 1 and math.isfinite(found.margin)
        found.margin = margin - SAFETY_FACTOR * (found.margin - margin) / (factor - 1) if is_extrapolated else margin


def _margin(record: dict[str, Any]) -> float:
    return (record["stability"] or {}).get("disk_margin") or math.inf


def _on_a_finer_grid(
    loop: ClosedLoop, seed: int, controller: Controller | None, stability: dict[str, Any]
) -> Verdict | None:
    """Judge a loop there unless its margins are wide, since it may count on its grid's errors."""
    margin = stability.get("all_at_once", stability).get("disk_margin", 0.0)  # None is an unlimited one
    is_wide = (margin is None or margin >= WIDE_MARGIN) and not loop.task.requirements.on_margins
    if is_wide or loop.task.problem.reduction or not loop.design.sensors.exist:
        return None
    with suppress(InputError):
        finer = on_a_fuller_plant(loop) or loop
        substeps = substeps_to_continuous_time(loop, finer)
        return None if finer is loop and substeps == 1 else Verdict(finer, seed, controller, substeps)
    return None


def _cause(finer: Verdict) -> str:
    task = finer.points.finest.stepped if finer.points and finer.grows else finer.loop.task
    fault = "a mode grows" if finer.grows else finer.finding
    return f"it counts on its grid's errors: with {task.domain.size:,} nodes and dt = {task.dt:.3g}, {fault}"
