"""Trains untuned designs on generated linear problems, and holds each to the best exact optimum."""

import argparse
import os
import statistics
import warnings
from pathlib import Path
from typing import Any

from benchmarks.fits import RECIPES, Workload, in_parallel, remembered, trained
from benchmarks.problems import KINDS, generate, generate_on_rig, generate_sensed
from results.page import Row, markdown, percent

import codesign
from codesign.initialization.lqg_search import best_lqg_layout
from codesign.initialization.lqg_solver import LQGSolver
from codesign.runs.checkpoint import read_run

GENERATORS = {"designs": generate, "sensed_designs": generate_sensed, "rig_designs": generate_on_rig}
REFERENCE_STARTS = {1: 30, 2: 12}
FIRST_SEED = 1000


def outcome(seed: int, recipe: str, kind: str, work: Workload) -> dict[str, Any]:
    """Finished ones are kept."""
    warnings.simplefilter("ignore")
    model = remembered(work.out / f"{seed}/problem.json", lambda: GENERATORS[kind](seed))
    folder = work.out / str(seed) / recipe

    def measure() -> dict[str, Any]:
        path, seconds = trained(model, recipe, folder, work)
        if not path.name:
            return {"gap": float("inf"), "seconds": seconds}
        result, loop = codesign.evaluate(path, search=False, rollouts=work.size(1000, 16)), read_run(path).closed_loop()
        design, optimum = loop.design, result["optimum_at_positions"]
        search = (design.layout, work.size(REFERENCE_STARTS[loop.task.domain.dims]))
        best = min(
            optimum,
            remembered(work.out / f"{seed}/best.json", lambda: best_lqg_layout(LQGSolver(loop), *search).objective),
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


def outcomes(seed: int, recipes: list[str], kind: str, work: Workload) -> list[dict[str, Any]]:
    return [outcome(seed, recipe, kind, work) for recipe in recipes]


def chosen_seeds(first: int, count: int, has_plates: bool) -> list[int]:
    return [seed for seed in range(first, first + count) if has_plates or KINDS[seed % len(KINDS)] != "plate"]


def rows(kind: str, seeds: list[int], recipes: list[str], work: Workload) -> list[Row]:
    results = in_parallel(work.jobs, outcomes, [(seed, recipes, kind, work) for seed in seeds])
    return list(map(_summary, recipes, zip(*results, strict=True)))


def _summary(recipe: str, results: tuple[dict[str, Any], ...]) -> Row:
    gaps, limits = [each["gap"] for each in results], {"within 0.5%": 0.005, "1%": 0.01, "3%": 0.03}
    return {
        "recipe": recipe,
        "problems": len(gaps),
        **{column: sum(gap <= limit for gap in gaps) for column, limit in limits.items()},
        "median gap": percent(statistics.median(gaps)),
        "worst": percent(max(gaps)),
        "median fit": f"{statistics.median(each['seconds'] for each in results):.1f} s",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed; lower ones were used in tuning")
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
    seeds = chosen_seeds(options.first, options.count, not options.no_plates)
    print(markdown(rows(kind, seeds, recipes, Workload(out, options.jobs))))


if __name__ == "__main__":
    main()
