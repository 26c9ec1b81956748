"""Train generated problems, several at a time, and keep what is finished.

This imports little of the package, so that it also runs on an earlier release.
"""

import json
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch

import codesign
from codesign.runs.checkpoint import LAST
from codesign.runs.files import write_atomically

WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
    "MALLOC_MMAP_THRESHOLD_": str(128 << 20),  # glibc then keeps freed memory, as it does for the command line
    "MALLOC_TRIM_THRESHOLD_": str(1 << 30),
}
NETWORK = {
    "model.policy": {"linear_start": False, "sees_time": False, "nonlinear_memory": False},
    "model.loss.gradient": "score_function",
    "model.optimizer.race": 0,
}
"""The paper's method with our departures from it, which the other recipes switch off one at a time."""
LOCAL = NETWORK | {"model.actuators.search": False}
RECIPES: dict[str, dict[str, Any]] = {
    "default": {},
    "black box": {},
    "network alone": NETWORK,
    "no memory": {"model.policy.memory": False},
    "local": LOCAL,
    "local, no settling": LOCAL | {"model.optimizer.settling": 0},
    "local, no widening": LOCAL | {"model.optimizer.widening": 0},
    "local, positions not held": LOCAL | {"model.optimizer.hold_positions": 0},
    "network, no tempering": NETWORK | {"model.loss.min_ess": 0},
    "network, no centring": NETWORK | {"model.loss.centred": False},
    "network, no cost to go": NETWORK | {"model.loss.cost_to_go": False},
    "network, no antithetic pairs": NETWORK | {"data.antithetic": False},
    "network, no orthonormal basis": NETWORK | {"model.policy.orthonormal": False},
    "network, no pilot scaling": NETWORK | {"model.policy.pilot_scaling": False},
    "network, Adam": NETWORK | {"model.optimizer.algorithm": "Adam", "model.optimizer.policy_lr": 3e-3},
    "network, no warm-up or decay": NETWORK | {"model.optimizer.warmup": 0, "model.optimizer.cosine_decay": False},
}


SMOKE = {
    "trainer.max_steps": 2,
    "data": {"validation_rollouts": 8, "test_rollouts": 16},
    "model": {"optimizer": {"race": 0}, "actuators": {"search": False}, "sensors": {"search": False}},
}


@dataclass(frozen=True)
class Workload:
    """Where runs are kept, how many are made at a time, and whether they are only to show that the code works."""

    out: Path
    jobs: int = 1
    is_smoke: bool = False

    @property
    def changes(self) -> dict[str, Any]:
        return SMOKE if self.is_smoke else {}

    def size(self, full: int, smoke: int = 1) -> int:
        return smoke if self.is_smoke else full


def remembered(path: Path, make: Any) -> Any:
    if not path.exists():
        write_atomically(path, json.dumps(make()))
    return json.loads(path.read_text())


def last_checkpoint(folder: Path) -> Path:
    return max(folder.glob(f"*/*/{LAST}"), key=os.path.getmtime)


def fitted(folder: Path, *configs: Any) -> Path:
    """Return the last checkpoint of the run in that folder, after making or finishing it if need be."""
    if not any(folder.glob(f"*/*/{LAST}")):
        codesign.fit(*configs, _quietly_in(folder))
    elif not any(folder.glob("*/*/design.json")):
        codesign.fit({"ckpt_path": last_checkpoint(folder)}, trust=True)
    return last_checkpoint(folder)


def _quietly_in(folder: Path) -> dict[str, Any]:
    return {"trainer": {"logger": False, "enable_progress_bar": False, "default_root_dir": folder}}


def trained(model: dict[str, Any], recipe: str, folder: Path, work: Workload) -> tuple[Path, float]:
    """The checkpoint, which states the real equation whatever it was trained on; and the seconds that `fit` took."""
    problem = model["problem"]
    hidden = {}
    if recipe == "black box":
        from benchmarks.problems import Hidden

        hidden["model.problem.equation"] = Hidden(problem, model["actuators"].get("field"))
    start = time.perf_counter()
    try:
        codesign.fit({"model": model}, hidden, RECIPES[recipe], work.changes, _quietly_in(folder))
    except codesign.RunError:
        return Path(), time.perf_counter() - start
    seconds, path = time.perf_counter() - start, last_checkpoint(folder)
    checkpoint = torch.load(path)
    checkpoint["codesign"]["config"]["model"]["problem"]["equation"] = problem["equation"]
    torch.save(checkpoint, path)
    return path, seconds


def in_parallel(jobs: int, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    """Make the calls in so many processes of one thread each, and yield their results in order."""
    return _workers(jobs).map(function, *zip(*calls, strict=True))


@cache
def _workers(jobs: int) -> ProcessPoolExecutor:
    os.environ |= WORKER_ENVIRONMENT
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
