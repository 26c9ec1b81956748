"""The whole command `fit --config heat`: where its time goes, and two of it side by side."""

import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks import contenders

HEAT = ["--config", "heat"]
TRIES = 5
TUNING = ("OMP_", "GOMP_", "MKL_", "KMP_")


def stages() -> None:
    context, rows = multiprocessing.get_context("spawn"), []
    for _ in range(TRIES):
        seconds = context.SimpleQueue()
        process = context.Process(target=contenders.outside_the_loop, args=(seconds, HEAT))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit("error: the fit failed.")
        rows.append(seconds.get())
    print("| importing torch and Lightning | the start | the loop | all else |\n" + "|---" * 4 + "|")
    print("|", " | ".join(f"{statistics.median(column):.2f} s" for column in zip(*rows, strict=True)), "|\n")


def side_by_side() -> None:
    ratios = [_at_once(2) / _at_once(1) for _ in range(TRIES)]
    print(f"Two fits side by side take {', '.join(f'{ratio:.2f}' for ratio in ratios)} times as long as one.\n")


def _at_once(count: int) -> float:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(TUNING)}
    with tempfile.TemporaryDirectory() as root:
        command, start = [sys.executable, "-m", "codesign", "fit", *HEAT], time.perf_counter()
        commands = [[*command, "--trainer.default_root_dir", f"{root}/{number}"] for number in range(count)]
        quiet = subprocess.DEVNULL
        fits = [subprocess.Popen(own, env=environment, stdout=quiet, stderr=quiet) for own in commands]
        codes = [fit.wait() for fit in fits]
        if any(codes):
            raise SystemExit("error: a fit failed.")
        return time.perf_counter() - start
