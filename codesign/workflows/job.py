"""Turn a request into a checked job, before Lightning is imported or a folder is made."""

import contextlib
import dataclasses
import hashlib
import json
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TextIO

import torch

from codesign.backends.choice import Preference, preferring
from codesign.config.files import Config, Request, merge
from codesign.config.objects import split_objects
from codesign.config.schema import build, describe
from codesign.config.trust import require_trusted, without_own_folder
from codesign.control.optimization import SHAMPOO
from codesign.control.settings import DataSettings, ModelSettings, sizes_for
from codesign.errors import InputError, require, require_positive, under
from codesign.inputs.classes import class_name
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.memory_budget import available, require_fit
from codesign.rollouts.pilot import run_pilot
from codesign.rollouts.workload import FULL_BATCH, affordable_rollouts, efficient_chunk
from codesign.runs.checkpoint import SavedRun, read_run
from codesign.space.mesh import storage
from codesign.waiting import waiting_for
from codesign.workflows.mesh_summary import with_mesh_shown

DEFAULTS: Config = {"seed_everything": 0, "checkpoint_every": 100, "backend": "auto", "trainer": {}, "data": {}}
FROZEN = ("problem", "actuators", "policy", "sensors", "specs", "optimizer.algorithm", "optimizer.options")
"""A resumed run may not change these settings, since its weights and optimizer state would lose their meaning."""
NAMED_BY_THE_USER = ("options", "noise", "uncertain", "set_points", "parameters", "signals", "specs")
"""The mappings in which a key that the checkpoint lacks is a change, and not a later release's default."""
HARDWARE = ("accelerator", "devices", "num_nodes", "strategy")
"""These settings of the Trainer are dropped when a run that used GPUs goes on without them."""
FEWEST, MOST_COUNT = "fewest", 24
"""The word that leaves a count of hardware to `fit`, and the most that it tries."""


@dataclass(frozen=True)
class Job:
    """A checked request, with all that is needed to train or to measure."""

    model: ModelSettings
    data: DataSettings
    config: Config
    """Every setting as plain data, with the defaults filled in."""
    resumed: SavedRun | None
    objects: Config
    """The Trainer's settings that are live objects, and so cannot be stored."""
    fingerprint: str
    """A hash of the request, by which a requeued SLURM job finds its run."""
    piloted: ClosedLoop | None
    """The closed loop after its pilot run, on the CPU, or None for a resumed run."""
    fewest: tuple[str, ...] = ()
    """The groups of hardware whose count is still to be found. Until then they have the least that is allowed."""
    counts: Config | None = None
    """The record of that search."""
    start_jobs: dict[str, Any] = field(default_factory=dict)

    @property
    def config_as_asked(self) -> Config:
        return merge(self.config, {"model": {group: {"count": FEWEST} for group in self.fewest}})


def prepare(request: Request, command: str, mesh_shown_on: TextIO | None = None) -> Job:
    """Merge a request with the defaults and any checkpoint's config, and check it for fit, validate or test."""
    stored, objects = split_objects(request.config.get("trainer", {}))
    given = request.config | {"trainer": stored}
    checkpoint = given.pop("ckpt_path", None)
    require(checkpoint or command == "fit", "ckpt_path", f"is missing. Give {command} a run or its checkpoint.")
    resumed = read_run(str(checkpoint)) if checkpoint else None
    config = merge(DEFAULTS, _stored_config(resumed, request, command) if resumed else {})
    config = merge(config, given)
    replaced = {class_name(callback) for callback in objects.get("callbacks", [])}
    if resumed and replaced:
        callbacks = config["trainer"]["callbacks"]
        config["trainer"]["callbacks"] = [callback for callback in callbacks if class_name(callback) not in replaced]
    require("model" in config, "config", "is missing. Try --config heat.")
    if mesh_shown_on:
        config = with_mesh_shown(config, mesh_shown_on)

    fewest = tuple(group for group in ("actuators", "sensors") if _asks_for_fewest(config["model"].get(group)))
    with under("model"):
        model = _built(config["model"], fewest, resumed)
        config["model"], fewest = describe(model), () if resumed else fewest
    sizes = sizes_for(model.problem.cost.objective) | _affordable_sizes(model)
    with under("data"):
        data = build(DataSettings, merge({"data": sizes}, {"data": config["data"]})["data"])
        config["data"] = describe(data)
    fingerprint = hashlib.sha256(json.dumps([checkpoint, config, *fewest], sort_keys=True).encode()).hexdigest()[:16]
    if isinstance(config["seed_everything"], bool):
        config["seed_everything"] = secrets.randbits(32)
    for key in ("seed_everything", "checkpoint_every"):
        with under(key):
            config[key] = build(int, config[key])
    require(0 <= config["seed_everything"] < 2**32, "seed_everything", "must be from 0 to 4294967295.")
    require_positive(checkpoint_every=config["checkpoint_every"])
    if resumed:
        _refuse_changes(resumed, config)
    with waiting_for("setting up the problem"), preferring(Preference(config["backend"])):
        piloted = _check_and_pilot(model, data, config["seed_everything"], pilot=resumed is None)
    return Job(model, data, config, resumed, objects, fingerprint, piloted, fewest)


def with_counts(
    job: Job, counts: dict[str, int], record: Config | None = None, start_jobs: dict[str, Any] | None = None
) -> Job:
    """Return the job with those counts of hardware."""
    config = merge(job.config, {"model": {group: {"count": count} for group, count in counts.items()}})
    with under("model"):
        model = build(ModelSettings, config["model"])
    with preferring(Preference(config["backend"])):
        piloted = _check_and_pilot(model, job.data, config["seed_everything"], pilot=True)
    return replace(
        job, model=model, config=config, piloted=piloted, fewest=(), counts=record, start_jobs=start_jobs or {}
    )


def _asks_for_fewest(group: Any) -> bool:
    return isinstance(group, dict) and group.get("count") == FEWEST


def _built(model: Config, fewest: tuple[str, ...], resumed: SavedRun | None) -> ModelSettings:
    """Build the settings. A count that is left open gets that of the resumed run, or else the least that is allowed."""
    for group in fewest:
        has_specs = isinstance(specs := model.get("specs"), dict) and any(specs.values())
        require(has_specs, f"{group}.count", "is the fewest that meets the specs, so it needs model.specs.")
        message = "cannot be given with count: fewest. Drop them, or give the count."
        require(not model[group].get("positions"), f"{group}.positions", message)
    counts = {group: resumed.config["model"][group]["count"] if resumed else 1 for group in fewest}
    while True:
        try:
            settings = build(ModelSettings, merge(model, {group: {"count": own} for group, own in counts.items()}))
            if fewest:
                settings.design(seed=0)
            return settings
        except InputError as error:  # a symmetry allows only some counts
            group, _, key = error.key.partition(".")
            if group in counts and "but count is" in error.message:
                message = "is a list, which cannot be given with count: fewest. Give one value, or the count."
                raise InputError(message, error.key) from None
            if key != "count" or counts.get(group, MOST_COUNT) >= MOST_COUNT:
                raise
            counts[group] += 1


def _affordable_sizes(model: ModelSettings) -> Config:
    """Return the defaults of the `data` section that a flow, or a problem on a very large mesh, needs lowered."""
    with under("model.problem"):
        most = affordable_rollouts(model.problem)
    if most == DataSettings.test_rollouts:
        return {}
    sizes = {"test_rollouts": most, "validation_rollouts": min(DataSettings.validation_rollouts, most // 4)}
    if model.problem.mesh is None:  # a batch costs as much as one rollout
        return {"rollouts": FULL_BATCH, "test_rollouts": most, "validation_rollouts": min(most, FULL_BATCH // 2)}
    chunk = efficient_chunk(model.problem, itemsize=8)
    return sizes | ({"chunk_size": chunk} if chunk < FULL_BATCH else {})


def _stored_config(saved: SavedRun, request: Request, command: str) -> Config:
    """Return the part of a checkpoint's config that still applies, and refuse it if it needs trust."""
    config: Config = without_own_folder(saved.config) | {"seed_everything": saved.seed}
    trainer, given = config["trainer"], request.config.get("trainer", {})
    if command != "fit":  # measuring needs neither the run's writers nor its cluster
        config["trainer"] = {key: trainer[key] for key in ("precision", "accelerator") if key in trainer}
    if _moves_from_gpu_to_cpu(trainer, given):
        config["trainer"] = {key: value for key, value in config["trainer"].items() if key not in HARDWARE}
    if not request.trust:
        require_trusted(config, named_by_user=request.config)
    if saved.dtype == torch.float64:  # a plain Trainer's settings are not stored
        config["trainer"].setdefault("precision", 64)
    return config


def _moves_from_gpu_to_cpu(stored: Config, given: Config) -> bool:
    accelerator, devices = class_name(stored.get("accelerator", "auto")).lower(), stored.get("devices", 1)
    names_gpus = isinstance(devices, list) or devices == -1 or "," in str(devices)
    had_gpus = "cuda" in accelerator or accelerator == "gpu" or names_gpus
    return had_gpus and (given.get("accelerator") == "cpu" or not torch.cuda.is_available())


def _refuse_changes(saved: SavedRun, config: Config) -> None:
    """Refuse a config that changes the seed or a frozen setting of the run that it resumes.

    The stored settings are first built like the new ones. They then have the defaults of later releases' keys, and
    spell each value in the same way.
    """
    stored = saved.config | {"seed_everything": saved.seed}
    if stored["model"] != config["model"]:
        with contextlib.suppress(InputError):
            stored["model"] = describe(build(ModelSettings, stored["model"]))
    frozen = ("seed_everything", *(f"model.{key}" for key in FROZEN))
    for key, old, new in _differences(stored, config):
        if key.startswith(frozen):
            raise InputError(
                f"is {old!r:.40} in the checkpoint and cannot become {new!r:.40}. Drop it, or start a new run.", key
            )


def _differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Yield the dotted key, the old value and the new value of each setting that differs.

    A key that only `new` has is skipped, except in the mappings whose keys the user names.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new if key.endswith(NAMED_BY_THE_USER) else old:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new) and key.endswith("targets"):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(pair[0], pair[1], f"{key}[{index}]")
    elif old != new and not _mean_the_same(old, new, key):
        yield key, old, new


def _mean_the_same(old: Any, new: Any, key: str) -> bool:
    """Tell whether two values differ only as stored. A pickled network holds first weights, which a resume replaces."""
    return ".network.pickled" in key or (key.endswith(storage.KEY) and storage.are_alike(old, new))


def _check_and_pilot(model: ModelSettings, data: DataSettings, seed: int, pilot: bool) -> ClosedLoop | None:
    """Build everything once, so that bad settings show now. With `pilot`, return the loop after its pilot run."""
    require_fit(model, dataclasses.replace(data, rollouts=2), available())
    with under("model"):
        design = model.design(seed)
        with under("problem"):
            task = model.task()
        if model.optimizer.algorithm != SHAMPOO or model.optimizer.options:  # the default always works
            from codesign.training.optimizer import check_optimizer  # this loads Lightning, which takes seconds

            with under("optimizer"):
                check_optimizer(model.optimizer, design)
    if not pilot:
        return None
    loop = ClosedLoop(task, design)
    loop.coarsened(model.optimizer.coarsening)  # a grid that is too coarse for the hardware is refused now
    run_pilot(loop, seed)
    return loop
