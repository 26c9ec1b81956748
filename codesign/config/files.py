"""Find config files by name or path, and merge them."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from codesign.config.yaml_files import read_yaml
from codesign.errors import require, suggest
from codesign.inputs.classes import class_name
from codesign.inputs.nested import map_leaves

Config = dict[str, Any]

PACKAGE = Path(__file__).parents[1]
SHIPPED = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
"""The folder of the shipped configs, which is inside an installed package and beside a checked-out one."""
SECTIONS = ("seed_everything", "checkpoint_every", "backend", "ckpt_path", "trainer", "model", "data")
DATA_FILE = re.compile(r"(.*\.(?:csv|npy|msh|vtk|vtu|inp|npz|mtx|mat|sti|mas|dof|txt))(:\w+)?", re.IGNORECASE)
"""The name of a file that may lie beside a config, perhaps followed by that of a variable in it."""
SWITCHES = ("trust", "print_config")
"""The flags that take no value."""


@dataclass
class Request:
    """The merged config that a user has given, and the switches --trust and --print_config."""

    config: Config = field(default_factory=dict)
    trust: bool = False
    print_config: bool = False


def shipped_names() -> list[str]:
    return sorted(path.relative_to(SHIPPED).with_suffix("").as_posix() for path in SHIPPED.rglob("*.yaml"))


def read_config(name: str) -> Config:
    """Read the config file at a path, or else the shipped config of that name."""
    path = Path(name).expanduser()
    if not path.exists() or path.is_dir():
        shipped = name.removesuffix(".yaml")
        names = shipped_names()
        require(shipped in names, "config", f"'{name}' is no file and no shipped config. {suggest(name, names)}")
        path = SHIPPED / f"{shipped}.yaml"
    config = read_yaml(path)
    message = f"{path} holds no `key: value` lines. Start from --config heat --print_config."
    require(isinstance(config, dict), "", message)
    return normalised(_resolve_files(config, path.parent))


def merge(base: Any, update: Any, key: str = "") -> Any:
    """Lay `update` over `base`, both of which stand at `key` of a config.

    Mappings merge key by key, and lists of callbacks class by class. Anything else is replaced whole, and so are a
    boundary, a table of values and an entry that names another class.
    """
    if key == "callbacks" and isinstance(base, list) and isinstance(update, list):
        replaced = {class_name(callback) for callback in update}
        return [callback for callback in base if class_name(callback) not in replaced] + update
    if key in ("equation", "network") and isinstance(update, dict) and hasattr(base, "_init_args"):
        base = {"class_path": type(base), "init_args": base._init_args}
    if not (isinstance(base, dict) and isinstance(update, dict)) or key == "boundary" or "values" in update:
        return update
    if key == "cost" and update.keys() & {"kappa", "weight"}:  # either takes the place of the other
        base = {name: value for name, value in base.items() if name not in ("kappa", "weight")}
    if key == "signals":
        base = {name: _without_replaced_source(own, update.get(name)) for name, own in base.items()}
    if key == "risk" and ("cvar" in base) != ("cvar" in update):
        return update
    if "class_path" in update and "class_path" in base and class_name(update) != class_name(base):
        return update
    return base | {name: merge(base.get(name), value, name) for name, value in update.items()}


def _without_replaced_source(signal: Any, update: Any) -> Any:
    """Drop a signal's value, file or noise if the update gives another of those."""
    if not (isinstance(signal, dict) and isinstance(update, dict)):
        return signal
    is_replaced = any(key not in signal for key in update.keys() & {"value", "file", "noise"})
    return {key: own for key, own in signal.items() if key == "measured"} if is_replaced else signal


def nest(path: list[str], value: Any) -> Any:
    """Put a value at a path of keys, so that ["a", "b"] gives {"a": {"b": value}}."""
    return {path[0]: nest(path[1:], value)} if path else value


def normalised(config: Config) -> Config:
    """Check a config's sections, and rewrite its callbacks as a list and its equation and network in full, in place."""
    for key, section in config.items():
        require(key in SECTIONS, key, f"is not a known key. {suggest(key, (*SECTIONS, 'config', *SWITCHES))}")
        require(key not in SECTIONS[-3:] or isinstance(section, dict), key, "must be a mapping of keys to values.")
    callbacks = config.get("trainer", {}).get("callbacks")
    if callbacks is not None and not isinstance(callbacks, list):
        config["trainer"]["callbacks"] = [callbacks]
    problem = config.get("model", {}).get("problem")
    if isinstance(problem, dict) and isinstance(equation := problem.get("equation"), str | type):
        problem["equation"] = {"class_path": equation}
    elif isinstance(problem, dict) and isinstance(equation, dict) and "class_path" not in equation:
        problem["equation"] = equation if "init_args" in equation else {"init_args": equation}
    policy = config.get("model", {}).get("policy")
    if isinstance(policy, dict) and isinstance(policy.get("network"), str | type):
        policy["network"] = {"class_path": policy["network"]}
    return config


def _resolve_files(value: Any, folder: Path) -> Any:
    """Make the paths of data files beside a config absolute, so that they work from any working directory."""

    def resolve(leaf: Any) -> Any:
        named = DATA_FILE.fullmatch(leaf) if isinstance(leaf, str) else None
        return str((folder / leaf).absolute()) if named and (folder / named[1]).is_file() else leaf

    return map_leaves(value, resolve)
