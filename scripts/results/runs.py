"""The runs of shipped configs that the tables draw on, and their evaluations."""

import math
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from benchmarks.fits import Workload, fitted, in_parallel, last_checkpoint, remembered

import codesign
from codesign.config.files import shipped_names
from results.page import Row, number, percent

ROOT = Path(__file__).parents[2]
EXAMPLES = ("steel_bar", "microchannel", "pypde_plant")
PAPER_TASKS = ("heat", "burgers", "nagumo", "beam")
CHAOS, FLOW = "kuramoto_sivashinsky", "ginzburg_landau"
SEEDS = {CHAOS: range(10), f"{CHAOS}, four noisy sensors and memory": range(5)}

SENSED = {"model.sensors": {"count": 4, "noise": 0.05}, "model.policy.memory": True}
EXPERT = {"model.actuators": {"positions": [3.5, 4.0, 4.5], "learn_positions": False}}
LOCAL = {"model.actuators.search": False, "model.optimizer.settling": 0}
BUNCHED = {"beam": {"model.actuators.min_spacing": 0.03}}
SPLIT = {"model.optimizer.alternate": 25}
PRINTED = {"model.loss.kind": "printed", "trainer.max_steps": 300}
SPREAD = {
    "model.actuators": {"positions": [[17, 30], [50, 30], [83, 29]], "learn_positions": False},
    "model.sensors.positions": [[17, 30], [50, 30], [83, 30]],
}

RUNS: dict[str, list[Any]] = {
    **{name: [name] for name in shipped_names()},
    **{name: [ROOT / "examples" / f"{name}.yaml"] for name in EXAMPLES},
    **{
        f"{name}, seed {seed}": [CHAOS, {} if name == CHAOS else SENSED, {"seed_everything": seed}]
        for name, seeds in SEEDS.items()
        for seed in seeds
    },
    f"{FLOW}, mu0 0.56": [FLOW, {"model.problem.equation.init_args.mu0": 0.56}],
    f"{FLOW}, three pairs": [FLOW, {"model.actuators.count": 3, "model.sensors.count": 3}],
    f"{FLOW}, no memory": [FLOW, {"model.policy.memory": False}],
    "board, evenly spread": ["board", SPREAD],
    **{f"paper/{name}, as printed": [f"paper/{name}", PRINTED] for name in ("heat", "nagumo")},
    **{f"{name}, local": [name, LOCAL, BUNCHED.get(name, {})] for name in PAPER_TASKS},
    **{f"{name}, split": [name, LOCAL, BUNCHED.get(name, {}), SPLIT] for name in PAPER_TASKS},
    "paper/heat, split": ["paper/heat", SPLIT],
    "nagumo, expert": ["nagumo", EXPERT, {"model.policy.linear_start": False}],
    "paper/nagumo, expert": ["paper/nagumo", EXPERT],
}
"""What `codesign.fit` is given for each run."""
ROLLOUTS, FEWER_ROLLOUTS = 4000, {"bracket": 500}
BLOW_UPS = ("keep blowing up", "blow up under this controller")


def folder_name(name: str) -> str:
    return "".join(letter if letter.isalnum() else "_" for letter in name.replace(",", ""))


def checkpoint(name: str, work: Workload) -> Path:
    """Return the last checkpoint of a run that `evaluations` has made."""
    return last_checkpoint(work.out / folder_name(name))


def evaluations(names: Iterable[str], work: Workload) -> dict[str, dict[str, Any]]:
    """Train and evaluate those runs, unless that is done."""
    names = list(names)
    return dict(zip(names, in_parallel(work.jobs, _evaluation, [(name, work) for name in names]), strict=True))


def _evaluation(name: str, work: Workload) -> dict[str, Any]:
    folder = work.out / folder_name(name)

    def make() -> dict[str, Any]:
        warnings.simplefilter("ignore")
        diverged = False
        try:
            fitted(folder, *RUNS[name], work.changes)
        except codesign.RunError as error:
            if not (diverged := any(words in str(error) for words in BLOW_UPS)):
                raise
        rollouts = 16 if work.is_smoke else FEWER_ROLLOUTS.get(name, ROLLOUTS)
        result = codesign.evaluate(last_checkpoint(folder), rollouts=rollouts, search=not work.is_smoke, trust=True)
        print(f"finished {name}", file=sys.stderr)
        return result | {"diverged": diverged}

    return remembered(folder / "result.json", make)


def row(name: str, result: dict[str, Any]) -> Row:
    """Return every cell that an evaluation gives. Each table picks its own."""
    means = result["mean_commands"]
    mean_command = number(None if None in means else sum(means) / len(means), 3)
    cells = {
        "run": f"{name}, blew up" if result["diverged"] else name,
        "objective": f"{number(result['objective'])} ± {number(result['objective_stderr'], 2)}",
        "no control": number(result["uncontrolled_objective"]),
        "mean command": mean_command,
        "command: mean; peak": f"{mean_command}; {number(result['peak_command'], 3)}",
    }
    objectives = {
        "classical start": "classical_objective",
        "best optimum found": "best_objective",
        "optimum at its positions": "optimum_at_positions",
    }
    cells |= {column: number(result[key]) for column, key in objectives.items() if key in result}
    gaps = {"gap": result.get("total_gap"), "gap to it": result.get("policy_gap")}
    return cells | {column: percent(gap) for column, gap in gaps.items() if gap is not None and math.isfinite(gap)}


def rows(names: Iterable[str], work: Workload) -> list[Row]:
    return [row(name, result) for name, result in evaluations(names, work).items()]
