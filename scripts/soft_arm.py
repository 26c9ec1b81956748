"""Hold the soft arm to PyElastica: through a large free swing, and under a trained controller."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from benchmarks.pyelastica_arm import PyElasticaArm

import codesign
from codesign.config.files import merge, read_config
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.control.task import Task
from codesign.profiles.expressions import evaluate
from codesign.rollouts.rollout import rollout
from codesign.runs.checkpoint import read_run

ELEMENTS = 24
EVENLY = {"learn_positions": False, "positions": [0.4 / 6, 0.2, 2 / 6]}
"""Each muscle and each sensor in the middle of its third of the arm."""
SWINGS = {
    "From a curl of 160°": {"initial": 7.0},
    "Held out level, without damping": {"initial": 0.0, "direction": 0.0, "kelvin_voigt": 0.0, "viscous": 0.0},
}
RUNS: dict[str, dict[str, Any]] = {
    "learned": {},
    "evenly spaced": {"model.actuators": EVENLY | {"width_bounds": None, "width": 0.4 / 6}, "model.sensors": EVENLY},
}


def twin(problem: dict[str, Any], curvatures: np.ndarray, elements: int = ELEMENTS) -> PyElasticaArm:
    """Build the arm of a config in PyElastica, bent as those curvatures at evenly spaced points say."""
    settings, length = problem["equation"]["init_args"], problem["grid"]["length"]

    def profile(key: str, distances: np.ndarray) -> np.ndarray:
        return evaluate(settings[key], {"x": torch.from_numpy(distances)}).expand(len(distances)).numpy()

    arm = PyElasticaArm(settings, length, partial(profile, "stiffness"), partial(profile, "mass"), elements)
    arm.start(lambda distances: np.interp(distances, np.linspace(0, length, len(curvatures)), curvatures))
    return arm


def swing(changes: dict[str, Any], horizon: float = 1.6, elements: int = 2 * ELEMENTS) -> tuple[float, float]:
    """Let the shipped arm go, with those changes to its arguments.

    Returns:
        The largest distance between the two tips, and the tip's whole path, both in lengths of the arm.
    """
    problem = {"equation": {"init_args": changes}, "noise": 0, "horizon": horizon}
    model = merge(read_config("soft_arm")["model"], {"problem": problem})
    task, length = Task(build(ModelSettings, model).problem), model["problem"]["grid"]["length"]
    with torch.no_grad():
        states = rollout(task, task.noise.sample((0,), range(1))).states[:, 0].numpy()
    arm, misses = twin(model["problem"], states[0, 2], elements), []
    for state in states[1:]:
        arm.advance(task.dt)
        misses.append(np.linalg.norm(arm.tip - state[:2, -1]))
    return max(misses) / length, np.linalg.norm(np.diff(states[:, :2, -1], axis=0), axis=1).sum() / length


@torch.no_grad()
def reaching(run: Path, driven: int) -> list[str]:
    """Measure the tip's last distance from fresh targets: on our arm, and in so many rollouts on PyElastica's."""
    saved = read_run(run)
    loop, controller, model = saved.closed_loop(), saved.controller, saved.config["model"]
    length, noise = model["problem"]["grid"]["length"], loop.sample((12345,), range(2000))
    states, targets = loop.run(noise).states, noise.set_points[0]
    ours, theirs = (states[-1, :, :2, -1] - targets).norm(dim=1) / length, []
    bends = (states[-1, :, 2] * torch.from_numpy(loop.task.domain.weights)).sum(1).abs().rad2deg()
    for number in range(driven):
        arm, memory = twin(model["problem"], states[0, number, 2].numpy()), controller.initial_memory()
        reach = controller.widths.numpy()[:, None] - abs(arm.joints - controller.positions.numpy())
        muscles = (reach / arm.spacing + 0.5).clip(0, 1)
        for step, errors in enumerate(noise.sensors[:, number].numpy()):
            readings = arm.curvature_at(controller.sensor_positions[:, 0].numpy()) + model["sensors"]["noise"] * errors
            commands, memory = controller.step(readings[None, None], step * controller.period, memory, targets[number])
            arm.moments = commands[0].numpy() @ muscles
            arm.advance(controller.period)
        theirs.append(np.linalg.norm(arm.tip - targets[number].numpy()) / length)
    objective = codesign.evaluate(run)["objective"]
    return [
        f"{objective:.4g}",
        f"{ours.mean():.2%}",
        f"{np.mean(theirs):.2%}",
        f"{bends.min():.0f}° to {bends.max():.0f}°",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/soft_arm"), help="finished runs there are reused")
    parser.add_argument("--driven", type=int, default=40, help="rollouts on PyElastica, of a few seconds each")
    options = parser.parse_args()
    for name, arguments in SWINGS.items():
        miss, path = swing(arguments)
        print(f"{name}: the tips stay within {miss:.2%} of the length, over a path of {path:.1f} lengths.\n")
    print("| hardware | objective | tip's miss | on PyElastica | bending |", "|---" * 5 + "|", sep="\n")
    for name, changes in RUNS.items():
        folder = options.out / name.replace(" ", "_")
        finished = [path.parent for path in folder.glob("*/*/design.json")]
        run = finished[0] if finished else codesign.fit("soft_arm", changes, {"trainer.default_root_dir": folder})
        print("|", " | ".join([name, *reaching(run, options.driven)]), "|", flush=True)


if __name__ == "__main__":
    main()
