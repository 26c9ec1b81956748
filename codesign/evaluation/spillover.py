"""Check the design of a reduced model on modes that the reduction left out.

Actuators excite those and sensors read them, so a controller that knows nothing of them can make them unstable: Balas
(1978), "Feedback control of flexible systems".
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from codesign.control.units import Units, listed_with
from codesign.errors import InputError
from codesign.evaluation.fuller_plant import on_a_fuller_plant
from codesign.evaluation.linearised_loop import linearised_loop
from codesign.evaluation.paired import relative_change
from codesign.evaluation.stability.operating_points import GROWING
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.workload import comfortable_chunk
from codesign.runs.record import format_share
from codesign.waiting import waiting_for

ROLLOUTS, LISTED = 256, 10
LARGE_ERROR = 0.02


@torch.no_grad()
def modes_record(loop: ClosedLoop, key: tuple[int, ...], rollouts: int) -> dict[str, Any]:
    """Describe a model's modes. If some are left out, add what further ones change, and whether the loop is stable."""
    reduction = loop.task.problem.reduction
    assert reduction is not None
    order, kept = reduction.shape
    name = "frequencies" if order == 2 else "decay_rates"
    record = {"unknowns": reduction.unknowns, "kept": kept, name: reduction.spectrum.tolist()}
    if reduction.is_whole:
        return record
    with waiting_for("checking the modes that were left out"):
        fuller = on_a_fuller_plant(loop)
        assert fuller is not None
        costs = _paired_costs(loop, fuller, key, min(rollouts, ROLLOUTS))
        error, chance = relative_change(loop.task.problem.cost.objective, *costs)
        growth = _growth(fuller, key[0])
    checked = {"checked": fuller.task.stepping.shape[1], "error": error, "error_stderr": chance}
    return record | checked | {"growth": growth, "is_stable": growth < GROWING}


def spills_over(loop: ClosedLoop, seed: int) -> bool:
    """Tell whether the loop of a reduced model is unstable with further modes."""
    fuller = on_a_fuller_plant(loop) if loop.task.problem.reduction else None
    return fuller is not None and not _growth(fuller, seed) < GROWING


def _paired_costs(loop: ClosedLoop, fuller: ClosedLoop, key: tuple[int, ...], rollouts: int) -> list[Tensor]:
    """Run both models on one noise, of which the reduced one meets the share of its own modes."""
    noise = fuller.sample(key, range(max(2, min(rollouts, comfortable_chunk(fuller.task.problem)))))
    own = replace(noise, forcing=noise.forcing[..., : loop.task.noise.size].contiguous())
    return [each.run(sample).terms().costs for each, sample in ((loop, own), (fuller, noise))]


def _growth(loop: ClosedLoop, seed: int) -> float:
    """Return the factor by which the fastest-growing motion of the linearised loop grows in one horizon."""
    try:
        radius = linearised_loop(loop, seed).poles().abs().max()
    except InputError:  # rollouts run away
        return math.inf
    return (radius ** (loop.task.steps / loop.design.period)).item()


def spillover_warnings(record: dict[str, Any] | None) -> Iterator[str]:
    if not record or "checked" not in record:
        return
    advice = f"Raise the equation's modes above {record['kept']}"
    if not record["is_stable"]:
        yield (
            f"the loop is unstable with {record['checked']} modes, of which the design knows {record['kept']}. "
            f"{advice}, or make the controller gentler by a lower cost.weight or more sensors.noise."
        )
    elif abs(record["error"]) - 2 * record["error_stderr"] > LARGE_ERROR:
        yield f"modes that the reduction left out change the objective by {record['error']:+.0%}. {advice}."


def modes_rows(record: dict[str, Any] | None, units: Units) -> dict[str, str]:
    """Format the record as labelled text."""
    if not record:
        return {}
    name = "frequencies" if "frequencies" in record else "decay_rates"
    table = {"modes": f"{record['kept']}, of {record['unknowns']:,} unknowns"}
    if "checked" in record:
        error = format_share(record["error"], record["error_stderr"]) if math.isfinite(record["error"]) else "a blow-up"
        verdict = "stable" if record["is_stable"] else "UNSTABLE"
        table["modes"] += f"; with {record['checked']}, the loop is {verdict} and the objective changes by {error}"
    unit = units.frequency if name == "frequencies" else units["t"] and f"1/{units['t']}"
    return table | {name.replace("_", " "): listed_with(record[name][:LISTED], unit, 6)}
