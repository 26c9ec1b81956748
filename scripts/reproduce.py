"""Trains and evaluates every run of docs/results.md, and prints that page's tables.

It can be stopped at any time: finished runs are kept, and an unfinished one resumes.
"""

import argparse
import json
import math
import os
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from codesign.runs.files import write_atomically
from codesign.runs.record import format_share

ROOT = Path(__file__).parents[1]
TASKS = ("heat", "burgers", "nagumo", "beam")
BEYOND: tuple[str, ...] = (
    "beam_strong",
    "cantilever",
    "heat2d",
    "allen_cahn2d",
    "kuramoto_sivashinsky",
    "fitzhugh_nagumo",
)
BEYOND += ("unstable_burgers", "tubular_reactor", "soft_arm", "piezo_plate")
EXPERT = "--model.actuators.positions [3.5,4.0,4.5]"
FIXED = "--model.actuators.learn_positions false"
SPLIT = "--model.optimizer.alternate 25"
BUNCHED = {"beam": "--model.actuators.min_spacing 0.03"}
LOCAL = "--model.actuators.search false --model.optimizer.settling 0"
FOUR_SENSORS = "kuramoto_sivashinsky --model.sensors.count 4 --model.sensors.noise 0.05"
MEMORY = "--model.policy.memory true"
FLOW = "ginzburg_landau"
SPREAD = (
    f"--model.actuators.positions [[17,30],[50,30],[83,29]] {FIXED} --model.sensors.positions [[17,30],[50,30],[83,30]]"
)
SLOW = {"bracket": 500}
"""Rollouts to measure on, where the usual number would take long."""


def seeded(name: str, flags: str, seeds: range) -> dict[str, str]:
    return {f"{name}, seed {seed}": f"{flags} --seed_everything {seed}" for seed in seeds}


# Per table: the run's name, and what follows `fit --config`.
TABLES = {
    "shipped": {name: name for name in (*TASKS, *BEYOND)}
    | {name: f"examples/{name}.yaml" for name in ("steel_bar", "microchannel", "pypde_plant")},
    "seeds": seeded("kuramoto_sivashinsky", "kuramoto_sivashinsky", range(1, 10)),
    "flow": seeded(FLOW, FLOW, range(3))
    | {
        f"{FLOW}, mu0 0.56": f"{FLOW} --model.problem.equation.init_args.mu0 0.56",
        f"{FLOW}, three pairs": f"{FLOW} --model.actuators.count 3 --model.sensors.count 3",
        f"{FLOW}, no memory": f"{FLOW} --model.policy.memory false",
    },
    "sensors": seeded("learned, memory", f"{FOUR_SENSORS} {MEMORY}", range(5)),
    "meshes": {"board": "board", "board, evenly spread": f"board {SPREAD}", "bracket": "bracket"},
    "paper": {f"paper/{name}": f"paper/{name}" for name in TASKS},
    "losses": {
        "paper/heat, as printed": "paper/heat --model.loss.kind printed --trainer.max_steps 300",
        "paper/nagumo, as printed": "paper/nagumo --model.loss.kind printed --trainer.max_steps 300",
    },
    "split": {f"{name}, local": f"{name} {LOCAL} {BUNCHED.get(name, '')}" for name in TASKS}
    | {f"{name}, local, split": f"{name} {LOCAL} {BUNCHED.get(name, '')} {SPLIT}" for name in TASKS}
    | {"paper/heat, split": f"paper/heat {SPLIT}"},
    "expert": {
        "nagumo, fixed at our stand-in": f"nagumo {EXPERT} {FIXED} --model.policy.linear_start false",
        "paper/nagumo, fixed at our stand-in": f"paper/nagumo {EXPERT} {FIXED}",
    },
}
HEADER = ["run", "objective", "classical start", "no control", "best optimum found", "gap", "command: mean; peak"]


def program(*arguments: object) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "codesign", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True)


def folder_name(name: str) -> str:
    return "".join(letter if letter.isalnum() else "_" for letter in name.replace(",", ""))


def outcome(name: str, flags: str, options: argparse.Namespace) -> dict[str, Any]:
    """The run's evaluation, from its folder if it is there already."""
    folder = options.out / folder_name(name)
    if not (folder / "result.json").exists():
        fit = ["--config", *shlex.split(flags), "--trainer.default_root_dir", folder]
        fit += ["--trainer.max_steps", 5, "--data.test_rollouts", 16] if options.smoke else []
        checkpoints = sorted(folder.glob("*/*/checkpoints/last.ckpt"))
        training = program("fit", *(["--ckpt_path", checkpoints[-1], "--trust"] if checkpoints else fit))
        diverged = any(words in training.stderr for words in ("keep blowing up", "blow up under this controller"))
        if training.returncode and not diverged:
            raise SystemExit(f"error: {name} stopped:\n{training.stderr[-2000:]}")
        checkpoint = max(folder.glob("*/*/checkpoints/last.ckpt"))
        rollouts = ["--rollouts", 16, "--no-search"] if options.smoke else ["--rollouts", SLOW.get(name, 4000)]
        evaluation = program("evaluate", checkpoint, "--json", "--trust", *rollouts)
        if evaluation.returncode:
            raise SystemExit(f"error: evaluating {name} failed:\n{evaluation.stderr[-2000:]}")
        notes = {"diverged": diverged, "warnings": re.findall(r"warning: (.*)", training.stderr)}
        write_atomically(folder / "result.json", json.dumps(json.loads(evaluation.stdout) | notes))
        print(f"finished {name}", file=sys.stderr)
    return json.loads((folder / "result.json").read_text())


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "blows up"
    return f"{value:,.0f}" if 10**digits <= 10 * abs(value) < 1e8 else f"{value:.{digits}g}"


def row(name: str, result: dict[str, Any]) -> list[str]:
    means = result["mean_commands"]
    return [
        f"{name}, blew up" if result["diverged"] else name,
        f"{number(result['objective'])} ± {number(result['objective_stderr'], 2)}",
        number(result["classical_objective"]) if "classical_objective" in result else "",
        number(result["uncontrolled_objective"]),
        number(result["best_objective"]) if "best_objective" in result else "",
        format_share(result["total_gap"]) if abs(result.get("total_gap") or math.inf) < 100 else "",
        f"{number(None if None in means else sum(means) / len(means), 3)}; {number(result['peak_command'], 3)}",
    ]


def main() -> None:
    runs = {name: flags for table in TABLES.values() for name, flags in table.items()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="five updates per run, to check that all of it works")
    parser.add_argument("--only", nargs="+", choices=[*TABLES, *runs], metavar="NAME", help="these tables or runs")
    parser.add_argument("--out", type=Path, help="the folder of the runs (default: runs/full or runs/smoke)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time, on one thread each")
    options = parser.parse_args()
    options.out = (options.out or Path("runs", "smoke" if options.smoke else "full")).absolute()
    wanted = set(options.only or TABLES)
    chosen = [name for title, table in TABLES.items() for name in table if {title, name} & wanted]

    pool = ThreadPoolExecutor(options.jobs)
    try:
        results = dict(zip(chosen, pool.map(lambda name: outcome(name, runs[name], options), chosen), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)
    for title, table in TABLES.items():
        if rows := [row(name, results[name]) for name in table if name in results]:
            lines = [HEADER, ["---"] * len(HEADER), *rows]
            print(f"<!-- {title} -->", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n")


if __name__ == "__main__":
    main()
