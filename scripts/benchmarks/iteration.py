"""Time and memory of one update: beside JAX, and as the problem changes."""

import statistics
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import contenders
from benchmarks.arrays import as_arrays
from benchmarks.contenders import Contender
from benchmarks.tasks import PAPER_ROLLOUTS, TASKS, on_square_mesh

STRETCH = 100
"""Updates per timed stretch of `fit`: each holds one validation and one checkpoint."""
MATMUL_SIZE = 1024


def compare(rounds: int, names: list[str]) -> dict[str, float]:
    """Print the comparison, and return JAX's seconds per iteration for each task."""
    print("| task | fit | JAX | JAX / fit | bare loop | Lightning adds | plain PyTorch | matmul floor | GB: fit, JAX |")
    print("|---" * 9 + "|")
    jax_seconds, peak_rate = {}, _peak_rate()
    for name in names:
        task, arguments = as_arrays(name), TASKS[name]
        running = {
            "jax": _fastest_jax(task),
            "fit": Contender(contenders.fit, arguments),
            "bare": Contender(contenders.bare, arguments),
            "plain": Contender(contenders.bare, arguments, 3, environment={"SPDE_CODESIGN_NATIVE": "0"}),
        }
        seconds = {"jax": 1.5, "bare": 1.0, "plain": 0.3}
        times = [
            {key: own.time_for(seconds[key]) if key in seconds else own.time(STRETCH) for key, own in running.items()}
            for _ in range(rounds)
        ]
        peaks = {key: contender.finish() / 1e9 for key, contender in running.items()}
        ms = {key: 1e3 * statistics.median(row[key] for row in times) for key in running}
        speed_up, overhead = _ratio(times, "jax", "fit"), _ratio(times, "fit", "bare")
        floor = f"{1e3 * _flops(task) / peak_rate:.1f} ms" if name in PAPER_ROLLOUTS else ""
        print(
            f"| {name} | {ms['fit']:.1f} ms | {ms['jax']:.1f} ms | {speed_up:.2f} | {ms['bare']:.1f} ms "
            f"| {overhead - 1:.0%} | {ms['plain']:.1f} ms | {floor} | {peaks['fit']:.2f}, {peaks['jax']:.2f} |",
            flush=True,
        )
        jax_seconds[name] = ms["jax"] / 1e3
    print(f"\nThe floor is at {peak_rate / 1e9:.0f} GFLOP/s, the best of NumPy's and PyTorch's large matmul.\n")
    return jax_seconds


def scaling(rounds: int) -> None:
    print("| task | change | update | time ratio | peak memory | memory ratio |\n" + "|---" * 6 + "|")
    heat, plate, finer = TASKS["heat"], TASKS["heat2d"], ["--model.problem.grid.points", "[102, 102]"]
    of_heat = {
        "command limits": [*heat, "--model.actuators.command_limits", "[-200, 200]"],
        "10 x the rollouts": [*heat, "--data.rollouts", "2000"],
        "10 x the steps": [*heat, "--model.problem.horizon", "10"],
        "10 x the points": [*heat, "--model.problem.grid.points", "640"],
    }
    _beside("heat", heat, of_heat, rounds)
    windy = TASKS["windy plate"]
    of_plate = {"wind": windy, "10 x the nodes": [*plate, *finer], "both": [*windy, *finer]}
    _beside("heat2d", plate, of_plate, rounds)
    with tempfile.TemporaryDirectory() as folder:
        coarse, fine = ([*windy, *on_square_mesh(points, Path(folder))] for points in (32, 102))
        _beside("windy plate on a mesh", coarse, {"10 x the nodes": fine}, rounds)
    print()


def _beside(task: str, arguments: list[str], changed: dict[str, list[str]], rounds: int) -> None:
    running = {name: Contender(contenders.fit, flags, 6) for name, flags in ({"": arguments} | changed).items()}
    times = [{name: contender.time_for(1.0) for name, contender in running.items()} for _ in range(rounds)]
    peaks = {name: contender.finish() for name, contender in running.items()}
    for name in running:
        time = f"{1e3 * statistics.median(row[name] for row in times):.0f} ms | {_ratio(times, name, ''):.2f}"
        memory = f"{peaks[name] / 1e9:.2f} GB | {peaks[name] / peaks['']:.1f}"
        print(f"| {'' if name else task} | {name} | {time} | {memory} |", flush=True)


def _ratio(times: list[dict[str, float]], top: str, bottom: str) -> float:
    return statistics.median(row[top] / row[bottom] for row in times)


def _fastest_jax(task: dict[str, Any]) -> Contender:
    """Tries the other value of each setting in turn, and keeps it if it is faster."""
    choices: dict[str, tuple[Any, Any]] = {"shards": (2, 1), "block": (5, 50), "generator": ("threefry2x32", "rbg")}
    if "solver" in task and not task["modes"]:
        choices["solve_by"] = ("bands", "inverse")
    if task.get("diagonals"):
        choices["by_diagonals"] = (True, False)

    def started(settings: dict[str, Any]) -> Contender:
        return Contender(contenders.jax, task | settings, environment={"JAX_SHARDS": str(settings["shards"])})

    settings = {key: values[0] for key, values in choices.items()}
    best = started(settings)
    for key, (_, other) in choices.items():
        rival = started(settings | {key: other})
        if statistics.median(rival.time_for(0.2) / best.time_for(0.2) for _ in range(3)) < 1:
            best, rival, settings[key] = rival, best, other
        rival.finish()
    return best


def _peak_rate() -> float:
    best = 0.0
    for library in ("numpy", "torch"):
        contender = Contender(contenders.matmul, MATMUL_SIZE, library)
        best = max(best, *(2 * MATMUL_SIZE**3 / contender.time(10) for _ in range(3)))
        contender.finish()
    return best


def _flops(task: dict[str, Any]) -> float:
    """The matrix products of one update: the policy forward and backward, the solver, the footprints."""
    layers = [matrix.shape[0] * (matrix.shape[1] - 1) for matrix in task["matrices"]]
    solver = sum(task[key].size for key in ("from_state", "from_drift") if task[key] is not None)
    footprints = 3 * task["actuators"] * len(task["points"])
    return 2 * task["steps"] * task["rollouts"] * (2 * sum(layers) + sum(layers[1:]) + solver + footprints)
