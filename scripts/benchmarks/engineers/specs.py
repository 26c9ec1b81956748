"""Specs for a generated problem, and their judgement in the independent simulator.

They are known to be feasible because a witness meets them there: PID loops on evenly spread hardware.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.engineers.conditions import drawn
from benchmarks.engineers.configs import Config, config
from benchmarks.engineers.description import Beam, Layout, Problem
from benchmarks.engineers.generator import Draw, generate, short
from benchmarks.engineers.pid import WIRINGS, Wiring, even_layout
from benchmarks.engineers.rig import SUBSTEPS, Controller, Rig
from benchmarks.engineers.tuning import Search
from benchmarks.engineers.wrong_plants import Bench, WrongPlant

SHARE, RUNS = 0.95, 1000
WITNESS_RUNS, TUNING_RUNS, GENERATIONS = 300, 8, 20
SLACK, SLACK_OF_ENERGY = 1.05, 1.03
"""The factors by which a limit exceeds what the witness reaches in 98 runs of 100."""
OBSTACLES = ("power", "lag", "field noise", "actuator count", "other specs")


@dataclass(frozen=True)
class Limit:
    kind: str
    """One of band, settling_time, rms, spread, overshoot and energy."""
    first_step: int
    """The first step whose outcome counts, from 1."""
    most: float = 0.0


class Runs(NamedTuple):
    errors: np.ndarray
    """(steps, runs, points)."""
    commands: np.ndarray
    shares: np.ndarray
    period: float

    def figures(self, limit: Limit) -> np.ndarray:
        errors = np.nan_to_num(self.errors[limit.first_step - 1 :], nan=np.inf)
        match limit.kind:
            case "rms":
                return np.sqrt((errors**2 @ self.shares).mean(0))
            case "spread":
                return np.ptp(errors, axis=2).max(0)
            case "overshoot":
                return errors.max((0, 2))
            case "energy":
                return abs(self.commands).sum((0, 2)) * self.period
        return abs(errors).max((0, 2))


def simulated(problem: Problem, layout: Layout, controller: Controller, runs: int, seed: int) -> Runs:
    rig = Rig(problem, layout)
    with np.errstate(all="ignore"):
        samples = rig.horizon(controller, drawn(problem, runs, SUBSTEPS, np.random.default_rng(seed)))
        errors, commands = zip(*((own.errors.astype(np.float32), own.commands) for own in samples), strict=True)
    return Runs(np.concatenate(errors), np.array(commands), rig.plant.shares, rig.period)


def witness(problem: Problem) -> Runs:
    layout, conditions = even_layout(problem), drawn(problem, TUNING_RUNS, 1, np.random.default_rng(1))
    bench = Bench([WrongPlant(problem, np.ones(problem.hardware.actuators), conditions)], layout)
    searches = [Search(name, layout, Wiring(problem, layout, name), bench) for name in WIRINGS]
    for search in searches * GENERATIONS:
        search.evolve()
    best = min(searches, key=lambda search: search.error)
    return simulated(problem, layout, best.wiring.controller(best.best[None]), WITNESS_RUNS, seed=2)


def feasible(seed: int) -> tuple[Problem, list[Limit]]:
    """Draw one or two limits, just above what the witness reaches."""
    problem, draw = generate(seed), Draw(seed + 1_000_000)
    runs, lands = witness(problem), problem.load is not None and problem.load.course in ("step", "pulse")
    kind = draw.among(["band", "rms", *["settling_time"] * 2 * lands])
    first_step = round(problem.steps * (0.8 if kind == "settling_time" else 0.45))
    limits = [Limit(kind, first_step)]
    others = ["energy", None] if isinstance(problem.body, Beam) else ["energy", "spread", "overshoot", None]
    if other := draw.among(others):
        limits.append(Limit(other, 1 if other == "energy" else first_step))
    limits = [replace(own, most=_above(runs, own)) for own in limits]
    return problem, [own for own in limits if own.most > 0]


def _above(runs: Runs, limit: Limit) -> float:
    slack = SLACK_OF_ENERGY if limit.kind == "energy" else SLACK
    return short(slack * float(np.quantile(runs.figures(limit), 0.98)), 4)


def infeasible(seed: int) -> tuple[Problem, list[Limit], str]:
    """Take a heater or a noisy beam, and make a limit that it could meet impossible. Also return how."""
    obstacle = OBSTACLES[seed % len(OBSTACLES)]
    problem = generate(9 * seed + (6 if obstacle == "field noise" else 1))
    runs, hardware, band = witness(problem), problem.hardware, Limit("band", round(0.45 * problem.steps))
    band = replace(band, most=_above(runs, band))
    if obstacle == "power":  # all heaters together then give less than the part loses
        return replace(problem, hardware=replace(hardware, limits=(0.0, 0.25 * hardware.limits[1]))), [band], obstacle
    if obstacle == "lag":  # the load comes at a random time, and has done its harm before any reading tells of it
        slow = replace(hardware, delay_steps=problem.steps // 3)
        return replace(problem, hardware=slow), [replace(band, most=short(0.4 * band.most))], obstacle
    if obstacle == "field noise":  # one step of noise, which nothing can foresee, moves the field further
        step = np.diff(runs.errors[:2], axis=0).std(1).max()
        return problem, [replace(band, most=short(0.1 * float(step)))], obstacle
    if obstacle == "actuator count":  # heat cannot flow from one heater to the ends without a gradient
        single = replace(hardware, actuators=1, limits=(0.0, hardware.actuators * hardware.limits[1]))
        return replace(problem, hardware=single), [replace(band, most=short(0.5 * band.most))], obstacle
    energy = Limit("energy", 1)  # which is less than the part loses
    return problem, [band, replace(energy, most=short(0.5 * _above(runs, energy)))], obstacle


def config_with_specs(problem: Problem, limits: list[Limit]) -> Config:
    """Return the problem's config with those specs, and without any cost."""
    stated = config(problem)
    (target,) = stated["model"]["problem"].pop("cost")["targets"]
    error = "deflection" if isinstance(problem.body, Beam) else f"u - {target['value']}"
    region = {"region": target["region"]} if "region" in target else {}
    stated["model"]["specs"] = {limit.kind: _spec(problem, limit, error, region) for limit in limits}
    return {"model": stated["model"]}


def _spec(problem: Problem, limit: Limit, error: str, region: dict[str, Any]) -> dict[str, Any]:
    start = short(limit.first_step * problem.dt, 8)
    if limit.kind == "energy":
        return {"energy": limit.most}
    if limit.kind == "band":
        return {"value": f"abs({error})", "at_most": limit.most, "during": [start, None]} | region
    if limit.kind != "settling_time":
        return {"value": error, limit.kind: limit.most, "during": [start, None]} | region
    assert problem.load is not None
    landing = problem.load.landing[0]
    timing = {"during": [landing, None], "settling_time": short(start - landing, 8)}
    return {"value": f"abs({error})", "at_most": limit.most} | timing | region


def shares_met(problem: Problem, limits: list[Limit], layout: Layout, controller: Controller) -> dict[str, float]:
    runs = simulated(problem, layout, controller, RUNS, seed=3)
    return {limit.kind: float((runs.figures(limit) <= limit.most).mean()) for limit in limits}
