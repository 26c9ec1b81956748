"""Holds arms in space to PyElastica, and measures what designing the body gains. Run it with OMP_NUM_THREADS=1."""

import argparse
import json
from pathlib import Path

import numpy as np
from benchmarks.arms.tasks import DESIGNS, arm_task
from benchmarks.fits import fitted, in_parallel
from results.page import markdown, number


def swings(options: argparse.Namespace) -> None:
    from benchmarks.arms.swings import SWINGS, swing  # only the judges need PyElastica

    for name in SWINGS:
        found = swing(name, options.horizon, options.points, options.dt, options.elements)
        print(f"{name}: the tips are at most {found.pop('miss'):.2%} of the length apart;", json.dumps(found))


def tracking(options: argparse.Namespace) -> None:
    from benchmarks.arms.published import tracking_score

    calls = [(options.run, episode) for episode in range(options.episodes)]
    scores = np.array(list(in_parallel(options.jobs, tracking_score, calls)))
    print(
        f"score {scores.mean():,.0f} ± {scores.std() / np.sqrt(len(scores)):,.0f}; by episode {scores.round().tolist()}"
    )


def obstacles(options: argparse.Namespace) -> None:
    from benchmarks.arms.published import obstacle_score

    print("score {:,.0f}; the largest torque on an element was {:.0f} N m".format(*obstacle_score(options.run)))


def reaching(options: argparse.Namespace) -> None:
    from benchmarks.arms.reaching import miss

    misses = np.array(list(in_parallel(options.jobs, miss, [(options.export, own) for own in range(options.episodes)])))
    print(f"the tip misses by {misses.mean():.2%} of the length on average, and by {misses.max():.2%} at most;")
    print(f"{(misses <= 0.03).sum()} of {len(misses)} are within 3%")


def objective_of(seed: int, design: str, updates: int, out: Path) -> float:
    config = {"model": arm_task(seed, design), "trainer.max_steps": updates, "data.test_rollouts": 512}
    checkpoint = fitted(out / f"{seed}_{DESIGNS.index(design)}_{updates}", config)
    return json.loads((checkpoint.parents[1] / "design.json").read_text())["objective"]


def designs(options: argparse.Namespace) -> None:
    seeds = range(options.first, options.first + options.count)
    calls = [(seed, design, options.updates, options.out.absolute()) for seed in seeds for design in DESIGNS]
    costs = np.reshape(list(in_parallel(options.jobs, objective_of, calls)), (-1, len(DESIGNS)))
    rows = [
        {"task": str(seed)} | {design: number(cost, 3) for design, cost in zip(DESIGNS, own, strict=True)}
        for seed, own in zip(seeds, costs, strict=True)
    ]
    savings = np.median(1 - costs / costs[:, :1], axis=0)
    print(
        markdown(
            [*rows, {"task": "median saving"} | {key: f"{own:.0%}" for key, own in zip(DESIGNS, savings, strict=True)}]
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    helps = {
        swings: "let the same arm swing here and in PyElastica",
        tracking: "score a run of benchmarks/arms/configs/tracking.yaml",
        obstacles: "score a run of benchmarks/arms/configs/obstacles.yaml",
        reaching: "let an export of tendon_arm drive PyElastica",
        designs: "compare even tendons, placed ones, and placed ones in a designed body",
    }
    own = {function: commands.add_parser(function.__name__, help=text) for function, text in helps.items()}
    for function, command in own.items():
        command.set_defaults(function=function)
    for name, default in {"horizon": 1.5, "points": 49, "dt": 5e-4, "elements": 120}.items():
        own[swings].add_argument(f"--{name}", type=type(default), default=default)
    for function in (tracking, obstacles):
        own[function].add_argument("run", type=Path)
    own[reaching].add_argument("export", type=Path)
    for function, episodes in ((tracking, 20), (reaching, 40)):
        own[function].add_argument("--episodes", type=int, default=episodes)
    for function in (tracking, reaching, designs):
        own[function].add_argument("--jobs", type=int, default=1)
    for name, default in {"first": 100, "count": 10, "updates": 400}.items():
        own[designs].add_argument(f"--{name}", type=int, default=default)
    own[designs].add_argument("--out", type=Path, default=Path("runs/arms"), help="finished runs there are reused")
    options = parser.parse_args()
    options.function(options)


if __name__ == "__main__":
    main()
