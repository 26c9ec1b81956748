"""Put a trained controller on a changed problem, and refuse a change that it cannot meet."""

from collections.abc import Collection
from dataclasses import replace

from codesign.config.files import Config, merge
from codesign.config.schema import build, describe
from codesign.control.design import Design
from codesign.control.problem import Problem
from codesign.control.settings import ModelSettings
from codesign.errors import require, suggest, under, warn
from codesign.rollouts.loop import ClosedLoop
from codesign.spde.parametric.arguments import names_used
from codesign.waiting import waiting_for

RETRAIN = "Leave it as it was, or run fit with the change."
PLACING = {"learn_positions": False, "min_spacing": 0.0, "forbidden": [], "search": None}
"""The settings under which hardware stands exactly at its given positions."""
ONLY_TRAINING = (
    *("model.loss", "model.optimizer", "model.actuators.width_bounds"),
    *(f"model.{group}.{key}" for group in ("actuators", "sensors") for key in PLACING),
)


def as_designed(loop: ClosedLoop) -> ClosedLoop:
    """Return a design's loop on the problem in which its learned parameters are constants, as linear models need."""
    task = loop.task.at_values(loop.design.learned.numbers())
    return loop if task is loop.task else ClosedLoop(task, loop.design)


def with_learned_values(model: Config, design: Design) -> Config:
    """Put the design's values in place of each parameter that a `model` section leaves to be learned."""
    stated = model["problem"].get("parameters")
    if not isinstance(stated, dict):
        return model
    found = {name: value for name, value in design.learned.numbers().items() if isinstance(stated.get(name), dict)}
    return model | {"problem": model["problem"] | {"parameters": stated | found}}


def require_known_parameters(problem: Problem, original: Problem) -> None:
    """Refuse a parameter that the changes add and nothing uses, since its name is probably misspelt."""
    used = problem.named_in_expressions | set(names_used(list(problem.parameters.values()), problem.parameters))
    has_other_terms = describe(problem.cost.terms) != describe(original.cost.terms)
    for name in set(problem.parameters) - set(original.parameters) - used:
        message = f"is no parameter of this run, and nothing uses it. {suggest(name, original.parameters)}"
        require(has_other_terms, f"problem.parameters.{name}", message)


def require_same_fields_and_set_points(
    problem: Problem, original: Problem, trained: str, unseen: Collection[str] = ()
) -> None:
    """Refuse a problem with other fields or set points than `trained`, which names what was trained, takes.

    The fields that are `unseen` may come and go.
    """
    ours, theirs = (
        replace(own.fields.present, names=tuple(name for name in own.fields.names if name not in unseen))
        for own in (problem, original)
    )
    message = f"{trained} was trained for the fields {', '.join(original.fields.present.parts)}, and takes no others."
    require(ours == theirs, "problem.equation", f"{message} {RETRAIN}")
    measured, key = original.all_signals.measured, "signals" if problem.signals or original.signals else "set_points"
    message = f"{trained} was trained for {', '.join(measured) or 'none'}, and takes no others."
    if key == "signals":
        message = f"{trained} is told {', '.join(measured) or 'no signal'}, and takes no other measured ones."
    require(problem.all_signals.measured == measured, f"problem.{key}", f"{message} {RETRAIN}")


def changed_model(stored: Config, changes: Config) -> Config:
    """Merge the changes into the stored `model` section, and refuse a part of it that is no longer a mapping."""
    model = merge(stored["model"], changes.get("model", {}))
    with under("model"):
        for section, value in model.items():
            require(isinstance(value, dict), section, "must be a mapping of keys to values.")
    return model


def changed_loop(trained: ClosedLoop, stored: Config, changes: Config) -> tuple[ClosedLoop, list[str]]:
    """Return the trained controller's loop on the problem as a config changes it, and the keys that differ.

    The hardware stays where training left it, unless the changes give other positions or widths than the run's config.
    """
    design, task = trained.design, trained.task
    with under("model"):
        stored = stored | {"model": describe(build(ModelSettings, stored["model"]))}
    keys = changed_keys(stored, changes)
    if idle := [key for key in keys if not key.startswith("model.") or key.startswith(ONLY_TRAINING)]:
        warn(f"a trained controller does not depend on {', '.join(idle)}, so that change has no effect.")
    keys = [key for key in keys if key not in idle]
    model = changed_model(stored, changes)
    with under("model"):
        _require_same_controller(design, model, keys)
        settings = build(ModelSettings, _as_trained(trained, with_learned_values(model, design), keys))
        require_known_parameters(settings.problem, task.problem)
        changed = settings.design(seed=0)
        _require_same_signals(trained, settings, changed)
    changed.adopt_controller(design)
    with under("model.problem"), waiting_for("setting up the changed problem"):
        other = settings.task(task.domain.device, task.domain.dtype, task.requirements.guide)
    return ClosedLoop(other, changed.to(task.domain.device), trained), keys


def changed_keys(stored: Config, changes: Config) -> list[str]:
    """List the dotted key of each value that the changes give and the stored config does not have."""
    keys = []
    for key, value in changes.items():
        known = stored.get(key)
        is_short_name = key == "class_path" and str(known).endswith(f".{value}")
        if isinstance(value, dict) and isinstance(known, dict):
            keys += [f"{key}.{inner}" for inner in changed_keys(known, value)]
        elif value != known and not is_short_name:
            keys.append(key)
    return keys


def _require_same_controller(design: Design, model: Config, keys: list[str]) -> None:
    """Refuse the settings that the controller is made of."""
    for key in (key.removeprefix("model.") for key in keys):
        is_fixed = key in ("sensors.fields", "sensors.kind", "sensors.on_actuators") or key.startswith("policy.")
        require(key == "policy.period" or not is_fixed, key, f"is part of the trained controller. {RETRAIN}")
    for group, count in (("actuators", design.actuators.count), ("sensors", design.sensors.placed)):
        for key in ("count", "positions"):
            value = model[group][key] if f"model.{group}.{key}" in keys else None
            stated = len(value) if isinstance(value, list) else value
            message = f"the controller was trained for {count} {group}, and cannot work with {stated}. {RETRAIN}"
            require(stated in (count, None), f"{group}.{key}", message)


def _as_trained(trained: ClosedLoop, model: Config, keys: list[str]) -> Config:
    """Fill in what training found, and keep the period and the delay in time, wherever the changes do not say."""
    design, dt = trained.design, model["problem"]["dt"]
    found: Config = {"actuators": {"positions": design.actuator_layout.tolist(), "width": design.widths.tolist()}}
    fixed = {"actuators": PLACING | {"width_bounds": None}}
    if design.sensors.placed:
        found["sensors"], fixed["sensors"] = {"positions": design.sensor_layout.tolist()}, PLACING
    if "model.problem.dt" in keys and isinstance(dt, int | float) and dt > 0:
        period = design.period * trained.task.dt
        message = f"{dt:g} does not divide the controller's period of {period:g}. Choose a step that does."
        require(abs(period / dt - round(period / dt)) < 1e-6 or "model.policy.period" in keys, "problem.dt", message)
        delay = round(design.sensors.delay * trained.task.dt / dt)
        found = merge(found, {"policy": {"period": period}, "sensors": {"delay": delay}})
    for section, values in found.items():
        stated = [key for key in values if f"model.{section}.{key}" in keys and model[section][key] is not None]
        model = merge(model, {section: {key: value for key, value in values.items() if key not in stated}})
    return merge(model, fixed)


def _require_same_signals(trained: ClosedLoop, settings: ModelSettings, changed: Design) -> None:
    """Refuse a problem that would give the controller other inputs, or need other outputs."""
    problem, original = settings.problem, trained.task.problem
    unseen = problem.equation.optional_fields if changed.sensors.exist else ()
    require_same_fields_and_set_points(problem, original, "the controller", unseen)
    if not changed.sensors.exist:
        message = f"the controller sees the state in another form than this system has. {RETRAIN}"
        require(bool(problem.reduction) == bool(original.reduction), "problem.equation", message)
        message = f"the controller sees the whole state, at the nodes on which it was trained. {RETRAIN}"
        key = "problem.mesh" if problem.mesh else "problem.grid"
        require(problem.geometry.shape == original.geometry.shape, key, message)
        message = f"the controller sees the whole state with its history, which other delays or steps change. {RETRAIN}"
        require(problem.fields.history == original.fields.history, "problem", message)
