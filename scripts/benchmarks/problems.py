"""Seeded random linear problems, on which a design can be held to the exact optimum."""

import copy
import math
from typing import Any

import numpy as np
import torch

import codesign
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.initialization.lqg_solver import LQGSolver
from codesign.linear.lqr import solve_lqr
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.rollout import rollout

Model = dict[str, Any]

KINDS = ("rod", "stream", "unstable rod", "beam", "rod", "plate")
SENSED_KINDS = ("rod", "beam", "unstable rod", "beam", "stream")
WORTH = (2.0, 1e5)
"""The cost without control over the optimal cost."""


def generate(seed: int) -> Model:
    """The `model` section of a config that states a problem and its actuators, and nothing about training."""
    random = np.random.default_rng([seed, 11])
    while True:
        model = _draw(KINDS[seed % len(KINDS)], random)
        if WORTH[0] <= _worth(model) <= WORTH[1]:
            return model


def generate_sensed(seed: int) -> Model:
    """Such a problem for one to three actuators, one to three noisy sensors, and memory.

    A known start and distant targets need no sensors. So starts are random, and most targets are zero.
    """
    random = np.random.default_rng([seed, 12])
    while True:
        model = _draw(SENSED_KINDS[seed % len(SENSED_KINDS)], random, has_random_start=True)
        model["actuators"]["count"] = int(random.integers(1, 4))
        for target in model["problem"]["cost"]["targets"] if random.random() < 0.8 else []:
            target["value"] = 0.0
        if WORTH[0] <= _worth(model) <= WORTH[1]:
            return model | {"sensors": _sensors(model, random), "policy": {"memory": True}}


def generate_on_rig(seed: int) -> Model:
    """One of those two kinds in turn, with lagging actuators and a sample period. A third have a set point too."""
    random = np.random.default_rng([seed, 14])
    model = (generate, generate_sensed)[seed % 2](seed // 2)
    problem, dt = model["problem"], model["problem"]["dt"]
    lags = (dt * random.uniform(1, 8, model["actuators"]["count"])).tolist()
    model["actuators"]["lag"] = lags if random.random() < 0.5 else lags[0]
    model["policy"] = model.get("policy", {}) | {"period": dt * int(random.integers(2, 6))}
    target = problem["cost"]["targets"][0]
    if seed % 3 == 0 and target["value"]:
        problem["set_points"], target["value"] = {"level": f"{target['value']} * uniform(0.2, 1.8)"}, "level"
    return model


def _sensors(model: Model, random: np.random.Generator) -> dict[str, Any]:
    """Their errors are 1% to 50% of how far the field strays early on, without control."""
    task = build(ModelSettings, copy.deepcopy(model)).task(dtype=torch.float64)
    with torch.no_grad():
        early = rollout(task, task.noise.sample((0,), range(64))).states[task.steps // 5]
    spreads = dict(zip(task.fields, early.var(0).mean(1).sqrt().tolist(), strict=True))
    fields = [name for name in task.fields if random.random() < 0.6] or [task.fields[0]]
    return {
        "count": int(random.integers(1, 4)),
        "fields": fields,
        "noise": {name: spreads[name] * 10 ** random.uniform(-2, -0.3) for name in fields},
        "width": model["actuators"]["width"] * int(random.random() < 0.3),
        "delay": int(random.choice([0, 0, 0, 1, 3])),
    }


def _draw(kind: str, random: np.random.Generator, has_random_start: bool = False) -> Model:
    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(math.log(low), math.log(high))))

    length, horizon, size = (spread(0.1, 10) for _ in range(3))
    dims = 2 if kind == "plate" else 1
    points = int(random.integers(16, {"plate": 29, "beam": 41}.get(kind, 65)))
    steps = int(random.choice([40, 50] if kind == "plate" else [40, 50, 80, 100]))
    rate = spread(0.05, 1) / horizon
    diffusivity = rate * length**2
    sides = {side: str(random.choice(["dirichlet", "neumann"])) for side in ("left", "right", "all")}
    modes = [f"sin({number} * pi * x / {length})" for number in (1, 2, 3)]
    arguments: dict[str, Any] = {"diffusivity": diffusivity, "boundary": sides}
    name, targets = "ReactionAdvectionDiffusion", _targets(random, length, size, dims)
    if kind == "stream":
        arguments = {"diffusivity": 0.2 * diffusivity, "velocity": spread(0.5, 3) * length / horizon}
        arguments["boundary"] = {"left": "dirichlet", "right": "neumann"}
    elif kind == "unstable rod":
        arguments = {"diffusivity": 0.2 * diffusivity}
        arguments["reaction"] = f"{0.2 * rate * math.pi**2 + random.uniform(1, 5) / horizon} * u"
        arguments["initial"] = " + ".join(f"normal(0, {size}) * {mode}" for mode in modes[:2])
        targets = targets if random.random() < 0.5 else [{"value": 0.0}]
    elif kind == "beam":
        name, rate = "Beam", spread(0.3, 1.5) / horizon
        arguments = {"stiffness": (rate * length**2) ** 2, "kelvin_voigt": 1e-4 / rate, "viscous": 1e-3 * rate}
        arguments["initial"] = " + ".join(f"{size * random.normal() / n**2} * {m}" for n, m in enumerate(modes, 1))
        targets = [
            {"value": 0.0, "field": "deflection", "weight": (10 * rate) ** 2},
            {"value": 0.0, "field": "velocity"},
        ]
    else:
        name = "Heat"
    if has_random_start:
        arguments["initial"] = " + ".join(f"normal(0, {size / n**2}) * {mode}" for n, mode in enumerate(modes, 1))

    width = max(random.uniform(0.04, 0.12), 0.8 / (points - 1)) * length
    signal = 10 * rate * size if kind == "beam" else size
    problem = {
        "equation": {"class_path": name, "init_args": arguments},
        "grid": {"length": [length] * dims, "points": [points] * dims},
        "horizon": horizon,
        "dt": horizon / steps,
        "rho": horizon / (spread(0.003, 0.2) * signal) ** 2 / length**dims,
        "correlation_length": 0.1 * length * (dims - 1),
        "cost": {"weight": spread(30, 1e6) / horizon**2, "targets": targets},
    }
    return {
        "problem": problem,
        "actuators": {"count": int(random.integers(2, 6)), "width": width, "min_spacing": width},
    }


def _targets(random: np.random.Generator, length: float, size: float, dims: int) -> list[dict[str, Any]]:
    count = int(random.integers(2, 5))
    while True:
        corners = random.uniform(0.04, 0.86, (count, dims))
        gaps = abs(corners[:, None] - corners).max(-1) + np.eye(count)
        if gaps.min() > 0.15:
            break
    values = size * random.uniform(0.3, 1, count) * random.choice([-1, 1], count)
    regions = length * np.stack([corners, corners + 0.1], axis=-1)
    return [{"region": region.tolist(), "value": float(value)} for region, value in zip(regions, values, strict=True)]


def _worth(model: Model) -> float:
    """With the actuators on the targets as far as they go, and the others spread out."""
    settings = build(ModelSettings, copy.deepcopy(model))
    design = settings.design(seed=0)
    solver, placement = LQGSolver(ClosedLoop(settings.task(), design)), design.placement
    wished = placement.from_fractions(np.linspace(0.15, 0.85, len(design.layout))[:, None] + 0 * design.layout)
    for number, target in enumerate(settings.problem.cost.targets[: len(wished)]):
        if target.region:
            wished[number] = np.mean(target.region, axis=-1)
    layout = placement.arrange(wished, np.random.default_rng(0), list(range(len(wished))))
    nothing = torch.zeros(1, 1, solver.task.noise.size, dtype=torch.float64)
    return solve_lqr(solver.model, nothing, torch.ones(1, 1, 1)).objective.item() / solver.objectives([layout])[0]


class Hidden(codesign.Plant):
    """A generated problem behind `reset` and `step`."""

    def __init__(self, problem: dict[str, Any], driven: str | None = None) -> None:
        settings = build(ModelSettings, {"problem": problem, "actuators": {"count": 1, "field": driven}})
        stated = settings.problem
        self.fields, self.boundary, self.dt = stated.equation.fields, stated.equation.boundary, stated.dt
        self.task = settings.task(dtype=torch.float64)
        self.simulator: Any = self.task.simulator
        self.generator = torch.Generator().manual_seed(0)

    def reset(self, batch: int) -> np.ndarray:
        draws = torch.randn(batch, 16, generator=self.generator, dtype=torch.float64)
        return self.task.stepping.physical(self.simulator.reset(draws)).numpy()

    def step(self, state: np.ndarray, forcing: np.ndarray, t: float) -> np.ndarray:
        relative = self.task.stepping.relative(torch.from_numpy(state))
        stepped = self.simulator.step(relative, torch.from_numpy(forcing).flatten(1), round(t / self.dt))
        return self.task.stepping.physical(stepped).numpy()
