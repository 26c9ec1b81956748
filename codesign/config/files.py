"""Finds config files by name or path, and merges them with each other."""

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
SECTIONS = ("seed_everything", "checkpoint_every", "ckpt_path", "trainer", "model", "data")
DATA_FILES = (".csv", ".npy", ".msh", ".vtk", ".vtu", ".inp", ".npz")
SWITCHES = ("trust", "print_config")


@dataclass
class Request:
    """What a user asks for."""

    config: Config = field(default_factory=dict)
    trust: bool = False
    print_config: bool = False


def shipped_names() -> list[str]:
    return sorted(path.relative_to(SHIPPED).with_suffix("").as_posix() for path in SHIPPED.rglob("*.yaml"))


def read_config(name: str) -> Config:
    path = Path(name).expanduser()
    if not path.exists() or path.is_dir():
        shipped = name.removesuffix(".yaml")
        names = shipped_names()
        require(shipped in names, "config", f"'{name}' is no file and no shipped config. {suggest(name, names)}")
        path = SHIPPED / f"{shipped}.yaml"
    config = read_yaml(path)
    require(
        isinstance(config, dict), "", f"{path} holds no `key: value` lines. Start from --config heat --print_config."
    )
    return normalised(_resolve_files(config, path.parent))


def merge(base: Any, update: Any, key: str = "") -> Any:
    """Mappings merge by key and callbacks add up; anything else is replaced."""
    if key == "callbacks" and isinstance(base, list) and isinstance(update, list):
        replaced = {class_name(callback) for callback in update}
        return [callback for callback in base if class_name(callback) not in replaced] + update
    if key == "equation" and isinstance(update, dict) and hasattr(base, "_init_args"):
        base = {"class_path": type(base), "init_args": base._init_args}
    if not (isinstance(base, dict) and isinstance(update, dict)) or key == "boundary" or "values" in update:
        return update
    if key == "cost" and update.keys() & {"kappa", "weight"}:  # either takes the place of the other
        base = {name: value for name, value in base.items() if name not in ("kappa", "weight")}
    if "class_path" in update and "class_path" in base and class_name(update) != class_name(base):
        return update
    return base | {name: merge(base.get(name), value, name) for name, value in update.items()}


def nest(path: list[str], value: Any) -> Any:
    return {path[0]: nest(path[1:], value)} if path else value


def normalised(config: Config) -> Config:
    """The config with its sections checked, and its equation as class_path and init_args."""
    for key, section in config.items():
        require(key in SECTIONS, key, f"is not a known key. {suggest(key, (*SECTIONS, 'config', *SWITCHES))}")
        require(key not in SECTIONS[3:] or isinstance(section, dict), key, "must be a mapping of keys to values.")
    callbacks = config.get("trainer", {}).get("callbacks")
    if callbacks is not None and not isinstance(callbacks, list):
        config["trainer"]["callbacks"] = [callbacks]
    problem = config.get("model", {}).get("problem")
    if isinstance(problem, dict) and isinstance(equation := problem.get("equation"), str | type):
        problem["equation"] = {"class_path": equation}
    elif isinstance(problem, dict) and isinstance(equation, dict) and "class_path" not in equation:
        problem["equation"] = equation if "init_args" in equation else {"init_args": equation}
    return config


def _resolve_files(value: Any, folder: Path) -> Any:
    """Profiles and meshes that lie beside the config are found from any working directory."""

    def resolve(leaf: Any) -> Any:
        is_file = isinstance(leaf, str) and leaf.lower().endswith(DATA_FILES) and (folder / leaf).is_file()
        return str((folder / leaf).absolute()) if is_file else leaf

    return map_leaves(value, resolve)
