"""Time the default update of `fit`, alone or beside JAX."""

import statistics
from functools import partial
from typing import Any

from benchmarks import contenders
from benchmarks.contenders import Contender, Stopwatch

TASKS = ("burgers", "nagumo", "kuramoto_sivashinsky", "allen_cahn2d")
"""Shipped configs. They were chosen before any was timed."""
WITHOUT_RACE = ["--model.optimizer.race", "0"]
"""The race decides only where the updates begin, and would take most of the benchmark's time."""
WARM_UP = 100
"""By then the positions move, and the weights of the rollouts are no longer tempered."""
STRETCH = 100
"""Updates per timed stretch of `fit`: each holds one validation and one checkpoint."""
TOLERANCES = {"loss": 1e-4, "weights": 1e-2, "positions": 1e-2}
"""How far JAX's loss and gradients may be from ours, relative to their norms, in float32."""


def alone(rounds: int, names: list[str], flags: list[str]) -> None:
    print("| task | fit |\n|---|---|")
    for name in names:
        ours = Contender(contenders.fit, ["--config", name, *WITHOUT_RACE, *flags], WARM_UP)
        print(f"| {name} | {1e3 * statistics.median(ours.time(STRETCH) for _ in range(rounds)):.1f} ms |", flush=True)
        ours.finish()
    print()


def beside_jax(rounds: int, names: list[str], flags: list[str]) -> None:
    print("| task | fit | JAX | JAX / fit | differences: loss, weights, positions | JAX's fastest settings |")
    print("|---" * 6 + "|")
    for name in names:
        ours = Contender(contenders.fit, ["--config", name, *WITHOUT_RACE, *flags], WARM_UP, partial(_arrays, name))
        rival = Contender(_jax, ours.findings)
        times = [(ours.time(STRETCH), rival.time_for(1.0)) for _ in range(rounds)]
        ours.finish(), rival.finish()
        settings, differences = rival.findings
        cells = [name, *(f"{1e3 * statistics.median(column):.1f} ms" for column in zip(*times, strict=True))]
        cells.append(f"{statistics.median(theirs / own for own, theirs in times):.2f}")
        cells.append(", ".join(f"{value:.0e}" for value in differences.values()))
        cells.append("; ".join(f"{key}: {value}" for key, value in settings.items()))
        print("|", " | ".join(cells), "|", flush=True)
    print()


def _arrays(name: str, module: Any) -> dict[str, Any]:
    from benchmarks.pathwise.arrays import arrays_of

    return arrays_of(name, module)


def _jax(watch: Stopwatch, task: dict[str, Any]) -> None:
    from benchmarks.pathwise.jax_update import fastest

    update = fastest(task)
    differences = update.disagreement()
    if not all(differences[key] < tolerance for key, tolerance in TOLERANCES.items()):
        raise ValueError(f"JAX makes another update, so its time would mean nothing. It differs by {differences}.")
    watch.left, watch.findings = 3, lambda: (update.settings, differences)
    while True:
        if not update() < float("inf"):
            raise FloatingPointError("the JAX update blew up, so its time would mean nothing")
        watch.tick()
