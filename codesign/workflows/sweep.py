"""Fit many variations of one config, each in a process of its own."""

import hashlib
import itertools
import json
import math
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from codesign.config.files import Config, Request
from codesign.config.objects import as_data, read_sources
from codesign.config.trust import model_classes
from codesign.errors import InputError, RunError, require, require_positive
from codesign.reports.sweep_results import Row, with_spread, write_results
from codesign.runs.checkpoint import LAST
from codesign.runs.folder import write_config
from codesign.runs.record import read_record
from codesign.training.signals import NotedSignals
from codesign.workflows.job import prepare
from codesign.workflows.training import full_config

MAX_RUNS = 10_000


@dataclass(frozen=True)
class Trial:
    """One combination of a sweep's settings, and the folder in which it runs."""

    values: dict[str, Any]
    """The value of each varied key, and the seed."""
    config: Config
    folder: Path

    @property
    def run(self) -> Path | None:
        """The run folder, or None until it has a checkpoint."""
        found = list(self.folder.glob(f"*/*/{LAST}"))
        return max(found, key=os.path.getmtime).parents[1] if found else None

    @property
    def record(self) -> dict[str, Any]:
        """The content of the run's design.json, which is empty until the run has finished."""
        return read_record(self.run) if self.run else {}

    @property
    def log(self) -> Path:
        return self.folder / "fit.log"


def run_sweep(
    base: Config, vary: Mapping[str, Sequence[Any]], seeds: Sequence[int] | None, out: Path, jobs: int | None
) -> list[Row]:
    """Fit every combination, write the table and the plot, and return one row for each run.

    Finished runs are kept and unfinished ones resume, so the same call goes on where the last one stopped.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    jobs = cores if jobs is None else jobs
    require_positive(jobs=jobs)
    trials = _trials(base, vary, [base.get("seed_everything", 0)] if seeds is None else seeds, out.absolute())
    waiting = list({trial.folder: trial for trial in trials if not trial.record}.values())
    _run_trials(waiting, jobs, max(1, cores // jobs))
    rows = [_row(trial) for trial in trials]
    rows = with_spread(rows, list(vary))
    write_results(rows, list(vary), out)
    return rows


def _trials(base: Config, vary: Mapping[str, Sequence[Any]], seeds: Sequence[int], out: Path) -> list[Trial]:
    """List every combination, and check each before any of them runs."""
    require("ckpt_path" not in base, "ckpt_path", "has no place in a sweep, which resumes its runs by itself.")
    require("seed_everything" not in vary, "vary", "takes no seeds. Give them as seeds.")
    lists = {key: as_data(values) for key, values in vary.items()}
    lists["seed_everything"] = list(seeds)
    for key, values in lists.items():
        require(isinstance(values, list) and values, key, "needs a list of values to try, such as [1, 2, 3].")
    require(math.prod(map(len, lists.values())) <= MAX_RUNS, "vary", f"makes over {MAX_RUNS:,} runs. Vary less.")
    trials, shared = [], {"data": {"test_seed": _test_seed(base)}}
    for combination in itertools.product(*lists.values()):
        values = dict(zip(lists, combination, strict=True))
        try:
            config = _checked(read_sources([base, shared, values]))
        except InputError as error:
            raise InputError(f"{error} (with {_label(values)})") from None
        digest = hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:8]
        name = re.sub(r"[^\w.=+-]+", "_", _label(values))[:100]
        folder = out / "runs" / f"{name}-{digest}"
        if not folder.exists():
            folder = next((each for each in sorted(folder.parent.glob(f"{name}-*")) if _holds(each, config)), folder)
        trials.append(Trial(values, config, folder))
    return trials


def _test_seed(base: Config) -> Any:
    """Return the one seed of all runs' test noise, so that they differ only by what was learned."""
    stated, seed = base.get("data", {}).get("test_seed"), base.get("seed_everything", 0)
    return stated if stated is not None else 0 if isinstance(seed, bool) else seed


def _holds(folder: Path, config: Config) -> bool:
    """Tell whether an earlier release made that folder for this config. It lacked some keys, so its name differs."""
    try:
        stored = read_sources([folder / "config.yaml"])
        if "test_seed" in stored.get("data", {}):
            return False
        return _checked(read_sources([stored, {"data.test_seed": config["data"]["test_seed"]}])) == config
    except InputError:
        return False


def _checked(config: Config) -> Config:
    """Return the config with its defaults, and refuse one that another process could not run."""
    require(not isinstance(config["seed_everything"], bool), "seed_everything", "must be a number in a sweep.")
    job = prepare(Request(config), "fit")
    full_config(job)
    require(not job.objects, "trainer", "holds objects, which cannot reach other processes. Name their classes.")
    for path in model_classes(job.config["model"]):
        require(not path.startswith("__main__."), "model", f"{path} must be defined in a file of its own.")
    return job.config_as_asked | {"trainer": job.config["trainer"] | {"enable_progress_bar": False}}


def _label(values: dict[str, Any]) -> str:
    return " ".join(f"{key.rpartition('.')[2].removesuffix('_everything')}={value}" for key, value in values.items())


def _run_trials(waiting: list[Trial], jobs: int, threads: int) -> None:
    """Run the trials, `jobs` at a time. If the sweep is stopped, wait for those that are running to save."""
    running: list[tuple[Trial, subprocess.Popen[bytes]]] = []
    signals, total = NotedSignals(), len(waiting)
    signals.listen([signal.SIGTERM])
    try:
        while (waiting or running) and not signals.received:
            while waiting and len(running) < jobs:
                running.append((waiting[0], _start(waiting.pop(0), threads)))
            time.sleep(0.1)
            for trial, process in [pair for pair in running if pair[1].poll() is not None]:
                running.remove((trial, process))
                done = total - len(waiting) - len(running)
                outcome = "failed" if process.returncode else "finished"
                print(f"sweep: {done} of {total}, {_label(trial.values)} {outcome}", file=sys.stderr)
    finally:
        for _, process in running:
            process.terminate()  # each saves its run
        for _, process in running:
            process.wait()
    if signals.received:
        raise RunError("Stopped by SIGTERM. The same command goes on from here.", signals.received)


def _start(trial: Trial, threads: int) -> subprocess.Popen[bytes]:
    """Start or resume a trial in a new process, whose output goes to the trial's log."""
    write_config(trial.folder, trial.config)
    command: list[str | Path] = [sys.executable, "-m", "codesign", "fit", "--config", trial.folder / "config.yaml"]
    command += ["--trainer.default_root_dir", trial.folder]
    if trial.run:
        command += ["--ckpt_path", trial.run / LAST]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "PYTHONPATH": os.pathsep.join(sys.path)}
    with trial.log.open("ab") as log:
        return subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def _row(trial: Trial) -> Row:
    """Collect a trial's settings, its results, and the warnings or the error from its log."""
    lines = trial.log.read_text(errors="replace").splitlines() if trial.log.exists() else []
    notes = [line.partition(": ")[2] for line in lines if line.startswith("warning: ")]
    if trial.record and _test_seed(read_sources([trial.folder / "config.yaml"])) != trial.config["data"]["test_seed"]:
        notes.append("an earlier release measured the design on its own seed's noise, and not on the shared one.")
    if not trial.record:
        errors = [line.partition(": ")[2] for line in lines if line.startswith("error: ")]
        notes = [f"failed: {errors[-1] if errors else f'see {trial.log}'}"]
    return trial.values | trial.record | {"run": str(trial.run or ""), "notes": list(dict.fromkeys(notes))}
