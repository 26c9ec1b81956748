"""Define the Python API. Each verb imports what it needs late, so that bad input is refused before torch loads."""

import json
import logging
import os
import signal
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from codesign.config.files import Request
from codesign.config.objects import Source, read_sources
from codesign.errors import RunError, collected_warnings, import_extra, require, require_positive
from codesign.exports.options import DEFAULT_NAME, check_name, check_size
from codesign.inputs.paths import PathLike, local_path
from codesign.waiting import waiting_for
from codesign.workflows.process import borrowed_process, leaving_no_garbage, log_levels

if TYPE_CHECKING:
    from codesign.control.controller import Controller


@leaving_no_garbage()
@borrowed_process()
@collected_warnings()
def fit(*configs: Source, trust: bool = False) -> Path:
    """Learn the positions of actuators and sensors together with a controller, and return the run folder.

    Training minimises the objective E[J + P/2], the state cost plus half the control effort. `CoDesign` gives the
    method. The folder holds config.yaml, checkpoints/last.ckpt, and design.json with the positions and the objective.

    Args:
        configs: Names of shipped configs, files or dicts, which are merged in order. A dict's keys may be dotted, and
            it may hold your own equation, callbacks and loggers as objects. {"ckpt_path": run} resumes a run.
        trust: Whether to import the classes that a resumed checkpoint names, which runs their code.

    Raises:
        InputError: For bad input, before anything is written.
        RunError: If the run fails, or SIGTERM stops it. Ctrl-C saves the run too, and then raises KeyboardInterrupt.

    Example:
        >>> import codesign
        >>> run = codesign.fit("heat", {"model.actuators.count": 2, "trainer.max_steps": 200})  # doctest: +SKIP
        >>> codesign.fit({"ckpt_path": run, "trainer.max_steps": 400})  # doctest: +SKIP
    """
    request = Request(read_sources(configs), trust)
    from codesign.workflows.job import prepare

    job = prepare(request, "fit", mesh_shown_on=sys.stderr)  # stdout is the caller's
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
    *changes: Source,
    controller: Any = None,
    rollouts: int | None = None,
    seed: int = 0,
    search: bool = True,
    rho: float | None = None,
    refine: bool = False,
    trust: bool = False,
    device: str = "cpu",
    rival: bool | None = None,
) -> dict[str, Any]:
    """Measure a design on fresh noise, beside no control and, for a linear problem, the LQR or LQG optimum.

    The objective is the mean of J + P/2 over the rollouts, or the config's `cost.risk`. A gap is the objective's excess
    over an optimum's, as a share of that optimum, and is measured on the same noise. The entry `robustness` gives the
    objective and the errors under a gain error, a delay, each dead actuator or sensor and each varied load, and the
    objective over ten horizons.

    Args:
        run: A run folder or a checkpoint.
        changes: Configs, as for `fit`, that change the problem or the hardware. The controller stays as it was trained.
        controller: Your own controller, or its import path, to score on the same noise, hardware and limits. It is
            called like the one from `load`: by `step` if it has that, and otherwise as `controller(readings, t)`.
            The entry `controller` then has its figures, and its `difference` from the design's objective.
        rollouts: The number of rollouts to measure on. By default it is 2,000, or fewer on a very large mesh.
        seed: The seed of their noise.
        search: Whether to search for the best positions too, which gives the placement gap.
        rho: A noise level to use in place of the run's. The noise scales as 1 / √ρ.
        refine: Whether to run the controller also with a grid and a time step that are twice as fine.
        trust: Whether to import the classes that the checkpoint names, which runs their code.
        device: The device for the rollouts, such as cuda:1. The optimum is always solved on the CPU.
        rival: Whether to tune PID loops as a rival, on evenly spread hardware and on the design's. By default that
            is done if there are specs.

    Returns:
        The dict that `evaluate --json` prints. A figure that is not finite is None.

    Example:
        >>> import codesign
        >>> result = codesign.evaluate(codesign.fit("heat"), rollouts=500)  # doctest: +SKIP
        >>> result["objective"], result["total_gap"]  # doctest: +SKIP
        >>> codesign.evaluate(codesign.fit("heat"), {"model.actuators.lag": 0.05})["objective"]  # doctest: +SKIP
    """
    config = read_sources(changes)
    from codesign.evaluation import summary
    from codesign.evaluation.transfer import loop_with_changes
    from codesign.runs.checkpoint import read_run
    from codesign.runs.files import to_json

    if rho is not None:
        require_positive(rho=rho)
        require(not config, "rho", "cannot go with other changes. Put model.problem.rho among those.")
    saved = read_run(run)
    loop, described = saved.closed_loop(trust, rho, device), {}
    if config:
        loop, described["changes"] = loop_with_changes(loop, saved.config, config)
    evaluation, *_ = summary.evaluate(loop, saved, rollouts, seed, search, refine, controller, rival)
    return json.loads(to_json(described | evaluation))


@borrowed_process()
def report(
    run: PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    *changes: Source,
    rollouts: int | None = None,
    seed: int = 0,
    search: bool = True,
    trust: bool = False,
    device: str = "cpu",
    rival: bool | None = None,
) -> Path:
    """Write an HTML page about one or more runs, and return its path. Its figures also go beside it as files.

    Args:
        run: A run folder or a checkpoint, or several to show side by side.
        out: The folder to write. By default it is report/ in the run, or comparison/ in the first of several. With
            `changes` it is report_changed/ or comparison_changed/.
        changes: Configs that change each run's problem or hardware, as for `evaluate`.
        rollouts: The number of rollouts to measure on. By default it is 2,000, or fewer on a very large mesh.
        seed: The seed of their noise.
        search: Whether to search for the best positions too, which gives the placement gap.
        trust: Whether to import the classes that the checkpoints name, which runs their code.
        device: The device for the rollouts, such as cuda:1.
        rival: Whether to tune PID loops as a rival, as for `evaluate`.

    Example:
        >>> import codesign
        >>> runs = [codesign.fit("heat", {"model.actuators.count": count}) for count in (2, 3)]  # doctest: +SKIP
        >>> codesign.report(runs, "comparison").name  # doctest: +SKIP
        'report.html'
        >>> codesign.report(runs[0], "lagging", {"model.actuators.lag": 0.05})  # doctest: +SKIP
    """
    message = "must be a folder or None. Changes come after it, as in report(run, None, changes)."
    require(out is None or isinstance(out, str | os.PathLike), "out", message)
    config = read_sources(changes)
    from codesign.evaluation import summary
    from codesign.evaluation.transfer import loop_with_changes
    from codesign.reports.entry import Entry
    from codesign.reports.figures.scene import Scene
    from codesign.reports.page import write_report
    from codesign.runs.checkpoint import read_run

    runs = [read_run(path) for path in ([run] if isinstance(run, str | os.PathLike) else run)]
    require(runs, "run", "is empty. Give at least one run.")
    trained = [(saved.closed_loop(trust, device=device), saved.config) for saved in runs]
    loops = [loop_with_changes(loop, stored, config) if config else (loop, []) for loop, stored in trained]
    name = ("report" if len(runs) == 1 else "comparison") + ("_changed" if config else "")
    folder = local_path(out, "out") if out else runs[0].folder / name
    folder.mkdir(parents=True, exist_ok=True)
    entries = []
    for saved, (loop, keys) in zip(runs, loops, strict=True):
        with collected_warnings() as warned:
            evaluation, measured, errors = summary.evaluate(loop, saved, rollouts, seed, search, with_rival=rival)
        evaluation |= {"changes": keys}
        entries.append(Entry(saved, config, loop, Scene(loop, seed), evaluation, measured, errors, warned, seed))
    with waiting_for("drawing the figures"):
        return write_report(entries, folder)


@borrowed_process()
def export(
    run: PathLike,
    out: PathLike,
    *changes: Source,
    name: str = DEFAULT_NAME,
    max_kib: float | None = None,
    trust: bool = False,
) -> list[Path]:
    """Write the controller as C and as ONNX, with the design, linear models and any 2D or 3D fields. Return the paths.

    controller.c and controller.h hold `controller_step` in C99. state_space.mat holds the linearised plant and
    controller. design.json describes the hardware, and VTK files show a design in 2D or 3D.

    The ONNX models need the extra `onnx`. controller.onnx maps (batch, fields, *grid) states and (batch,) times to
    (batch, actuators) commands. A design with sensors also gets controller_from_sensors.onnx, for (batch, fields,
    sensors) readings. One with memory gets only controller_step.onnx, which takes and returns the (batch, size) memory
    as well. Each also takes any set points, among which are all measured signals.

    Args:
        run: A run folder or a checkpoint.
        out: The folder to write.
        changes: Configs that give a local network other actuators, sensors or another grid.
        name: The name that takes the place of `controller` in the files' names, the C function and its macros.
        max_kib: The most KiB that the compiled C may take. A larger controller is reduced, in C, ONNX and the linear
            models alike, and the entry `size_limit` of design.json says how, and what that costs.
        trust: Whether to import the classes that the checkpoint names. A network of your own needs that, and so do the
            linear models and the fields of an equation of your own.

    Example:
        >>> import codesign
        >>> [path.name for path in codesign.export(codesign.fit("heat"), "exported")]  # doctest: +SKIP
        ['controller.onnx', 'controller.c', 'controller.h', 'state_space.mat', 'design.json']
    """
    config = read_sources(changes)
    check_name(name)
    check_size(max_kib)
    from codesign.evaluation.transfer import transferred_run
    from codesign.exports.bundle import write_export
    from codesign.runs.checkpoint import read_run

    with log_levels({"torch.onnx": logging.ERROR, "onnxscript": logging.ERROR}), waiting_for("exporting"):
        return write_export(transferred_run(read_run(run), config, trust), local_path(out, "out"), trust, name, max_kib)


@borrowed_process()
def sweep(
    *configs: Source,
    vary: Mapping[str, Sequence[Any]] | None = None,
    seeds: Sequence[int] | None = None,
    out: PathLike = "sweep",
    jobs: int | None = None,
) -> list[dict[str, Any]]:
    """Fit every combination of some settings, and write sweep.csv and sweep.png. The same call resumes a sweep.

    Args:
        configs: The configs that all runs share, as for `fit`.
        vary: The values to try for each dotted key.
        seeds: The seeds with which to fit each combination. By default it is the config's own.
        out: The folder for the runs, the table and the plot.
        jobs: The number of runs at a time. By default it is one for each core.

    Returns:
        A dict for each run, with its varied values, its folder as `run` and its warnings as `notes`. Unless the run
        failed, the dict also has the content of its design.json. `objective_mean` and `objective_std` are taken over
        the `seeds` of its combination that finished, which are all measured on the same noise.

    Example:
        >>> import codesign
        >>> rows = codesign.sweep("heat", vary={"model.actuators.count": [1, 2, 3]}, seeds=[0, 1])  # doctest: +SKIP
        >>> min(rows, key=lambda row: row["objective"])["positions"]  # doctest: +SKIP
    """
    config = read_sources(configs)
    from codesign.workflows.sweep import run_sweep

    return run_sweep(config, vary or {}, seeds, local_path(out, "out"), jobs)


@borrowed_process()
def load(run: PathLike, *changes: Source, max_kib: float | None = None, trust: bool = False) -> "Controller":
    """Load the trained controller of a run. Without `trust`, it imports no class of your own.

    The controller is the feedback u = π(Z, t). It maps (batch, fields, *grid) states to (batch, actuators) commands.

    Args:
        run: A run folder or a checkpoint.
        changes: Configs that give a local network other actuators, sensors or another grid.
        max_kib: A size, to get the reduced controller that `export` writes for it. That repeats the export's search.
        trust: Whether to import the run's own network, which runs its code. With `changes` or `max_kib`, its equation
            too.

    Example:
        >>> import codesign, torch
        >>> controller = codesign.load(codesign.fit("heat"))  # doctest: +SKIP
        >>> controller(torch.zeros(8, 1, 64), t=0.5).shape  # doctest: +SKIP
        torch.Size([8, 3])
    """
    config = read_sources(changes)
    check_size(max_kib)
    from codesign.runs.checkpoint import read_run

    saved = read_run(run)
    if config:
        from codesign.evaluation.transfer import transferred_run

        saved = transferred_run(saved, config, trust)
    if max_kib is not None:
        from codesign.exports.size_limit import fitted

        if reduced := fitted(saved, max_kib, trust).reduced:
            return reduced.controller
    return saved.load_controller(trust)


@borrowed_process()
def make_env(
    config: Source, positions: Sequence[Any] | None = None, *, trust: bool = False, render_mode: None = None
) -> Any:
    """Make a Gymnasium environment in which another agent can control the same problem.

    An action has one number in [-1, 1] for each command, and holds for one sample period. The observation is what the
    policy would see, flattened and followed by any set points and by t / horizon. An episode's rewards sum to
    -(J + P/2).

    Args:
        config: A trained run, whose actuators and sensors the environment then has, or a config as for `fit`.
        positions: The (actuators, dims) positions. By default they are a run's final ones, or a config's first ones.
        trust: Whether to import the classes that a run's checkpoint names, which runs their code.
        render_mode: Only None, since the environment draws nothing. `gymnasium.make` and its like pass it.

    Example:
        >>> import codesign
        >>> env = codesign.make_env("heat", positions=[0.2, 0.5, 0.8])
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
        >>> env.action_space.shape
        (3,)
    """
    import_extra("gymnasium", "gym")
    require(render_mode is None, "render_mode", "must be None, since the environment draws nothing. Use `report`.")
    from codesign.workflows.environment import environment_of

    return environment_of(config, positions, trust)
