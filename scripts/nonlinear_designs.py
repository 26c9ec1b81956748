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

from benchmarks.fits import Workload, in_parallel, remembered, trained
from benchmarks.nonlinear_problems import family, generate, generate_on_rig
from benchmarks.precision import FEWEST_ROLLOUTS, rollouts_needed
from results.page import Row, markdown, percent

from codesign.runs.files import nulls_as_nan

GENERATORS = {"nonlinear_designs": generate, "nonlinear_rig_designs": generate_on_rig}
DIFFICULTIES = {
    "flip": "It pays only to nucleate a front.",
    "hold": "Tight limits lose some rollouts.",
    "catalyst": "It grows fast.",
    "blowup": "Left alone, it reaches infinity.",
    "heater": "The heaters cannot cool.",
    "harvest": "The gain vanishes, and below zero the state runs away.",
    "front": "The best place depends on the path.",
    "burgers": "It has many good layouts.",
    "kuramoto_sivashinsky": "Several waves grow and interact.",
    "two_fields": "A pulse must be blocked.",
    "plate": "It has two dimensions.",
}


def reference(model: dict[str, Any], work: Workload) -> dict[str, Any]:
    from benchmarks.nonlinear_reference import solve  # JAX loads only if a reference is missing

    return solve(model, share=0.01 if work.is_smoke else 1.0)


def ours(model: dict[str, Any], recipe: str, folder: Path, work: Workload) -> dict[str, Any]:
    import codesign.workflows.training  # so that neither side's time includes its imports

    start = time.process_time()
    path, _ = trained(model, recipe, folder, work)
    seconds = time.process_time() - start
    if not path.name:
        return {"objective": math.inf, "stderr": 0.0, "cpu_seconds": seconds, "classical": math.nan}
    result = nulls_as_nan(codesign.evaluate(path, rollouts=work.size(FEWEST_ROLLOUTS, 16), search=False))
    deviation = result["objective_stderr"] * math.sqrt(FEWEST_ROLLOUTS) / result["objective"]
    if not (result["blown_up"] or work.is_smoke) and (count := rollouts_needed(deviation)) > FEWEST_ROLLOUTS:
        result = nulls_as_nan(codesign.evaluate(path, rollouts=count, search=False))
    return {
        "objective": math.inf if result["blown_up"] else result["objective"],
        "stderr": result["objective_stderr"],
        "cpu_seconds": seconds,
        "classical": result.get("classical_objective", math.nan),
    }


def own_outcome(kind: str, seed: int, recipe: str, work: Workload) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    folder = work.out / str(seed) / recipe
    return remembered(folder / "outcome.json", lambda: ours(GENERATORS[kind](seed), recipe, folder, work))


def outcome(kind: str, seed: int, recipe: str, work: Workload) -> dict[str, float]:
    """Compare one design with its reference. Finished ones of either kind are kept."""
    own = own_outcome(kind, seed, recipe, work)
    bar = remembered(work.out / str(seed) / "reference.json", lambda: reference(GENERATORS[kind](seed), work))
    return {
        "gap": own["objective"] / bar["objective"] - 1,
        "error": math.hypot(own["stderr"], bar["stderr"]) / bar["objective"],
        "classical gap": own["classical"] / bar["objective"] - 1,
        "seconds": own["cpu_seconds"],
        "reference seconds": bar["cpu_seconds"],
    }


def outcomes(kind: str, seeds: range, recipe: str, work: Workload) -> list[dict[str, float]]:
    return list(in_parallel(work.jobs, outcome, [(kind, seed, recipe, work) for seed in seeds]))


def row(seed: int, result: dict[str, float]) -> Row:
    return {
        "seed": seed,
        "family": family(seed),
        "sensors": "sensors" in generate(seed),
        "gap": f"{result['gap']:+.2%} ± {result['error']:.2%}",
        "classical start": f"{result['classical gap']:+.1%}",
        "seconds": f"{result['seconds']:.1f}",
        "reference": f"{result['reference seconds']:.1f}",
    }


def summary(results: list[dict[str, float]]) -> Row:
    gaps, classical = ([each[key] for each in results] for key in ("gap", "classical gap"))
    classical = [gap for gap in classical if not math.isnan(gap)]
    return {
        "problems": len(gaps),
        "within 1%": sum(gap <= 0.01 for gap in gaps),
        "under it": sum(gap <= 0 for gap in gaps),
        "blown up": gaps.count(math.inf),
        "median gap": percent(statistics.median(gaps)),
        "worst gap": percent(max(gaps)),
        "classical start: median; worst": f"{statistics.median(classical):.1%}; {max(classical):.1%}"
        if classical
        else "",
        "median fit": f"{statistics.median(each['seconds'] for each in results):.0f} s",
        "median reference": f"{statistics.median(each['reference seconds'] for each in results):.0f} s",
    }


def by_family(seeds: range, results: list[dict[str, float]]) -> list[Row]:
    rows = []
    for name, difficulty in DIFFICULTIES.items():
        if own := [result for seed, result in zip(seeds, results, strict=True) if family(seed) == name]:
            rows.append({"family": name, "what makes it hard": difficulty} | summary(own))
    return rows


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
    kind = "nonlinear_rig_designs" if options.rig else "nonlinear_designs"
    work = Workload((options.out or Path("runs", kind)).absolute(), options.jobs)
    if options.ours_only:
        own = in_parallel(work.jobs, own_outcome, [(kind, seed, recipe, work) for seed in seeds])
        for seed, result in zip(seeds, own, strict=True):
            print(json.dumps({"seed": seed} | result), flush=True)
    else:
        results = outcomes(kind, seeds, recipe, work)
        print(markdown(list(map(row, seeds, results))), markdown([summary(results)]), sep="\n")


if __name__ == "__main__":
    main()
