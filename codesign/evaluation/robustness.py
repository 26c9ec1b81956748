"""Measure what a design loses when its hardware misbehaves, and when it runs past its horizon."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.evaluation.long_run import HORIZONS, long_run
from codesign.rollouts.agent import Agent
from codesign.rollouts.growth import RUNAWAY
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import run_agent
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.spde.noise import NoiseSample

GAIN_ERRORS, EXTRA_PERIODS = (-0.3, 0.3), (1, 3)
FEWEST_ROLLOUTS, MOST_ROLLOUTS = 8, 256


class Fault(NamedTuple):
    """One way in which hardware differs from what the controller was trained on."""

    agent: Agent
    gains: Tensor
    """The (commands,) factors on what acts."""


@torch.no_grad()
def robustness(loop: ClosedLoop, seed: int, rollouts: int) -> dict[str, Any]:
    """Try each fault on the same noise, and the long run. Together they simulate about as much as `rollouts`."""
    faults = _faults(loop)
    count = min(max(rollouts // len(faults), FEWEST_ROLLOUTS), MOST_ROLLOUTS, rollouts)
    noise = loop.sample((seed, Stream.ROBUSTNESS, 0), range(min(count, max(2, comfortable_chunk(loop.task.problem)))))
    sound, *others = (_objectives(loop, fault, noise) for fault in faults.values())
    cases = [{"case": name} | _beside(own, sound) for name, own in zip(list(faults)[1:], others, strict=True)]
    record: dict[str, Any] = {"rollouts": len(sound), "cases": cases}
    try:
        long = long_run(loop, seed, count)
    except InputError as error:
        return record | {"long_run": {"note": f"not run, since the problem does not go on: {error}"}}
    return record | {
        "long_run": _beside(long.objectives.mean(0), long.objectives[0])
        | {"objective_by_horizon": long.objectives.mean(1).tolist(), "steady_error": long.steady_errors}
        | {"rollouts": long.objectives.shape[1], "unbounded": long.unbounded}
    }


def _faults(loop: ClosedLoop) -> dict[str, Fault]:
    """List the faults by name, after the hardware as it is."""
    agent, design = loop.agent(), loop.design
    ones = torch.ones_like(loop.ratings.low)
    faults = {"none": Fault(agent, ones)}
    for error in GAIN_ERRORS:
        faults[f"gain {abs(error):.0%} {'lower' if error < 0 else 'higher'}"] = Fault(agent, ones + error)
    for periods in EXTRA_PERIODS:
        faults[f"{periods} period{'s' * (periods > 1)} late"] = Fault(_delayed(agent, periods * design.period), ones)
    for number in range(design.actuators.count):
        gains = ones.clone()
        gains.view(design.actuators.count, -1)[number] = 0
        faults[f"actuator {number + 1} dead"] = Fault(agent, gains)
    for number in range(design.sensed.count):
        faults[f"sensor {number + 1} dead"] = Fault(_without_sensor(agent, number), ones)
    return faults


def _delayed(agent: Agent, steps: int) -> Agent:
    """Let the commands reach the actuators so many steps later."""
    actuation = agent.actuation
    queue = actuation.basis.gram.new_zeros(1, steps, len(actuation.basis.gram))
    late = replace(actuation, first_states=[queue, *actuation.first_states], stages=[_wait, *actuation.stages])
    return agent._replace(actuation=late)


def _wait(commands: Tensor, queue: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    return queue[:, 0], torch.cat([queue[:, 1:], commands[:, None]], dim=1)


def _without_sensor(agent: Agent, number: int) -> Agent:
    """Let a sensor read the level from which states are measured, whatever the field does."""
    assert agent.measurement.probes is not None
    probes = agent.measurement.probes.clone()
    probes[:, number] = 0
    return agent._replace(measurement=replace(agent.measurement, probes=probes))


def _objectives(loop: ClosedLoop, fault: Fault, noise: NoiseSample) -> Tensor:
    drawn = noise.gains[0] if noise.gains.shape[2] else 1
    gains = (drawn * fault.gains).expand(*noise.forcing.shape[:2], -1)
    try:
        return run_agent(loop.task, replace(noise, gains=gains), fault.agent).terms().objective.double().sum(0).cpu()
    except InputError:  # a plant may refuse the states to which a fault leads
        return torch.full([len(noise.draws)], math.inf, dtype=torch.float64)


def _beside(objectives: Tensor, sound: Tensor) -> dict[str, Any]:
    """Compare rollouts with those that met the same noise without the fault."""
    usual = sound.nanmean().abs()
    blown_up = int((~(objectives.abs() <= RUNAWAY * (usual or math.inf))).sum())
    changes = (objectives - sound) / usual
    return {
        "objective": objectives.mean().item(),
        "change": math.inf if blown_up else changes.mean().item(),
        "change_stderr": changes.std().item() / math.sqrt(len(changes)),
        "blown_up": blown_up,
    }


def format_change(case: dict[str, Any]) -> str:
    """Word a case's change of the objective, as a percentage or, if that is large, as a factor."""
    if case["blown_up"]:
        return "blows up"
    if not math.isfinite(case["change"]):
        return f"{case['objective']:.4g}"
    return f"{case['change']:+.1%}" if case["change"] < 1 else f"{1 + case['change']:,.3g} times"


def robustness_rows(record: dict[str, Any]) -> dict[str, str]:
    """Format the record as labelled text."""
    table = {"robustness": f"the objective's change, on {record['rollouts']} rollouts"}
    table |= {f"  {case['case']}": format_change(case) for case in record["cases"]}
    long, label = record["long_run"], f"  {HORIZONS} times the horizon"
    if "note" in long:
        return table | {label: long["note"]}
    if long["unbounded"]:
        return table | {label: f"{long['unbounded']} of {long['rollouts']} rollouts run away"}
    errors = ", ".join(f"{error:.3g}" for error in long["steady_error"])
    return table | {label: f"{format_change(long)} per horizon", "    steady error per target": errors}
