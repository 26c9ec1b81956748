"""Compare a design with tuned PID loops, on evenly spread hardware and on its own."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from codesign.control.design import Design
from codesign.control.sensors import Sensors
from codesign.control.specs.prices import Prices
from codesign.evaluation.specs.verdict import allowances_in, verdicts_of_another
from codesign.evaluation.usual_design.layouts import even_layout, with_collocated
from codesign.evaluation.usual_design.tuning import Tuning, retuned, tuned
from codesign.evaluation.usual_design.wiring import Hardware, Wiring
from codesign.rollouts.differentiability import possible_gradients
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import Performance, measure, saving
from codesign.rollouts.paths import Paths, run_agent
from codesign.rollouts.standing import AIM, measured_standing
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.waiting import waiting_for

Record = dict[str, Any]

TUNING_ROLLOUTS = 48
PRICES_OF_SPECS = (30.0, 3.0, 0.3, 0.03)
"""What the tuning pays for a spec, in multiples of the design's objective. At first it spares no effort."""


def usual_design_record(
    loop: ClosedLoop, result: Performance, verdicts: dict[str, Record], key: tuple[int, ...], seed: int
) -> Record:
    """Return the entry `rival` of an evaluation. The design's `result` and `verdicts` are on the noise of that key."""
    design, task = loop.design, loop.task
    rollouts = range(min(TUNING_ROLLOUTS, comfortable_chunk(task.problem)))
    with torch.no_grad():
        usual = loop.run(loop.sample((seed, Stream.RIVAL, 0), rollouts))
    has_gradient = not task.problem.equation.is_black_box and "pathwise" in possible_gradients(loop)
    may_move = any(design.placement.movable)
    layouts = ({"even": even_layout(design)} if may_move else {}) | {"placed": design.layout}
    allowed = allowances_in(task, verdicts)
    record: Record = {"saves": "objective" if task.requirements.has_cost else "effort"}
    best = None
    for name, layout in layouts.items():
        options = with_collocated(design, layout) if may_move else [layout]
        if not (wirings := [wiring for own in options for wiring in _hardware(loop, own, usual).wirings()]):
            return {"note": "no command moves any reading, so there is no loop to tune."}
        with waiting_for("tuning PID loops as a rival"):
            best = _best_tuning(wirings, has_gradient, result.objective, allowed, seed, best)
        record[name] = _measured(best, key, result.rollouts, verdicts)
    figure = "objective" if task.requirements.has_cost else "control_cost"
    record["controller_saves"] = saving(getattr(result, figure), record["placed"][figure])
    return record | ({"placement_saves": saving(record["placed"][figure], record["even"][figure])} if may_move else {})


def _best_tuning(
    wirings: list[Wiring],
    has_gradient: bool,
    objective: float,
    allowed: dict[str, float],
    seed: int,
    earlier: Tuning | None,
) -> Tuning:
    """Tune for the design's own goal. With specs, that is to meet them at the least cost."""
    loop, unit = wirings[0].hardware.loop, abs(objective) if math.isfinite(objective) else 1.0
    task, ranked = loop.task, list[tuple[tuple[bool, float], Tuning]]()
    try:
        for price in PRICES_OF_SPECS:
            relief = 1.0 if task.requirements.has_cost else price / PRICES_OF_SPECS[0]
            task.prices.become(Prices(dict.fromkeys(task.specs, price * unit), relief, allowed))
            tuning = retuned(ranked[-1][1], has_gradient) if ranked else tuned(wirings, has_gradient, earlier)
            if not task.specs:
                return tuning
            own = tuning.wiring.hardware.loop
            standing = measured_standing(own, (seed, Stream.RIVAL, 1), partial(run_agent, task, agent=tuning.agent))
            ranked.append((standing.rank, tuning))
            if standing.worst > AIM:
                break
    finally:
        task.prices.become(Prices())
    return min(ranked, key=lambda each: each[0])[1]


def _hardware(loop: ClosedLoop, layout: np.ndarray, usual: Paths) -> Hardware:
    """Set up the design's hardware at a layout. Where that sees the whole state, the loops read it at each actuator."""
    design, task = loop.design, loop.task
    sensors = design.sensors
    if not sensors.exist:
        named = [target.field for target in task.problem.cost.targets]
        fields = sorted({name.partition(".")[0] for name in named if name}) if named and all(named) else None
        sensors = Sensors(on_actuators=True, fields=fields)
    plain = replace(design.policy, network=None, linear_start=False, memory=False, orthonormal=False)
    other = Design(task.problem, design.actuators, plain, sensors, seed=0)
    other.place(layout)
    other.width_logits = design.width_logits
    other.network.set_precision(task.domain.dtype)
    return Hardware(ClosedLoop(task, other.to(task.domain.device)), usual)


@torch.no_grad()
def _measured(tuning: Tuning, key: tuple[int, ...], rollouts: int, of_the_design: dict[str, Record]) -> Record:
    loop = tuning.wiring.hardware.loop
    run = partial(run_agent, loop.task, agent=tuning.agent)
    result = measure(loop, run, key, rollouts)
    record = {
        "positions": loop.design.actuator_layout.tolist(),
        "sensor_positions": loop.design.sensor_layout.tolist(),
        "wiring": tuning.wiring.name,
        **{name: getattr(result, name) for name in ("objective", "objective_stderr", "state_cost", "control_cost")},
        "rms_error": result.rms_error,
        "peak_command": max(result.peak_command),
    }
    return record | {"specs": verdicts_of_another(loop, run, key, rollouts, of_the_design)}
