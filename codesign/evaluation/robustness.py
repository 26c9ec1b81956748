"""Measure what a design loses when its hardware misbehaves or its loads differ, and past its horizon."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.control.objectives import MEAN, Objective, Risk
from codesign.control.task import Task
from codesign.errors import InputError
from codesign.evaluation.long_run import HORIZONS, LongRun, long_run
from codesign.evaluation.paired import enough_for, relative_change
from codesign.rollouts.agent import Agent
from codesign.rollouts.estimates import value_of
from codesign.rollouts.growth import RUNAWAY
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import run_agent
from codesign.rollouts.streams import Stream
from codesign.rollouts.varied_signals import delayed, rest_of, scaled
from codesign.rollouts.workload import comfortable_chunk
from codesign.spde.noise import NoiseSample

GAIN_ERRORS, EXTRA_PERIODS = (-0.3, 0.3), (1, 3)
LOAD_ERROR, LOAD_DELAY = 0.3, 0.1
"""The share by which a load is off, and the share of the horizon by which it comes late."""
FEWEST_ROLLOUTS, MOST_ROLLOUTS = 8, 256


class Fault(NamedTuple):
    """One way in which the hardware or a load differs from what the controller was trained on."""

    agent: Agent
    gains: Tensor
    """The (commands,) factors on what acts."""
    change: Callable[[NoiseSample], NoiseSample] = lambda noise: noise


@torch.no_grad()
def robustness(loop: ClosedLoop, seed: int, rollouts: int) -> dict[str, Any]:
    """Try each fault on the same noise, and the long run. Together they simulate about as much as `rollouts`."""
    faults, objective = _faults(loop), loop.task.problem.cost.objective
    count = min(max(rollouts // len(faults), enough_for(objective, FEWEST_ROLLOUTS)), MOST_ROLLOUTS, rollouts)
    noise = loop.sample((seed, Stream.ROBUSTNESS, 0), range(min(count, max(2, comfortable_chunk(loop.task.problem)))))
    costs = {name: _costs(loop, fault, noise) for name, fault in faults.items()}
    sound = costs.pop("none")
    cases = [{"case": name} | _beside(objective, own, sound) for name, own in costs.items()]
    record: dict[str, Any] = {"rollouts": sound.shape[1], "cases": cases}
    try:
        long = long_run(loop, seed, count)
    except InputError as error:
        return record | {"long_run": {"note": f"not run, since the problem does not go on: {error}"}}
    return record | {"long_run": _long_run_record(objective, long)}


def _long_run_record(objective: Risk, long: LongRun) -> dict[str, Any]:
    """Compare the objective's mean over the horizons with that of the first."""
    if objective == MEAN:  # the two means commute, which keeps the standard error in closed form
        record = _beside(objective, long.costs.mean(0), long.costs[0])
    else:
        first = long.costs[:1].expand_as(long.costs)
        record = _beside(_MeanOverHorizons(objective), *(own.permute(1, 2, 0) for own in (long.costs, first)))
    return record | {
        "objective_by_horizon": [value_of(objective, costs) for costs in long.costs],
        "steady_error": long.steady_errors,
        "rollouts": long.costs.shape[2],
        "unbounded": long.unbounded,
    }


class _MeanOverHorizons(Objective):
    """Takes (rollouts, horizons) costs. Averaging each rollout's costs first would thin their tail."""

    def __init__(self, objective: Risk) -> None:
        self.objective = objective

    def value(self, state_cost: Tensor, control_cost: Tensor) -> Tensor:
        return torch.stack(list(map(self.objective.value, state_cost.T, control_cost.T))).mean()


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
    for name in loop.task.problem.loads:
        faults |= {case: Fault(agent, ones, change) for case, change in _changes_of_load(loop.task, name).items()}
    return faults


def _changes_of_load(task: Task, name: str) -> dict[str, Callable[[NoiseSample], NoiseSample]]:
    """List the ways to remove, scale and delay a load, but for those that would change nothing."""
    samples, rest = task.signals.samples[..., task.signals.names.index(name)], rest_of(task, name)
    changes: dict[str, Any] = {}
    if not torch.allclose(samples, samples.new_tensor(rest), rtol=1e-9, atol=0):
        factors = {f"held at {rest:.4g}" if rest else "absent": 0.0}
        factors |= {f"{LOAD_ERROR:.0%} weaker": 1 - LOAD_ERROR, f"{LOAD_ERROR:.0%} stronger": 1 + LOAD_ERROR}
        changes = {f"{name} {case}": partial(scaled, task, name=name, factor=own) for case, own in factors.items()}
    if (samples != samples[0]).any():
        steps = max(1, round(LOAD_DELAY * task.steps))
        changes[f"{name} late by {steps * task.dt:.3g}"] = partial(delayed, task, name=name, steps=steps)
    return changes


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


def _costs(loop: ClosedLoop, fault: Fault, noise: NoiseSample) -> Tensor:
    drawn = noise.gains[0] if noise.gains.shape[2] else 1
    gains = (drawn * fault.gains).expand(*noise.forcing.shape[:2], -1)
    try:
        return run_agent(loop.task, replace(fault.change(noise), gains=gains), fault.agent).terms().costs.cpu()
    except InputError:  # a plant may refuse the states to which a fault leads
        return torch.full([2, len(noise.draws)], math.inf, dtype=torch.float64)


def _beside(objective: Risk, costs: Tensor, sound: Tensor) -> dict[str, Any]:
    """Compare the (2, rollouts, ...) costs of rollouts with those that met the same noise without the fault."""
    totals, usual = costs.sum(0).reshape(costs.shape[1], -1).mean(1), sound.sum(0).nanmean().abs()
    blown_up = int((~(totals.abs() <= RUNAWAY * (usual or math.inf))).sum())
    change, error = relative_change(objective, sound, costs)
    return {
        "objective": value_of(objective, costs),
        "change": math.inf if blown_up else change,
        "change_stderr": error,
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
