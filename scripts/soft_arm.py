"""Hold the soft arm to PyElastica: through a large free swing, and under a trained controller."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from benchmarks.fits import Workload, fitted
from results.page import Row, markdown, number

import codesign
from codesign.config.files import merge, read_config
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.profiles.expressions import evaluate
from codesign.rollouts.rollout import rollout
from codesign.runs.checkpoint import read_run

if TYPE_CHECKING:
    from benchmarks.pyelastica_arm import PyElasticaArm

ELEMENTS, DRIVEN = 24, 24
EVENLY = {"learn_positions": False, "positions": [0.4 / 6, 0.2, 2 / 6]}
"""Each muscle and each sensor in the middle of its third of the arm."""
SWINGS = {
    "From a curl of 160°": {"initial": 7.0},
    "Held out level, without damping": {"initial": 0.0, "direction": 0.0, "kelvin_voigt": 0.0, "viscous": 0.0},
}
EVENLY_SPACED = {"model.actuators": EVENLY | {"width_bounds": None, "width": 0.4 / 6}, "model.sensors": EVENLY}


def twin(problem: dict[str, Any], curvatures: np.ndarray, elements: int = ELEMENTS) -> "PyElasticaArm":
    """Build the arm of a config in PyElastica, bent as those curvatures at evenly spaced points say."""
    from benchmarks.pyelastica_arm import PyElasticaArm  # only here, since it needs an extra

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
    task, length = build(ModelSettings, model).task(), model["problem"]["grid"]["length"]
    with torch.no_grad():
        states = rollout(task, task.noise.sample((0,), range(1))).states[:, 0].numpy()
    arm, misses = twin(model["problem"], states[0, 2], elements), []
    for state in states[1:]:
        arm.advance(task.dt)
        misses.append(np.linalg.norm(arm.tip - state[:2, -1]))
    return max(misses) / length, np.linalg.norm(np.diff(states[:, :2, -1], axis=0), axis=1).sum() / length


@torch.no_grad()
def reaching(run: Path, driven: int, rollouts: int) -> Row:
    """Measure the tip's last distance from fresh targets: on our arm, and in so many rollouts on PyElastica's."""
    saved = read_run(run)
    loop, controller, model = saved.closed_loop(), saved.controller, saved.config["model"]
    length, noise = model["problem"]["grid"]["length"], loop.sample((12345,), range(rollouts))
    states, targets = loop.run(noise).states, noise.set_points[0]
    ours, theirs = (states[-1, :, :2, -1] - targets).norm(dim=1) / length, []
    for row in range(driven):
        arm, memory = twin(model["problem"], states[0, row, 2].numpy()), controller.initial_memory()
        reach = controller.widths.numpy()[:, None] - abs(arm.joints - controller.positions.numpy())
        muscles = (reach / arm.spacing + 0.5).clip(0, 1)
        for step, errors in enumerate(noise.sensors[:, row].numpy()):
            readings = arm.curvature_at(controller.sensor_positions[:, 0].numpy()) + model["sensors"]["noise"] * errors
            commands, memory = controller.step(readings[None, None], step * controller.period, memory, targets[row])
            arm.moments = commands[0].numpy() @ muscles
            arm.advance(controller.period)
        theirs.append(np.linalg.norm(arm.tip - targets[row].numpy()) / length)
    return {"tip's miss": f"{ours.mean():.2%}", "when the controller drives PyElastica": f"{np.mean(theirs):.2%}"}


def swing_rows(work: Workload) -> list[Row]:
    brief: dict[str, Any] = {"horizon": 0.04, "elements": 8} if work.is_smoke else {}
    misses = {name: swing(arguments, **brief)[0] for name, arguments in SWINGS.items()}
    return [{"start": name, "largest distance between the tips": f"{miss:.1%}"} for name, miss in misses.items()]


def reaching_rows(work: Workload, driven: int = DRIVEN) -> list[Row]:
    runs = {
        "placed and sized by `fit`": fitted(work.out / "soft_arm", "soft_arm", work.changes),
        "evenly spaced": fitted(work.out / "soft_arm_evenly_spaced", "soft_arm", EVENLY_SPACED, work.changes),
    }
    rollouts = work.size(2000, 16)
    results = [codesign.evaluate(run, rollouts=rollouts) for run in runs.values()]
    baselines = {"no control": "uncontrolled_objective", "the classical start": "classical_objective"}
    rows = [
        {"design": name, "objective": number(results[0][key])} for name, key in baselines.items() if key in results[0]
    ]
    for (name, run), result in zip(runs.items(), results, strict=True):
        rows.append(
            {"design": name, "objective": number(result["objective"], 3)} | reaching(run, work.size(driven), rollouts)
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/soft_arm"), help="finished runs there are reused")
    parser.add_argument("--driven", type=int, default=DRIVEN, help="rollouts on PyElastica, of a few seconds each")
    options = parser.parse_args()
    work = Workload(options.out.absolute())
    print(markdown(swing_rows(work)), flush=True)
    print(markdown(reaching_rows(work, options.driven)))


if __name__ == "__main__":
    main()
