"""Train untuned designs on generated nonlinear problems, and hold each to a plain reference method in JAX."""

import argparse
import json
import math
import os
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

from benchmarks.fits import in_parallel, remembered, trained
from benchmarks.nonlinear_problems import family, generate, generate_on_rig
from benchmarks.precision import FEWEST_ROLLOUTS, rollouts_needed

from codesign.runs.files import nulls_as_nan


def reference(model: dict[str, Any]) -> dict[str, Any]:
    from benchmarks.nonlinear_reference import solve  # JAX loads only if a reference is missing

    return solve(model)


def ours(model: dict[str, Any], recipe: str, folder: Path) -> dict[str, Any]:
    import codesign.workflows.training  # so that neither side's time includes its imports

    start = time.process_time()
    path, _ = trained(model, recipe, folder)
    seconds = time.process_time() - start
    if not path.name:
        return {"objective": math.inf, "stderr": 0.0, "cpu_seconds": seconds, "classical": math.nan}
    result = nulls_as_nan(codesign.evaluate(path, rollouts=FEWEST_ROLLOUTS, search=False))
    deviation = result["objective_stderr"] * math.sqrt(FEWEST_ROLLOUTS) / result["objective"]
    if not result["blown_up"] and (count := rollouts_needed(deviation)) > FEWEST_ROLLOUTS:
        result = nulls_as_nan(codesign.evaluate(path, rollouts=count, search=False))
    return {
        "objective": math.inf if result["blown_up"] else result["objective"],
        "stderr": result["objective_stderr"],
        "cpu_seconds": seconds,
        "classical": result.get("classical_objective", math.nan),
    }


def own_outcome(model: dict[str, Any], recipe: str, out: Path) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    return remembered(out / recipe / "outcome.json", lambda: ours(model, recipe, out / recipe))


def outcome(model: dict[str, Any], recipe: str, out: Path) -> dict[str, float]:
    """Compare one design with its reference. Finished ones of either kind are kept."""
    own = own_outcome(model, recipe, out)
    bar = remembered(out / "reference.json", lambda: reference(model))
    return {
        "gap": own["objective"] / bar["objective"] - 1,
        "error": math.hypot(own["stderr"], bar["stderr"]) / bar["objective"],
        "classical gap": own["classical"] / bar["objective"] - 1,
        "seconds": own["cpu_seconds"],
        "reference seconds": bar["cpu_seconds"],
    }


def print_tables(seeds: range, results: list[dict[str, float]]) -> None:
    print("| seed | family | sensors | gap | classical start | seconds | reference |", "|---" * 7 + "|", sep="\n")
    for seed, each in zip(seeds, results, strict=True):
        cells = [seed, family(seed), "sensors" in generate(seed), f"{each['gap']:+.2%} ± {each['error']:.2%}"]
        cells += [f"{each['classical gap']:+.1%}", f"{each['seconds']:.1f}", f"{each['reference seconds']:.1f}"]
        print("|", " | ".join(map(str, cells)), "|")
    gaps = [each["gap"] for each in results]
    own, bar = (statistics.median(each[key] for each in results) for key in ("seconds", "reference seconds"))
    counts = [sum(gap <= limit for gap in gaps) for limit in (0, 0.01, 0.03)]
    cells = [len(gaps), *counts, f"{statistics.median(gaps):+.2%}", f"{max(gaps):+.2%}", f"{own:.1f} s", f"{bar:.1f} s"]
    print(
        "\n| problems | under it | within 1% | 3% | median gap | worst | median fit | reference |",
        "|---" * 8 + "|",
        sep="\n",
    )
    print("|", " | ".join(map(str, cells)), "|")


def print_comparison(old: Path, new: Path) -> None:
    """Compare the seeds that two files of --ours-only share."""
    before, after = (
        {each["seed"]: each for each in map(json.loads, path.read_text().splitlines())} for path in (old, new)
    )
    if not (seeds := sorted(before.keys() & after.keys())):
        raise SystemExit(f"error: {old} and {new} share no seed. Make both with the same --first and --count.")
    print("| seed | family | old | new | change | old seconds | new seconds |", "|---" * 7 + "|", sep="\n")
    changes, is_worse = [], []
    for seed in seeds:
        first, second = before[seed], after[seed]
        changes.append(_change(first["objective"], second["objective"]))
        error = math.hypot(first["stderr"], second["stderr"]) / first["objective"]
        is_worse.append(changes[-1] > 0.01 + 2 * error)
        cells = [seed, family(seed), *(f"{each['objective']:.5g}" for each in (first, second))]
        cells += [f"{changes[-1]:+.2%} ± {error:.2%}", *(f"{each['cpu_seconds']:.1f}" for each in (first, second))]
        print("|", " | ".join(map(str, cells)), "|")
    old_seconds, new_seconds = (sum(each[seed]["cpu_seconds"] for seed in seeds) for each in (before, after))
    print(f"\nThe median change is {statistics.median(changes):+.2%}, and the worst {max(changes):+.2%}.")
    print(f"Of {len(seeds)}, {sum(is_worse)} are worse by over 1% and two standard errors.")
    print(f"The fits take {new_seconds:.0f} s of CPU time, against {old_seconds:.0f} s.")


def _change(old: float, new: float) -> float:
    return 0.0 if new == old else new / old - 1  # both may have blown up


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1050, help="the first seed; those below 1050 were used in tuning")
    parser.add_argument("--count", type=int, default=42)
    parser.add_argument("--black-box", action="store_true", help="hide each equation behind reset and step")
    parser.add_argument("--rig", action="store_true", help="give the actuators a lag and a rate limit")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time, on one thread each")
    parser.add_argument("--out", type=Path, help="by default a folder in runs/")
    parser.add_argument("--ours-only", action="store_true", help="print a line of JSON per fit, without the reference")
    parser.add_argument("--compare", nargs=2, type=Path, metavar=("OLD", "NEW"), help="two files of such lines")
    options = parser.parse_args()
    if options.compare:
        return print_comparison(*options.compare)
    seeds, recipe = range(options.first, options.first + options.count), "black box" if options.black_box else "default"
    draw, name = (generate_on_rig, "nonlinear_rig_designs") if options.rig else (generate, "nonlinear_designs")
    out = (options.out or Path("runs", name)).absolute()
    calls = [(draw(seed), recipe, out / str(seed)) for seed in seeds]
    if not options.ours_only:
        return print_tables(seeds, list(in_parallel(options.jobs, outcome, calls)))
    for seed, own in zip(seeds, in_parallel(options.jobs, own_outcome, calls), strict=True):
        print(json.dumps({"seed": seed} | own), flush=True)


if __name__ == "__main__":
    main()
