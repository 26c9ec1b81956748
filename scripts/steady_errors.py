"""Train controllers for generated rods with one sensor on the target and an unknown load, and measure their offset."""

import argparse
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from benchmarks.fits import Workload, in_parallel, remembered, trained
from benchmarks.nonlinear_problems import Draw
from results.page import Row, markdown

from codesign.evaluation.long_run import HORIZONS
from codesign.runs.checkpoint import read_run

POINTS, STEPS, ROLLOUTS = 25, 50, 256
FIRST_SEED, RODS = 1000, 6


def generate(seed: int) -> dict[str, Any]:
    """Draw a heated rod. Half radiate, half have an uncertain gain too, and limits are none, one-sided or both."""
    draw = Draw(seed)
    length, horizon, size, loss = draw(0.1, 10), draw(1, 100), draw(1, 100), draw(1.5, 4)
    spot = length * int(draw.random.integers(14, 22)) / (POINTS - 1)
    cooling = f"{loss / horizon:.4g} * u" + f" * (0.4 + 0.3 * (u / {size})^2)" * (seed % 2)
    load = f"{loss * size / horizon:.4g} * uniform(-0.6, 0.2) * exp(-(x / {length} - {draw(0.2, 0.9)})^2 / 0.2)"
    arguments = {"diffusivity": draw(0.5, 2) * length**2 / horizon, "reaction": f"-{cooling}", "boundary": "neumann"}
    problem = {
        "equation": {"class_path": "ReactionAdvectionDiffusion", "init_args": arguments},
        "uncertain": {"reaction": f"{load} - {cooling}"},
        "set_points": {"level": f"{size} * uniform(1, 2)"},
        "grid": {"length": length, "points": POINTS},
        "horizon": horizon,
        "dt": horizon / STEPS,
        "rho": horizon / (draw(0.002, 0.02) * size) ** 2 / length,
        "cost": {
            "weight": draw(1e4, 3e5) / horizon**2,
            "targets": [{"region": [spot - 0.02 * length, spot + 0.02 * length], "value": "level"}],
        },
    }
    most = draw(25, 50) * loss * size / horizon
    actuators = {
        "count": int(draw.random.integers(1, 3)),
        "width": 0.08 * length,
        "forbidden": [[spot - draw(0.08, 0.3) * length, length]],
        "lag": horizon / STEPS * draw(0.5, 4),
        "command_limits": [None, [0, None], [0, most]][seed % 3],
        "gain": "uniform(0.75, 1.25)" if seed % 4 < 2 else 1.0,
    }
    policy = {"memory": True, "period": horizon / STEPS * int(draw.random.integers(1, 3))}
    sensors = {"positions": [spot], "noise": draw(0.002, 0.01) * size}
    return {"problem": problem, "actuators": actuators, "sensors": sensors, "policy": policy}


@torch.no_grad()
def worst_errors(run: Path) -> list[float]:
    """For each horizon, the largest mean error of any rollout, as a share of its set point.

    The set points span their range, and each is mirrored within it after half of the horizons.
    """
    loop = read_run(run).closed_loop().longer(2 * HORIZONS)
    noise = loop.sample((1,), range(ROLLOUTS))
    first, second = noise.set_points.chunk(2)
    noise = replace(noise, set_points=torch.cat([first, first.min() + first.max() - second]))
    states, (measurement, level) = loop.run(noise).states[1:], loop.measurement()
    errors = (measurement(states.flatten(0, 1)).view_as(noise.set_points) + level) / noise.set_points - 1
    return errors.view(2 * HORIZONS, STEPS, -1).mean(1).abs().amax(1).tolist()


def outcome(seed: int, work: Workload) -> list[float]:
    warnings.simplefilter("ignore")
    folder = work.out / "steady_errors" / str(seed)
    return remembered(folder / "errors.json", lambda: worst_errors(trained(generate(seed), "default", folder, work)[0]))


def rows(work: Workload, first: int = FIRST_SEED, count: int = RODS) -> list[Row]:
    """Give the worst errors over all rods."""
    calls = [(seed, work) for seed in range(first, first + work.size(count))]
    worst = list(map(max, zip(*in_parallel(work.jobs, outcome, calls), strict=True)))
    return [
        {
            "set point": name,
            "second horizon": f"{own[1]:.2%}",
            "third": f"{own[2]:.2%}",
            "fourth to tenth": f"{max(own[3:]):.2%}",
        }
        for name, own in (("from the start", worst[:HORIZONS]), ("after the change", worst[HORIZONS:]))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed; lower ones were used in tuning")
    parser.add_argument("--count", type=int, default=RODS)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time, on one thread each")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the runs go to its folder steady_errors")
    options = parser.parse_args()
    print(markdown(rows(Workload(options.out.absolute(), options.jobs), options.first, options.count)))


if __name__ == "__main__":
    main()
