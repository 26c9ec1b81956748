"""Time and memory of one paper-size update, and how they grow."""

import statistics
from typing import Any

from benchmarks import contenders
from benchmarks.contenders import Contender
from benchmarks.tasks import PAPER_ROLLOUTS, as_arrays, paper_size

STRETCH = 100
"""Updates per timed stretch: each holds one validation and one checkpoint."""
MATMUL_SIZE = 1024


def compare(rounds: int) -> dict[str, float]:
    """Print the comparison, and return JAX's seconds per iteration for each task."""
    print("| task | fit | JAX | JAX / fit | bare loop | Lightning adds | plain PyTorch | matmul floor | GB: fit, JAX |")
    print("|---" * 9 + "|")
    jax_seconds, peak_rate = {}, _peak_rate()
    for name in PAPER_ROLLOUTS:
        task, arguments = as_arrays(name), paper_size(name)
        running = {
            "jax": _fastest_jax(task),
            "fit": Contender(contenders.fit, arguments),
            "bare": Contender(contenders.bare, arguments),
            "plain": Contender(contenders.bare, arguments, environment={"SPDE_CODESIGN_NATIVE": "0"}),
        }
        lengths = {"fit": STRETCH, "jax": STRETCH // 2, "bare": STRETCH, "plain": STRETCH // 10}
        times = [{key: contender.time(lengths[key]) for key, contender in running.items()} for _ in range(rounds)]
        peaks = {key: contender.finish() / 1e9 for key, contender in running.items()}
        ms = {key: 1e3 * statistics.median(row[key] for row in times) for key in running}
        speed_up, overhead = (
            statistics.median(row[a] / row[b] for row in times) for a, b in (("jax", "fit"), ("fit", "bare"))
        )
        print(
            f"| {name} | {ms['fit']:.1f} ms | {ms['jax']:.1f} ms | {speed_up:.2f} | {ms['bare']:.1f} ms "
            f"| {overhead - 1:.0%} | {ms['plain']:.1f} ms | {1e3 * _flops(task) / peak_rate:.1f} ms "
            f"| {peaks['fit']:.2f}, {peaks['jax']:.2f} |",
            flush=True,
        )
        jax_seconds[name] = ms["jax"] / 1e3
    print(f"\nThe floor is at {peak_rate / 1e9:.0f} GFLOP/s, the best of NumPy's and PyTorch's large matmul.\n")
    return jax_seconds


def scaling(rounds: int) -> None:
    variants = {
        "paper-size heat": [],
        "10 x the rollouts": ["--data.rollouts", "2000"],
        "10 x the steps": ["--model.problem.horizon", "10"],
        "10 x the points": ["--model.problem.grid.points", "640"],
    }
    running = {name: Contender(contenders.fit, [*paper_size("heat"), *flags], 5) for name, flags in variants.items()}
    base = next(iter(variants))
    times = [{name: c.time(STRETCH if name == base else 10) for name, c in running.items()} for _ in range(rounds)]
    peaks = {name: contender.finish() for name, contender in running.items()}
    print("| size | update | time ratio | peak memory | memory ratio |\n" + "|---" * 5 + "|")
    for name in variants:
        seconds = statistics.median(row[name] for row in times)
        ratio = statistics.median(row[name] / row[base] for row in times)
        memory = f"{peaks[name] / 1e9:.2f} GB | {peaks[name] / peaks[base]:.1f}"
        print(f"| {name} | {1e3 * seconds:.0f} ms | {ratio:.1f} | {memory} |")
    large = Contender(contenders.fit, ["--config", "heat2d", "--model.problem.grid.points", "[128, 128]"], 2)
    print(f"| heat2d at 128 x 128 | {1e3 * large.time(STRETCH // 2):.0f} ms | | {large.finish() / 1e9:.2f} GB | |\n")


def _fastest_jax(task: dict[str, Any]) -> Contender:
    tried = [
        Contender(contenders.jax, task | {"block": block}, environment={"JAX_SHARDS": str(shards)})
        for shards in (1, 2)
        for block in (5, 50)
    ]
    times = [[contender.time(10) for contender in tried] for _ in range(3)]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    best = tried.pop(medians.index(min(medians)))
    for contender in tried:
        contender.finish()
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
    solver = task["from_state"].size + (task["from_drift"].size if task["name"] == "beam" else 0)
    footprints = 3 * len(task["fractions"]) * len(task["nodes"])
    return 2 * task["steps"] * task["rollouts"] * (2 * sum(layers) + sum(layers[1:]) + solver + footprints)
