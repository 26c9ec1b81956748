"""The jobs that the benchmarks time."""

from pathlib import Path

import numpy as np

from codesign.cli.flags import read_request
from codesign.rollouts.loop import ClosedLoop
from codesign.workflows.job import Job, prepare

AS_IN_JAX = ["--model.loss.gradient", "score_function", "--model.policy.sees_time", "false"]
AS_IN_JAX += ["--model.policy.nonlinear_memory", "false"]
LEARNED = [*AS_IN_JAX, "--model.actuators.search", "false", "--model.optimizer.hold_positions", "5"]
"""Positions are then learned in the loop, which is the most work that such an update can be."""
SENSED = [*LEARNED, "--model.sensors.search", "false", "--model.optimizer.policy_lr", "1e-4"]
"""Without the search and the linear start, a memory that is all learned can blow up at the usual rate."""
WINDY = """{class_path: ReactionAdvectionDiffusion, init_args: {
    diffusivity: 0.5 + 0.25 * sin(2 * pi * x) * sin(2 * pi * y), velocity: [5 - 10 * y, 10 * x - 5]}}"""
PAPER_ROLLOUTS = {"heat": 200, "burgers": 100, "nagumo": 100, "beam": 250}

TASKS = {name: ["--config", name, "--data.rollouts", str(count), *LEARNED] for name, count in PAPER_ROLLOUTS.items()}
TASKS["heat2d"] = ["--config", "heat2d", *LEARNED]
TASKS["windy plate"] = [*TASKS["heat2d"], "--model.problem.equation", WINDY]
TASKS["board"] = ["--config", "board", *SENSED]
TASKS["ginzburg_landau"] = ["--config", "ginzburg_landau", *SENSED]


def on_square_mesh(points: int, folder: Path) -> list[str]:
    """Flags that put a plate on triangles, with so many nodes a side."""
    import meshio
    from skfem import MeshTri

    path, line = folder / f"square{points}.vtu", np.linspace(0, 1, points)
    mesh = MeshTri.init_tensor(line, line)
    meshio.write_points_cells(path, np.pad(mesh.p.T, [(0, 0), (0, 1)]), {"triangle": mesh.t.T})
    return ["--model.problem.mesh.file", str(path)]


def closed_loop(arguments: list[str]) -> tuple[Job, ClosedLoop]:
    job = prepare(read_request(arguments), "fit")
    assert job.piloted is not None
    return job, job.piloted
