"""Trains untuned designs on generated linear problems, and holds each to the best exact optimum."""

import argparse
import os
import statistics
import warnings
from pathlib import Path
from typing import Any

from benchmarks.fits import RECIPES, in_parallel, remembered, trained
from benchmarks.problems import KINDS, generate, generate_on_rig, generate_sensed

import codesign
from codesign.initialization.lqg_search import best_lqg_layout
from codesign.initialization.lqg_solver import LQGSolver
from codesign.runs.checkpoint import read_run

GENERATORS = {"designs": generate, "sensed_designs": generate_sensed, "rig_designs": generate_on_rig}
REFERENCE_STARTS = {1: 30, 2: 12}


def outcome(seed: int, recipe: str, out: Path, kind: str) -> dict[str, Any]:
    """Finished ones are kept."""
    warnings.simplefilter("ignore")
    model = remembered(out / f"{seed}/problem.json", lambda: GENERATORS[kind](seed))
    folder = out / str(seed) / recipe

    def measure() -> dict[str, Any]:
        path, seconds = trained(model, recipe, folder)
        if not path.name:
            return {"gap": float("inf"), "seconds": seconds}
        result, loop = codesign.evaluate(path, search=False, rollouts=1000), read_run(path).closed_loop()
        design, optimum = loop.design, result["optimum_at_positions"]
        search = (design.layout, REFERENCE_STARTS[loop.task.domain.dims])
        best = min(
            optimum, remembered(out / f"{seed}/best.json", lambda: best_lqg_layout(LQGSolver(loop), *search).objective)
        )
        policy_gap = float("inf") if result["policy_gap"] is None else result["policy_gap"]
        worth = result["uncontrolled_objective"] / best
        return {
            "gap": (1 + policy_gap) * optimum / best - 1,
            "policy_gap": policy_gap,
            "worth": worth,
            "seconds": seconds,
        }

    return remembered(folder / "outcome.json", measure)


def outcomes(seed: int, recipes: list[str], out: Path, kind: str) -> list[dict[str, Any]]:
    return [outcome(seed, recipe, out, kind) for recipe in recipes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed; those below 1000 were used in tuning")
    parser.add_argument("--count", type=int, default=36)
    parser.add_argument("--recipes", nargs="+", default=["default"], choices=[*RECIPES, "all"], metavar="NAME")
    parser.add_argument("--no-plates", action="store_true", help="leave out the slow ones")
    parser.add_argument("--sensors", action="store_true", help="rods and beams with noisy sensors, and memory")
    parser.add_argument("--rig", action="store_true", help="both kinds, with lagging actuators and a sample period")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time, on one thread each")
    parser.add_argument("--out", type=Path, help="by default a folder in runs/")
    options = parser.parse_args()
    kind = "rig_designs" if options.rig else "sensed_designs" if options.sensors else "designs"
    out = (options.out or Path("runs", kind)).absolute()
    every_recipe = [recipe for recipe in RECIPES if options.sensors or recipe != "no memory"]
    recipes = every_recipe if "all" in options.recipes else options.recipes
    seeds = range(options.first, options.first + options.count)
    chosen = [seed for seed in seeds if not (options.no_plates and KINDS[seed % len(KINDS)] == "plate")]
    results = list(in_parallel(options.jobs, outcomes, [(seed, recipes, out, kind) for seed in chosen]))
    print("| recipe | problems | within 0.5% | 1% | 3% | median gap | worst | median fit |", "|---" * 8 + "|", sep="\n")
    for recipe, column in zip(recipes, zip(*results, strict=True), strict=True):
        gaps, seconds = [each["gap"] for each in column], statistics.median(each["seconds"] for each in column)
        counts = " | ".join(str(sum(gap <= limit for gap in gaps)) for limit in (0.005, 0.01, 0.03))
        print(
            f"| {recipe} | {len(gaps)} | {counts} | {statistics.median(gaps):.2%} | {max(gaps):.2%} | {seconds:.1f} s |"
        )


if __name__ == "__main__":
    main()
