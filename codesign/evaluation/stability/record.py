"""What design.json and an evaluation hold of a design's safety."""

import math
from typing import Any

from codesign.control.controller import Controller
from codesign.evaluation.stability.findings import findings_of
from codesign.evaluation.stability.rare_losses import loss_record
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import Performance
from codesign.rollouts.workload import budget_of
from codesign.waiting import waiting_for

KEYS = ("stability", "stability_note", "chatter", "losses")


def safety_record(
    loop: ClosedLoop,
    seed: int,
    measured: Performance | None = None,
    modes: dict[str, Any] | None = None,
    controller: Controller | None = None,
) -> dict[str, Any]:
    """Judge a design's stability and, given its `measured` performance, its chance of running away.

    Args:
        modes: The `modes_record` of a reduced model, whose loop may be unstable in the modes that were left out.
        controller: A reduced form of the design's controller, to judge in its place.
    """
    loop = loop.from_the_start()
    with waiting_for("checking stability"):
        found = findings_of(loop, seed, controller)
    if modes and not modes.get("is_stable", True) and not found.instability:
        return {"stability": _of_spillover(loop, modes)}
    if measured is None or found.grows or not budget_of(loop.task.problem).linearises:
        return dict(found.record)
    with waiting_for("looking for rare losses"):
        losses = loss_record(loop, seed, measured, found.free_growth)
    return found.record | ({"losses": losses} if losses else {})


def stored_safety(record: dict[str, Any]) -> dict[str, Any]:
    """Return the same entries from a design.json. One that an earlier version wrote has none."""
    return {key: record[key] for key in KEYS if key in record}


def _of_spillover(loop: ClosedLoop, modes: dict[str, Any]) -> dict[str, Any]:
    radius = modes["growth"] ** (loop.design.period / loop.task.steps)
    return {
        "is_stable": False,
        "spectral_radius": radius if math.isfinite(radius) else None,
        "gain_margin": None,
        "phase_margin": None,
        "cause": f"with {modes['checked']} modes in place of the {modes['kept']} that the design knows, one grows",
    }
