"""Decide what a checkpoint may do without --trust: which classes it may name, and where they may write."""

import importlib
import re
from collections.abc import Iterator
from typing import Any

from codesign.errors import InputError
from codesign.inputs.classes import SHIPPED, class_name

FILE_LOGGERS = ("CSVLogger", "TensorBoardLogger")
TRUSTED = {
    "codesign.training.callbacks": ("DomainPenalty", "GradientAccumulation", "GridRounding"),
    "pytorch_lightning.callbacks": (
        *("EarlyStopping", "LearningRateMonitor", "ModelCheckpoint", "ModelSummary", "Timer", "TQDMProgressBar"),
    ),
    "pytorch_lightning.loggers": FILE_LOGGERS,
    "pytorch_lightning.plugins.environments": ("LightningEnvironment", "SLURMEnvironment"),
}
"""The classes, by module, whose construction runs no code of the checkpoint's choosing."""
CLASS_KEYS = ("callbacks", "logger", "plugins", "profiler", "strategy", "accelerator")
"""The Trainer's keys that take classes, which jsonargparse also accepts as bare strings."""
LOGGER_PATHS = ("save_dir", "name", "version", "sub_dir")
LOGGER_OPTIONS = ("prefix", "flush_logs_every_n_steps", "log_graph", "default_hp_metric", "flush_secs", "max_queue")
PLAIN_FILE_NAME = re.compile(r"([\w=. -]|\{[\w/]+(:\d*(\.\d+)?[defg])?\})*")
"""A file name that cannot lead out of its folder, such as best-{step}-{validation/objective:.1f}."""
HOLDS_PICKLE = "holds a pickled network, and reading that runs its code"


def needs_trust(config: dict[str, Any]) -> bool:
    """Tell whether a checkpoint with this config will need --trust."""
    return bool(_risks(without_own_folder(config)))


def require_trusted(config: dict[str, Any], named_by_user: dict[str, Any] | None = None) -> None:
    """Refuse a checkpoint's config if it names a class or a path that is neither trusted nor named by the user."""
    if risks := _risks(config) - (_risks(named_by_user or {}) - {HOLDS_PICKLE}):
        raise InputError(f"the checkpoint {min(risks)}. If you trust it, add --trust (trust=True in Python).")


def without_own_folder(config: dict[str, Any]) -> dict[str, Any]:
    """Remove the paths that placed a config's run folder, since a checkpoint may not choose where a run writes."""
    trainer = {key: value for key, value in config.get("trainer", {}).items() if key != "default_root_dir"}
    loggers = _listed(trainer.get("logger"))
    if loggers and class_name(loggers[0]) in FILE_LOGGERS:
        home = _home(loggers[0])
        trainer["logger"] = [_without_paths(logger) if _home(logger) == home else logger for logger in loggers]
        if not isinstance(config["trainer"]["logger"], list):
            (trainer["logger"],) = trainer["logger"]
    return config | {"trainer": trainer}


def _risks(config: dict[str, Any]) -> set[str]:
    """Describe each untrusted import and each outside path of a config, as a clause for an error message."""
    from codesign.control.policies.shipped import SHIPPED_NETWORKS  # late, since it loads torch

    allowed = TRUSTED | {SHIPPED: importlib.import_module(SHIPPED).__all__, "codesign": SHIPPED_NETWORKS}
    names = {form for module, listed in allowed.items() for name in listed for form in (name, f"{module}.{name}")}
    classes = {_path_of(named) for named in _named_classes(config)} - names
    imports = {f"names {path[:80]!r}, and importing that runs its code" for path in classes}
    imports |= {HOLDS_PICKLE} if _holds_key(config.get("model"), "pickled") else set()
    return imports | {f"has its {name} write to {str(path)[:80]!r}" for name, path in _own_paths(config)}


def _holds_key(value: Any, key: str) -> bool:
    if isinstance(value, dict):
        return key in value or _holds_key(list(value.values()), key)
    return isinstance(value, list) and any(_holds_key(item, key) for item in value)


def _path_of(named: Any) -> str:
    if isinstance(named, str):
        return named
    cls = named if isinstance(named, type) else type(named)
    return f"{cls.__module__}.{cls.__name__}"


def model_classes(model: dict[str, Any]) -> list[Any]:
    """List the classes that a simulation needs: those of the equation, the cost, the actuators and the network."""
    problem, actuators = model.get("problem", {}), model.get("actuators", {})
    risk = problem.get("cost", {}).get("risk")
    specs = [
        problem.get("equation"),
        *_listed(problem.get("cost", {}).get("terms")),
        *_listed(actuators.get("dynamics")),
        risk if not isinstance(risk, dict) or "class_path" in risk else None,
        model.get("policy", {}).get("network"),
    ]
    return [spec.get("class_path") if isinstance(spec, dict) else spec for spec in specs if spec]


def simulated_part(config: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a config that must be trusted to simulate its design without training it."""
    return {"model": {key: config["model"][key] for key in ("problem", "actuators", "policy")}}


def controlling_part(config: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a config that must be trusted to run its controller alone."""
    return {"model": {"policy": config["model"]["policy"]}}


def _named_classes(config: dict[str, Any]) -> Iterator[Any]:
    """Yield every class that building the config would import."""
    model, trainer = config.get("model", {}), config.get("trainer", {})
    if "." in (algorithm := str(model.get("optimizer", {}).get("algorithm"))):
        yield algorithm
    yield from model_classes(model)
    yield from _nested_classes(model.get("policy"))
    for key in CLASS_KEYS:
        for item in _listed(trainer.get(key)):
            if isinstance(item, dict):
                yield str(item.get("class_path"))
                yield from _nested_classes(item.get("init_args"))
            elif isinstance(item, str) and not item.isidentifier():
                yield item


def _nested_classes(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        if "class_path" in value:
            yield str(value["class_path"])
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _nested_classes(item)


def _own_paths(config: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the class and the path for each place outside the run folder to which a trusted class would write."""
    for key in CLASS_KEYS:
        for item in _listed(config.get("trainer", {}).get(key)):
            name, arguments = class_name(item), _arguments(item)
            if name in FILE_LOGGERS:
                yield from ((name, value) for option, value in arguments.items() if option not in LOGGER_OPTIONS)
            elif name == "ModelCheckpoint" and "dirpath" in arguments:
                yield name, arguments["dirpath"]
            elif name == "ModelCheckpoint" and not PLAIN_FILE_NAME.fullmatch(str(arguments.get("filename", ""))):
                yield name, arguments["filename"]


def _arguments(spec: Any) -> dict[str, Any]:
    """Collect the arguments that an entry sets, from all the places where jsonargparse looks for them."""
    found: dict[str, Any] = {}
    for key, value in spec.items() if isinstance(spec, dict) else ():
        if key in ("init_args", "dict_kwargs") and isinstance(value, dict):
            found |= _arguments(value)
        elif key != "class_path" and value is not None:
            found[str(key).rpartition(".")[2]] = value
    return found


def _home(logger: Any) -> tuple[Any, Any] | None:
    """Return the `save_dir` and `name` under which a file logger makes its folders, or None for another logger."""
    if class_name(logger) not in FILE_LOGGERS:
        return None
    arguments = _arguments(logger)
    return arguments.get("save_dir"), arguments.get("name", "lightning_logs")


def _without_paths(logger: Any) -> Any:
    if not (isinstance(logger, dict) and isinstance(logger.get("init_args"), dict)):
        return logger
    return logger | {"init_args": {key: value for key, value in logger["init_args"].items() if key not in LOGGER_PATHS}}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
