"""Fit generated problems to their specs, and judge them in a simulator that shares no code with the package.

Finished fits are kept in the output folder, so the same command resumes a pass.
"""

import argparse
import os
import sys
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml
from benchmarks.engineers import designs, specs
from benchmarks.engineers.configs import Config
from benchmarks.engineers.description import Problem
from benchmarks.engineers.generator import generate
from benchmarks.fits import Workload, fitted, in_parallel, remembered
from results.page import markdown

Row = dict[str, Any]


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=7000, help="the first seed; those below 1000 were used in tuning")
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--infeasible", action="store_true", help="make the specs impossible")
    parser.add_argument("--fewest", type=int, metavar="MOST", help="compare count: fewest with every count up to MOST")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="runs at a time, on one thread each")
    parser.add_argument("--out", type=Path, default=Path("runs", "spec_designs"))
    parser.add_argument("--dump", type=int, metavar="SEED", help="only print that problem's config")
    return parser.parse_args()


def timed_fit(folder: Path, *configs: Config) -> Row:
    """Return a fit's design.json with its folder and CPU seconds, or why there is none."""
    import codesign.workflows.training  # so that the time does not include imports

    def fit() -> Row:
        start = time.process_time()
        try:
            run = fitted(folder, *configs).parents[1]
        except (codesign.RunError, codesign.InputError) as error:
            return {"error": str(error), "seconds": time.process_time() - start}
        return designs.figures(run) | {"run": str(run), "seconds": time.process_time() - start}

    warnings.simplefilter("ignore")
    return remembered(folder / "fit.json", fit)


def feasible_problem(seed: int, work: Workload) -> tuple[Problem, list[specs.Limit]]:
    limits = remembered(work.out / str(seed) / "limits.json", lambda: list(map(asdict, specs.feasible(seed)[1])))
    return generate(seed), [specs.Limit(**own) for own in limits]


def judged(seed: int, is_feasible: bool, work: Workload) -> Row:
    problem, limits, *made = feasible_problem(seed, work) if is_feasible else specs.infeasible(seed)
    folder = work.out / f"{seed}{'' if is_feasible else '_infeasible'}"
    record = timed_fit(folder, specs.config_with_specs(problem, limits), work.changes)
    row = {"seed": seed, "problem": f"{problem.family}, {problem.kind}", "CPU seconds": round(record["seconds"])}
    if "error" in record:
        return row | {"called": record["error"], "all met there": False, "wrongly called met": 0}
    design, called = designs.Trained(Path(record["run"])), record["specs"]
    shares = remembered(folder / "shares.json", lambda: specs.shares_met(problem, limits, design.layout, design))
    return row | {
        "called": ", ".join(f"{name} {_called(own)}" for name, own in called.items()),
        "share met there": ", ".join(f"{share:.3f}" for share in shares.values()),
        "all met there": min(shares.values()) >= specs.SHARE,
        "wrongly called met": sum(called[name]["met"] and share < specs.SHARE for name, share in shares.items()),
        "stable": (record["stability"] or {}).get("is_stable"),
        **({"made impossible by": made[0]} if made else {}),
    }


def _called(verdict: Row) -> str:
    return "met" if verdict["met"] else f"NOT met ({verdict.get('obstacle')})"


def counted(seed: int, most: int, work: Workload) -> Row:
    problem, limits = feasible_problem(seed, work)
    config, folder = specs.config_with_specs(problem, limits), work.out / str(seed)

    def with_count(count: int | str) -> Row:
        is_as_drawn = count == problem.hardware.actuators
        own = folder if is_as_drawn else folder / f"count_{count}"
        return timed_fit(own, config, {"model.actuators.count": count}, work.changes)

    def meets(record: Row) -> bool:
        return "specs" in record and all(own["met"] for own in record["specs"].values())

    fewest, each = with_count("fewest"), {count: with_count(count) for count in range(1, most + 1)}
    return {
        "seed": seed,
        "problem": f"{problem.family}, {problem.kind}",
        "fewest": len(fewest["positions"]) if meets(fewest) else None,
        "by every count": next((count for count, own in each.items() if meets(own)), None),
        "CPU seconds": round(fewest["seconds"]),
        "of every count": round(sum(own["seconds"] for own in each.values())),
    }


def main() -> None:
    options = parsed()
    if options.dump is not None:
        problem, limits, *_ = (specs.infeasible if options.infeasible else specs.feasible)(options.dump)
        print(
            yaml.safe_dump(specs.config_with_specs(problem, limits), sort_keys=False, default_flow_style=None), end=""
        )
        return
    work, rows = Workload(options.out.absolute(), options.workers), []
    measure, setting = (counted, options.fewest) if options.fewest else (judged, not options.infeasible)
    calls = [(seed, setting, work) for seed in range(options.first, options.first + options.count)]
    for row in in_parallel(work.jobs, measure, calls):
        rows.append(row)
        print("; ".join(f"{key}: {cell}" for key, cell in row.items()), file=sys.stderr, flush=True)
    print(markdown(rows))


if __name__ == "__main__":
    main()
