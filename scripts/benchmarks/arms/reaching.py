"""Let the C controller of an exported `tendon_arm` drive PyElastica, which is built from the export's own tables."""

import csv
import json
from pathlib import Path

import numpy as np
import torch

from benchmarks.arms.twin import Route, Twin
from codesign.config.files import read_config
from codesign.exports.c_check import CompiledController

LOWEST, HIGHEST = np.array([-0.15, -0.15, -0.33]), np.array([0.15, 0.15, -0.25])
HEAVIEST, START_CURVATURE = 0.03, 0.5


def _table(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _routes(export: Path, kind: str) -> list[Route]:
    rows: dict[str, list[list[float]]] = {}
    for row in _table(export / "arm/routes.csv"):
        if row["kind"] == kind:
            rows.setdefault(row["piece"], []).append([float(row[key]) for key in ("distance", "offset", "angle")])
    return [Route(np.array(own)) for own in rows.values()]


def miss(export: Path, episode: int, elements: int = 30) -> float:
    """Return the tip's last distance from a fresh target, in lengths of the arm."""
    model, random = read_config("tendon_arm")["model"], np.random.default_rng(episode)
    design = json.loads((export / "design.json").read_text())
    distances, radii = np.array(
        [[row["distance"], row["radius"]] for row in _table(export / "arm/sections.csv")], float
    ).T
    stated = model["problem"]["equation"]["init_args"] | {"tip_mass": random.uniform(0, HEAVIEST)}
    twin = Twin(stated, distances[-1], lambda along: np.interp(along, distances, radii), elements)
    bends, target = [*random.normal(0, START_CURVATURE, 2), 0], random.uniform(LOWEST, HIGHEST)
    twin.start(lambda along: np.outer(bends, np.ones_like(along)))
    twin.thread(tendons := _routes(export, "tendon"))
    gauges, controller = _routes(export, "gauge"), CompiledController(export, len(tendons))
    memory, told = torch.zeros(1, design["memory_size"]), torch.from_numpy(target[None])
    for sample in range(round(design["horizon"] / design["period"])):
        readings = random.normal(list(map(twin.strain_along, gauges)), model["sensors"]["noise"])
        commands, memory = controller.step(torch.from_numpy(readings[None]), sample * design["period"], memory, told)
        twin.tensions = commands[0].double().numpy()
        twin.advance(design["period"])
    return float(np.linalg.norm(twin.tip - target) / distances[-1])
