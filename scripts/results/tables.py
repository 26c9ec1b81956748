"""Each table of docs/results.md: its columns, and how its rows are made."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import c_controllers
import designs
import nonlinear_designs
import open_loop_optima
import soft_arm
import steady_errors
import torch
from benchmarks import continuous_flow
from benchmarks.fits import RECIPES, Workload

import codesign
from codesign.runs.checkpoint import read_run
from results import runs
from results.page import Row, number
from results.runs import CHAOS, EXAMPLES, FLOW, PAPER_TASKS, SEEDS

FURTHER = ("beam_strong", "cantilever", "heat2d", "allen_cahn2d", CHAOS, "fitzhugh_nagumo", "unstable_burgers")
SHIPPED = (*PAPER_TASKS, *FURTHER, "tubular_reactor", *EXAMPLES)
FLOWS = {FLOW: 0.41, f"{FLOW}, mu0 0.56": 0.56, f"{FLOW}, three pairs": 0.41, f"{FLOW}, no memory": None}
"""Each run's mu0, if the continuous problem can score it."""
IN_C = ("paper/heat", "board", "soft_arm", "allen_cahn2d")
PAPER_COLUMNS = {
    "paper's settings": "paper/{}",
    "paper's, split": "paper/{}, split",
    "paper's, expert's positions": "paper/{}, expert",
    "ours, local": "{}, local",
    "ours, split": "{}, split",
    "ours, expert's positions": "{}, expert",
}
ABLATIONS = [recipe for recipe in RECIPES if recipe not in ("black box", "no memory")]
WITH_COMMANDS = ("paper/nagumo", "paper/nagumo, expert", "nagumo, local", "nagumo, expert", "beam, local")
"""The runs of the paper's tasks whose commands a claim concerns."""
REACTOR_LIMIT = 80


class Table(NamedTuple):
    header: str
    rows: Callable[[Workload], list[Row]]

    @property
    def columns(self) -> list[str]:
        return self.header.split(" | ")


def seeds(work: Workload) -> list[Row]:
    rows = []
    for name, numbers in SEEDS.items():
        numbers = numbers[: work.size(len(numbers))]
        results = runs.evaluations([f"{name}, seed {seed}" for seed in numbers], work).values()
        rows.append({"run": name, "seeds": f"{numbers[0]} to {numbers[-1]}"})
        for column, key in (("objective", "objective"), ("classical start", "classical_objective")):
            if values := [result[key] or math.inf for result in results if key in result]:
                rows[-1][column] = f"{number(min(values))} to {number(max(values))}"
    return rows


def flow(work: Workload) -> list[Row]:
    rows = runs.rows(FLOWS, work)
    for row, (name, mu0) in zip(rows, FLOWS.items(), strict=True):
        if mu0 is not None:
            controller = codesign.load(runs.checkpoint(name, work))
            layout = [points[:, 0].tolist() for points in (controller.positions, controller.sensor_positions)]
            row["score"] = f"{continuous_flow.score(mu0, *layout):#.5g}"
            for own_mu0, actuators, sensors, cost in continuous_flow.PUBLISHED:
                if own_mu0 == mu0 and len(actuators) == len(sensors) == len(layout[0]):
                    row["published"] = f"{cost:#.5g}"
    return rows


@torch.no_grad()
def reactor(work: Workload) -> list[Row]:
    runs.evaluations(["tubular_reactor"], work)
    loop, count = read_run(runs.checkpoint("tubular_reactor", work)).closed_loop(), work.size(runs.ROLLOUTS, 16)
    states = loop.run(loop.sample((0,), range(count))).physical_states
    excess = states[:, :, loop.task.problem.fields.names.index("T")].amax((0, 2)) - REACTOR_LIMIT
    share, largest = (excess > 0).double().mean(), excess.max().clamp(min=0)
    return [{"rollouts": f"{count:,}", "over 80 °C": f"{share:.2%}", "largest excess": f"{largest:.2f} K"}]


def meshes(work: Workload) -> list[Row]:
    rows = runs.rows(names := ("board", "board, evenly spread", "bracket"), work)
    nodes = [read_run(runs.checkpoint(name, work)).closed_loop().task.domain.size for name in names]
    return [row | {"nodes": f"{count:,}"} for row, count in zip(rows, nodes, strict=True)]


def plate(work: Workload) -> list[Row]:
    (result,) = runs.evaluations(["piezo_plate"], work).values()
    row = runs.row("piezo_plate", result)
    return [row | {"objective": number(result["objective"]), "gap to its optimum": row.get("gap to it", "")}]


def in_c(work: Workload) -> list[Row]:
    runs.evaluations(IN_C, work)
    return [{"run": name} | c_controllers.row(runs.checkpoint(name, work), work.size(64, 2)) for name in IN_C]


def printed_loss(work: Workload) -> list[Row]:
    results = runs.evaluations([name for name in runs.RUNS if name.endswith("as printed")], work)
    rows = []
    for name, result in results.items():
        is_worse = (result["objective"] or math.inf) > result["uncontrolled_objective"]
        rows.append({"run": name, "within 300 updates": "diverges" if result["diverged"] or is_worse else "trains"})
    return rows


def paper(work: Workload) -> list[Row]:
    cells = {form.format(task): (task, column) for task in PAPER_TASKS for column, form in PAPER_COLUMNS.items()}
    rows = {task: {"task": task} for task in PAPER_TASKS}
    for name, result in runs.evaluations([name for name in cells if name in runs.RUNS], work).items():
        task, column = cells[name]
        rows[task][column] = number(result["objective"])
        if name in WITH_COMMANDS:
            rows[task][column] += f" ({runs.row(name, result)['mean command']})"
    return list(rows.values())


def linear(kind: str, counts: dict[str, int], work: Workload, has_plates: bool = True) -> list[Row]:
    """Summarise each recipe on the first so many seeds."""
    work, rows = replace(work, out=work.out / kind), []
    for recipe, count in counts.items():
        chosen = designs.chosen_seeds(designs.FIRST_SEED, work.size(count), has_plates)
        rows += designs.rows(kind, chosen, [recipe], work)
    return rows


def nonlinear(kind: str, recipe: str, first: int, count: int, work: Workload, by_family: bool = False) -> list[Row]:
    chosen = range(first, first + work.size(count))
    results = nonlinear_designs.outcomes(kind, chosen, recipe, replace(work, out=work.out / kind))
    return nonlinear_designs.by_family(chosen, results) if by_family else [nonlinear_designs.summary(results)]


DEFAULT_NONLINEAR = partial(nonlinear, "nonlinear_designs", "default", 1050, 42)
GAPS = "recipe | problems | within 0.5% | 1% | 3% | median gap | worst"
TABLES = {
    "shipped": Table(
        "run | objective | classical start | no control | best optimum found | gap | command: mean; peak",
        partial(runs.rows, SHIPPED),
    ),
    "seeds": Table("run | seeds | objective | classical start", seeds),
    "nonlinear": Table("problems | within 1% | under it | blown up | median fit | median reference", DEFAULT_NONLINEAR),
    "families": Table(
        "family | what makes it hard | problems | median gap | worst gap | classical start: median; worst",
        partial(DEFAULT_NONLINEAR, by_family=True),
    ),
    "black-boxes": Table(
        "problems | median gap | worst gap | median fit", partial(nonlinear, "nonlinear_designs", "black box", 1050, 12)
    ),
    "open-loop": Table("controller | mean objective | over the open-loop optima", open_loop_optima.rows),
    "reactor": Table("rollouts | over 80 °C | largest excess", reactor),
    "linear": Table(GAPS, partial(linear, "designs", {"default": 36, "local": 36, "black box": 12})),
    "ablations": Table(GAPS, partial(linear, "designs", dict.fromkeys(ABLATIONS, 11), has_plates=False)),
    "sensors": Table(
        GAPS, partial(linear, "sensed_designs", {"default": 30, "black box": 4, "network alone": 4, "no memory": 4})
    ),
    "flow": Table("run | objective | best optimum found | gap | score | published", flow),
    "linear-rig": Table("problems | within 0.5% | worst", partial(linear, "rig_designs", {"default": 18})),
    "nonlinear-rig": Table(
        "problems | within 1% | median gap | worst gap",
        partial(nonlinear, "nonlinear_rig_designs", "default", 1100, 12),
    ),
    "steady-errors": Table("set point | second horizon | third | fourth to tenth", steady_errors.rows),
    "c": Table("run | objective, C over Python | time per step | size", in_c),
    "swings": Table("start | largest distance between the tips", soft_arm.swing_rows),
    "arm": Table("design | objective | tip's miss | when the controller drives PyElastica", soft_arm.reaching_rows),
    "plate": Table("run | objective | no control | gap to its optimum", plate),
    "meshes": Table("run | nodes | objective | no control | optimum at its positions | gap to it", meshes),
    "printed-loss": Table("run | within 300 updates", printed_loss),
    "paper": Table(" | ".join(["task", *PAPER_COLUMNS]), paper),
}
