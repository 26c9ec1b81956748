"""Let the same arm go in our simulator and in PyElastica, and compare the paths of the tips."""

from typing import Any

import numpy as np
import torch

from benchmarks.arms.rods import Post
from benchmarks.arms.twin import Twin
from codesign import Cost, Grid, Problem, Target
from codesign.control.task import Task
from codesign.rollouts.rollout import rollout
from codesign.spde import CosseratArm

LENGTH, RADIUS = 0.4, 0.012
ARM: dict[str, Any] = {
    "youngs_modulus": 4e6,
    "density": 1100,
    "viscous": 0.2,
    "kelvin_voigt": 0.002,
    "gravity": [0, 0, -9.81],
}
POST = {"centre": [0.0, 0.25, -0.12], "axis": [1, 0, 0], "radius": 0.03, "stiffness": 1e6}
SWINGS: dict[str, dict[str, Any]] = {
    "twisting": {"direction": [0, 1, 0], "tip_mass": 0.03, "initial": [0, 5, 3]},
    "striking a cylinder": {"direction": [0, 1, 0], "initial": [2, 1, 0], "obstacles": {"post": POST}},
}
"""The first leaves a level arm curled sideways, so that its weight twists it."""


def swing(name: str, horizon: float, points: int, dt: float, elements: int) -> dict[str, float]:
    """Return the largest distance between the tips and the tip's whole path, in lengths; and what the swing tried."""
    stated, outputs = ARM | SWINGS[name], ["twist", *["contact_force"] * ("obstacles" in SWINGS[name])]
    arm = CosseratArm(radius=RADIUS, outputs=outputs, **stated)
    task = Task(Problem(arm, Cost([Target()]), Grid(LENGTH, points), horizon, dt, noise=0))
    with torch.no_grad():
        states = rollout(task, task.noise.sample((0,), range(1))).states[:, 0].numpy()
    twin = Twin(stated, LENGTH, lambda along: RADIUS + 0 * along, elements)
    posts = [
        Post(own["centre"], own["axis"], own["radius"], own["stiffness"] * twin.spacing, damping=4.0)
        for own in stated.get("obstacles", {}).values()
    ]
    twin.start(lambda along: np.outer(stated["initial"], np.ones_like(along)), posts)
    misses = []
    for tip in states[1:, :3, -1]:
        twin.advance(dt)
        misses.append(np.linalg.norm(twin.tip - tip))
    found = {name: abs(states[:, arm.fields.index(name)]).max().item() for name in outputs}
    path = np.linalg.norm(np.diff(states[:, :3, -1], axis=0), axis=1).sum()
    return {"miss": max(misses).item() / LENGTH, "path": path.item() / LENGTH} | found
