"""Put a trained local network on other actuators, or on another domain."""

from dataclasses import replace

from codesign.config.files import Config, merge
from codesign.config.schema import build, describe
from codesign.control.design import Design
from codesign.control.policies.wrapped import WrappedNetwork
from codesign.control.settings import ModelSettings
from codesign.errors import require, under, warn
from codesign.evaluation.changes import (
    PLACING,
    RETRAIN,
    changed_keys,
    changed_loop,
    changed_model,
    require_known_parameters,
    require_same_fields_and_set_points,
    with_learned_values,
)
from codesign.evaluation.doubtful_draws import draw_warnings
from codesign.initialization.moves import Moves
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pilot import run_pilot
from codesign.runs.checkpoint import SavedRun
from codesign.runs.formats import SECTION
from codesign.runs.record import learned_values
from codesign.waiting import waiting_for

DOMAIN = ("model.problem.grid", "model.problem.mesh")
EXTENT = ("model.problem.grid.length", "model.problem.grid.origin")
REARRANGING = (
    *DOMAIN,
    *(f"model.{group}.{key}" for group in ("actuators", "sensors") for key in ("count", "positions")),
)
"""The changes for which a local network is set up anew. Under any other it stays as it is, like every controller."""


def loop_with_changes(trained: ClosedLoop, stored: Config, changes: Config) -> tuple[ClosedLoop, list[str]]:
    """Return a trained loop on the problem and the hardware as a config changes them, and the keys that differ."""
    keys = changed_keys(stored, changes)
    if _is_transfer(trained, keys):
        loop = _transferred(trained, stored, changes)[0]
    else:
        loop, keys = changed_loop(trained, stored, changes)
    for message in draw_warnings(loop.task.problem, loop.design.actuators):
        warn(message)
    return loop, keys


def _is_transfer(trained: ClosedLoop, keys: list[str]) -> bool:
    return trained.design.policy.is_local and any(key.startswith(REARRANGING) for key in keys)


def transferred_run(saved: SavedRun, changes: Config, trust: bool) -> SavedRun:
    """Return the run as it would be stored with the changed hardware, or the run itself if nothing changes."""
    if not (keys := changed_keys(saved.config, changes)):
        return saved
    trained = saved.closed_loop(trust)
    message = "cannot change a trained controller. Only a local network takes other actuators, sensors or a grid."
    require(_is_transfer(trained, keys), keys[0], message)
    loop, settings = _transferred(trained, saved.config, changes)
    section = {
        "config": saved.config | {"model": describe(settings)},
        "controller": loop.controller().get_extra_state(),
    }
    state = {f"design.{name}": values for name, values in loop.design.snapshot().items()}
    checkpoint = saved.checkpoint | {SECTION: saved.checkpoint[SECTION] | section, "state_dict": state}
    return replace(saved, checkpoint=checkpoint, is_as_fitted=False, learned=learned_values(loop))


def _transferred(trained: ClosedLoop, stored: Config, changes: Config) -> tuple[ClosedLoop, ModelSettings]:
    keys, domain = changed_keys(stored, changes), trained.task.domain
    for key in keys:
        is_fixed = key.startswith("model.policy") and key not in ("model.policy.period", "model.policy.resolution")
        is_fixed |= key.startswith(("model.sensors.fields", "model.sensors.kind"))
        require(not is_fixed, key, f"is part of the trained controller. {RETRAIN}")
    model = changed_model(stored, changes)
    with under("model"):
        settings = build(ModelSettings, _with_hardware(trained, with_learned_values(model, trained.design), keys))
        require_known_parameters(settings.problem, trained.task.problem)
        design = settings.design(seed=0)
        _require_same_inputs(trained, settings, design)
        _spread_evenly(design)
        design.network.set_precision(domain.dtype)
        with under("problem"), waiting_for("setting up the changed problem"):
            task = settings.task(domain.device, domain.dtype, trained.task.requirements.guide)
    loop = ClosedLoop(task, design.to(domain.device), trained)
    run_pilot(loop, seed=0)  # for the targets, from which readings at new places are measured
    sees_the_same = not design.sensors.exist and not any(key.startswith((*DOMAIN, "model.policy")) for key in keys)
    _local(design).adopt_weights(_local(trained.design), sees_the_same)
    return loop, settings


def _with_hardware(trained: ClosedLoop, model: Config, keys: list[str]) -> Config:
    """Fix each group of hardware at its stated or trained positions, or leave it free to be spread evenly."""
    design, has_moved = trained.design, any(key.startswith(EXTENT) for key in keys)
    layouts = {"actuators": design.actuator_layout}
    if design.sensors.placed:
        layouts["sensors"] = design.sensor_layout
    for group, layout in layouts.items():
        stated = {key: model[group][key] for key in ("count", "positions") if f"model.{group}.{key}" in keys}
        if isinstance(positions := stated.get("positions"), list) and positions:
            found = PLACING | {"count": stated.get("count", len(positions))}
        elif "count" in stated or has_moved:
            found = {"positions": None if group == "actuators" else [], "learn_positions": True, "search": False}
            found["count"] = stated.get("count", len(layout))
        else:
            found = PLACING | {"positions": layout.tolist()}
        model = merge(model, {group: found})
    widths = design.widths.detach()
    is_recounted = model["actuators"]["count"] != len(widths)
    found = {"actuators.width": (widths.mean() if is_recounted else widths).tolist(), "actuators.width_bounds": None}
    found["policy.period"] = design.period * trained.task.dt
    for key, value in found.items():
        section, name = key.split(".")
        model = model if f"model.{key}" in keys else merge(model, {section: {name: value}})
    return model


def _spread_evenly(design: Design) -> None:
    if free := [row for row, is_movable in enumerate(design.placement.movable) if is_movable]:
        design.place(Moves(design.placement, design.widths.tolist(), design.layout, free).evenly_spread())


def _require_same_inputs(trained: ClosedLoop, settings: ModelSettings, design: Design) -> None:
    problem, original = settings.problem, trained.task.problem
    require_same_fields_and_set_points(problem, original, "the network")
    message = f"the network was trained on a domain with {original.geometry.dims} axes. {RETRAIN}"
    require(_local(design).shapes == _local(trained.design).shapes, "problem", message)


def _local(design: Design) -> WrappedNetwork:
    assert isinstance(design.network, WrappedNetwork)
    return design.network
