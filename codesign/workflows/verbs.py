"""The Python API. Each verb imports what it needs, so that bad input is refused before torch has loaded."""

import json
import logging
import os
import signal
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from codesign.config.files import Request
from codesign.config.objects import Source, read_sources
from codesign.errors import RunError, import_extra, require, require_positive
from codesign.inputs.paths import PathLike, local_path
from codesign.waiting import waiting_for
from codesign.workflows.process import borrowed_process, log_levels

if TYPE_CHECKING:
    from codesign.control.controller import Controller


@borrowed_process()
def fit(*configs: Source, trust: bool = False) -> Path:
    """Learn where the hardware goes and a controller, and return the run folder.

    Args:
        configs: Shipped names, files or dicts, merged in order. A dict may hold your own equation,
            callbacks and loggers as objects. {"ckpt_path": run} resumes.
        trust: Whether to import the classes that a resumed checkpoint names.

    Raises:
        InputError: For bad input, before anything is written.
        RunError: If the run fails, or SIGTERM stops it. Ctrl-C saves too, then raises KeyboardInterrupt.
    """
    request = Request(read_sources(configs), trust)
    from codesign.workflows.job import prepare

    job = prepare(request, "fit")
    require(not job.config["trainer"].get("fast_dev_run"), "trainer.fast_dev_run", "makes no run. Set max_steps: 1.")
    from codesign.workflows.training import train

    try:
        folder = train(job).folder
    except RunError as error:
        if error.signal == signal.SIGINT:
            raise KeyboardInterrupt(str(error)) from None
        raise
    assert folder is not None
    return folder


@borrowed_process()
def evaluate(
    run: PathLike,
    *,
    rollouts: int = 2000,
    seed: int = 0,
    search: bool = True,
    rho: float | None = None,
    refine: bool = False,
    trust: bool = False,
    device: str = "cpu",
) -> dict[str, Any]:
    """Measure a design beside no control and, if the problem is linear, the exact optimum.

    Args:
        run: A run folder or a checkpoint.
        rollouts: How many fresh rollouts to measure on.
        seed: Of their noise.
        search: Whether to search for the best positions.
        rho: Another noise level than the run's.
        refine: Whether to run the controller on a grid and a step twice as fine too.
        trust: Whether to import the equation that the checkpoint names.
        device: Where the rollouts run, such as cuda:1. The exact optimum is always solved on the CPU.

    Returns:
        What `evaluate --json` prints. A figure that is not finite is None.
    """
    from codesign.evaluation import summary
    from codesign.runs.checkpoint import read_run
    from codesign.runs.files import to_json

    if rho is not None:
        require_positive(rho=rho)
    saved = read_run(run)
    result = summary.evaluate(saved.closed_loop(trust, rho, device), saved.updates, rollouts, seed, search, refine)
    return json.loads(to_json(result))


@borrowed_process()
def report(
    run: PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    *,
    rollouts: int = 2000,
    seed: int = 0,
    search: bool = True,
    trust: bool = False,
    device: str = "cpu",
) -> Path:
    """Write an HTML page, with its figures beside it as PNG and PDF, and return the page's path.

    Args:
        run: A run, or several to stand side by side.
        out: The folder to write; by default report/ or comparison/ in the first run.
        rollouts, seed, search, trust, device: As for `evaluate`.
    """
    from codesign.evaluation import summary
    from codesign.reports.figures.scene import Scene
    from codesign.reports.page import Entry, write_report
    from codesign.runs.checkpoint import read_run

    runs = [read_run(path) for path in ([run] if isinstance(run, str | os.PathLike) else run)]
    require(runs, "run", "is empty. Give at least one run.")
    loops = [saved.closed_loop(trust, device=device) for saved in runs]
    folder = local_path(out, "out") if out else runs[0].folder / ("report" if len(runs) == 1 else "comparison")
    folder.mkdir(parents=True, exist_ok=True)
    entries = []
    for saved, loop in zip(runs, loops, strict=True):
        result = summary.evaluate(loop, saved.updates, rollouts, seed, search)
        entries.append(Entry(saved, loop.design.layout, Scene(loop, seed), result))
    with waiting_for("drawing the figures"):
        return write_report(entries, folder)


@borrowed_process()
def export(run: PathLike, out: PathLike, *, trust: bool = False) -> list[Path]:
    """Write the controller as ONNX, the design as JSON and 2D or 3D fields as VTK, and return the files.

    Args:
        run: A run folder or a checkpoint.
        out: The folder to write.
        trust: Whether to import the equation that the checkpoint names, which only the fields need.
    """
    from codesign.exports.onnx_models import write_export
    from codesign.runs.checkpoint import read_run

    with log_levels({"torch.onnx": logging.ERROR, "onnxscript": logging.ERROR}), waiting_for("exporting"):
        return write_export(read_run(run), local_path(out, "out"), trust)


@borrowed_process()
def sweep(
    *configs: Source,
    vary: Mapping[str, Sequence[Any]] | None = None,
    seeds: Sequence[int] | None = None,
    out: PathLike = "sweep",
    jobs: int | None = None,
) -> list[dict[str, Any]]:
    """Fit every combination of some settings, and write sweep.csv and sweep.png. Called again, it resumes.

    Args:
        configs: As for `fit`.
        vary: By dotted key, the values to try.
        seeds: For each combination; by default the config's own.
        out: The folder for the runs, the table and the plot.
        jobs: Runs at a time; by default one per core.

    Returns:
        Per run: its varied values, its design.json unless it failed, its folder as `run`, and its warnings as `notes`.
    """
    config = read_sources(configs)
    from codesign.workflows.sweep import run_sweep

    return run_sweep(config, vary or {}, seeds, local_path(out, "out"), jobs)


@borrowed_process()
def load(run: PathLike) -> "Controller":
    """The trained controller of a run folder or checkpoint. It runs none of the file's code."""
    from codesign.runs.checkpoint import read_run

    return read_run(run).controller


@borrowed_process()
def make_env(config: Source, positions: Sequence[Any] | None = None, *, trust: bool = False) -> Any:
    """A Gymnasium environment.

    Args:
        config: A trained run, whose actuators it then has; or a config, as for `fit`.
        positions: Where the actuators stand; by default where the run left them, or where training would start.
        trust: Whether to import the equation that a run names.
    """
    import_extra("gymnasium", "gym")
    from codesign.workflows.environment import environment_of

    return environment_of(config, positions, trust)
