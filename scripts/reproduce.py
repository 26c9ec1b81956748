"""Trains and evaluates every run of docs/results.md, and prints that page's tables.

It can be stopped at any time: finished runs are kept, and an unfinished one resumes.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from codesign.runs.files import write_atomically
from codesign.runs.record import format_layout

ROOT = Path(__file__).parents[1]
TASKS = ("heat", "burgers", "nagumo", "beam")
EXPERT = "--model.actuators.positions [3.5,4.0,4.5]"
FIXED = "--model.actuators.learn_positions false"
SPLIT = "--model.optimizer.alternate 25"
ADAM = "--model.optimizer.algorithm Adam --model.optimizer.policy_lr 3e-3"
SHORT = "heat --trainer.max_steps 120"
CHANNEL = "examples/microchannel.yaml"
SWITCHED_OFF = {
    "tempering": "--model.loss.min_ess 0",
    "centring": "--model.loss.centred false",
    "cost-to-go weights": "--model.loss.cost_to_go false",
    "antithetic pairs": "--data.antithetic false",
    "orthonormal basis": "--model.policy.orthonormal false",
    "pilot scaling": "--model.policy.pilot_scaling false",
    "minimum spacing": "--model.actuators.min_spacing 0",
    "Shampoo (Adam at 3e-3)": ADAM,
    "holding the positions": "--model.optimizer.hold_positions 0",
    "widening": "--model.optimizer.widening 0",
    "warm-up and decay": "--model.optimizer.warmup 0 --model.optimizer.cosine_decay false",
    "step accumulation": "--trainer.callbacks GradientAccumulation --trainer.callbacks.enabled false",
}


def seeded(name: str, flags: str, seeds: range) -> dict[str, str]:
    return {f"{name}, seed {seed}": f"{flags} --seed_everything {seed}" for seed in seeds}


# Per table: the run's name, and what follows `fit --config`.
TABLES = {
    "shipped": {"heat": "heat"}
    | seeded("heat", "heat", range(1, 3))
    | {name: name for name in (*TASKS[1:], "beam_strong")},
    "paper": {f"paper/{name}": f"paper/{name}" for name in TASKS},
    "losses": {
        "paper/heat, as printed": "paper/heat --model.loss.kind printed --trainer.max_steps 300",
        "paper/nagumo, as printed": "paper/nagumo --model.loss.kind printed --trainer.max_steps 300",
        "heat, pathwise": "heat --model.loss.kind pathwise --data.rollouts 32",
    },
    "split": {f"{name}, split": f"{name} {SPLIT}" for name in TASKS} | {"paper/heat, split": f"paper/heat {SPLIT}"},
    "ablation": {f"heat without {part}": f"heat {flags}" for part, flags in SWITCHED_OFF.items()},
    "harder": {f"{name} with Adam": f"{name} {ADAM}" for name in ("burgers", "heat2d", "kuramoto_sivashinsky")}
    | seeded("heat in 120 updates", SHORT, range(3))
    | seeded("heat in 120 updates with Adam at 1e-2", f"{SHORT} --model.optimizer.algorithm Adam", range(3))
    | seeded("microchannel", CHANNEL, range(1, 3))
    | seeded("microchannel without widening", f"{CHANNEL} {SWITCHED_OFF['widening']}", range(1, 3)),
    "expert": {
        "nagumo, fixed at our stand-in": f"nagumo {EXPERT} {FIXED}",
        "paper/nagumo, fixed at our stand-in": f"paper/nagumo {EXPERT} {FIXED}",
    },
    "beyond": {
        "heat2d": "heat2d",
        "heat2d, held at the start": f"heat2d {FIXED}",
        "allen_cahn2d": "allen_cahn2d",
        "kuramoto_sivashinsky": "kuramoto_sivashinsky",
        "beam_strong, priced commands": "beam_strong --model.actuators.command_price 1e-4",
        **{name: f"examples/{name}.yaml" for name in ("steel_bar", "microchannel", "pypde_plant")},
    },
}
HEADER = [
    "run",
    "updates",
    "objective",
    "no control",
    "optimum there",
    "best found",
    "command: mean; peak",
    "positions",
]


def program(*arguments: object) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "codesign", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True)


def outcome(name: str, flags: str, options: argparse.Namespace) -> dict[str, Any]:
    """The run's evaluation, from its folder if it is there already."""
    folder = options.out / "".join(letter if letter.isalnum() else "_" for letter in name.replace(",", ""))
    if not (folder / "result.json").exists():
        fit = ["--config", *shlex.split(flags), "--trainer.default_root_dir", folder]
        fit += ["--trainer.max_steps", 5, "--data.test_rollouts", 16] if options.smoke else []
        checkpoints = sorted(folder.glob("*/*/checkpoints/last.ckpt"))
        training = program("fit", *(["--ckpt_path", checkpoints[-1], "--trust"] if checkpoints else fit))
        diverged = "keep blowing up" in training.stderr
        if training.returncode and not diverged:
            raise SystemExit(f"error: {name} stopped:\n{training.stderr[-2000:]}")
        checkpoint = max(folder.glob("*/*/checkpoints/last.ckpt"))
        rollouts = ["--rollouts", 16, "--no-search"] if options.smoke else ["--rollouts", 4000]
        evaluation = program("evaluate", checkpoint, "--json", "--trust", *rollouts)
        if evaluation.returncode:
            raise SystemExit(f"error: evaluating {name} failed:\n{evaluation.stderr[-2000:]}")
        write_atomically(folder / "result.json", json.dumps(json.loads(evaluation.stdout) | {"diverged": diverged}))
        print(f"finished {name}", file=sys.stderr)
    return json.loads((folder / "result.json").read_text())


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "overflow"
    return f"{value:,.0f}" if 10**digits <= 10 * abs(value) < 1e8 else f"{value:.{digits}g}"


def row(name: str, result: dict[str, Any]) -> list[str]:
    means = result["mean_commands"]
    return [
        name,
        f"{result['updates']}{', blew up' * result['diverged']}",
        f"{number(result['objective'])} ± {number(result['objective_stderr'], 2)}",
        number(result["uncontrolled_objective"]),
        *(number(result[key]) if key in result else "" for key in ("optimum_at_positions", "best_objective")),
        f"{number(None if None in means else sum(means) / len(means), 3)}; {number(result['peak_command'], 3)}",
        format_layout(result["positions"], digits=2 if max(map(max, result["positions"])) < 100 else 4),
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
