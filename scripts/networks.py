"""Measures networks other than the default one: a convolutional one on nonlinear rods, and the local one on a ring."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import codesign


class Convolutional(codesign.PolicyNetwork):
    def __init__(self, channels: int = 8):
        self.channels = channels

    def build(self, shapes: Any) -> None:
        fields, points = shapes.readings
        self.features = nn.Sequential(
            nn.Conv1d(fields, self.channels, 5, padding=2),
            nn.ReLU(),
            nn.Conv1d(self.channels, self.channels, 5, stride=2, padding=2),
            nn.ReLU(),
        )
        self.head = nn.Linear(self.channels * ((points + 1) // 2) + shapes.signals + 1, shapes.commands)

    def forward(self, readings: Tensor, signals: Tensor, memory: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        return self.head(torch.cat([self.features(readings).flatten(1), signals, t[:, None]], 1)), memory


def rod(targets: list[dict[str, Any]], count: int, **equation: Any) -> dict[str, Any]:
    problem = {
        "equation": {"class_path": "ReactionAdvectionDiffusion", "init_args": equation},
        "cost": {"weight": 200, "targets": targets},
        **{"grid": {"points": 32}, "horizon": 1.0, "dt": 0.02, "rho": 20},
    }
    return {"model": {"problem": problem, "actuators": {"count": count, "width": 0.08}}}


ENDS = [{"region": [0.15, 0.35], "value": 1.0}, {"region": [0.65, 0.85], "value": -0.5}]
RODS = {
    "cubic": rod(ENDS, 3, diffusivity=0.1, reaction="2 * u - 3 * u^3", boundary="dirichlet"),
    "bistable": rod(
        [{"value": 0.0}], 3, diffusivity=0.02, reaction="3 * (u - u^3)", boundary="neumann", initial="normal(0, 0.5)"
    ),
    "flowing": rod(ENDS, 2, diffusivity=0.05, velocity="u", reaction="sin(3 * u)", boundary="dirichlet"),
}
MORE = {"model.actuators.count": 16}
TRANSFERS: dict[str, dict[str, Any]] = {
    "8, as trained": {},
    "16": MORE,
    "16, on a ring twice as long": MORE | {"model.problem.grid": {"length": 44.0, "points": 128}},
}


def fitted(folder: str, *configs: Any) -> tuple[Path, float]:
    """Return a new run, and the CPU seconds that it took."""
    trainer = {"default_root_dir": folder, "logger": False, "enable_progress_bar": False}
    began = time.process_time()
    return codesign.fit(*configs, {"trainer": trainer}), time.process_time() - began


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def compare_on_rods(folder: str, names: list[str], seeds: list[int]) -> None:
    print("| rod | seed | default | convolutional | excess | CPU seconds of each |", "|---" * 6 + "|", sep="\n")
    for name in names:
        for seed in seeds:
            shared = RODS[name], {"seed_everything": seed, "model.policy.linear_start": False}
            runs = [fitted(folder, *shared, {"model.policy.network": network}) for network in (None, Convolutional())]
            default, own = (codesign.evaluate(run, search=False, trust=True)["objective"] for run, _ in runs)
            seconds = ", ".join(f"{own:.0f}" for _, own in runs)
            print_row(name, seed, f"{default:.4g}", f"{own:.4g}", f"{own / default - 1:+.1%}", seconds)


def transfer_on_a_ring(folder: str, seeds: list[int]) -> None:
    print("| seed | actuators | objective | RMS | RMS with no control | tenth horizon |", "|---" * 6 + "|", sep="\n")
    for seed in seeds:
        local = {"seed_everything": seed, "model.policy.network": "LocalNetwork", "model.actuators.count": 8}
        run, _ = fitted(folder, "kuramoto_sivashinsky", local)
        for name, changes in TRANSFERS.items():
            result = codesign.evaluate(run, changes, rollouts=500, search=False)
            last = result["robustness"]["long_run"]["objective_by_horizon"][-1]
            figures = result["objective"], result["rms_error"][0], result["uncontrolled"]["rms_error"][0], last
            print_row(seed, name, *(f"{figure:.4g}" for figure in figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["rods", "ring"])
    parser.add_argument("--rods", nargs="+", choices=list(RODS), default=list(RODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    options = parser.parse_args()
    warnings.simplefilter("ignore", codesign.CodesignWarning)
    with tempfile.TemporaryDirectory() as folder:
        if options.table == "rods":
            compare_on_rods(folder, options.rods, options.seeds)
        else:
            transfer_on_a_ring(folder, options.seeds)


if __name__ == "__main__":
    main()
