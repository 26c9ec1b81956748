"""Finds config files by name or path, and merges them with each other and with flags."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from codesign.cli.yaml_files import parse_yaml, read_yaml
from codesign.errors import require, suggest
from codesign.imports import CLASS_KEYS
from codesign.nested import map_leaves

Config = dict[str, Any]

PACKAGE = Path(__file__).parents[1]
SHIPPED = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
SECTIONS = ("seed_everything", "checkpoint_every", "ckpt_path", "trainer", "model", "data")
SWITCHES = ("trust", "print_config")


@dataclass
class Request:
    """What the command line asks for."""

    config: Config = field(default_factory=dict)
    trust: bool = False
    print_config: bool = False


def read_request(arguments: list[str]) -> Request:
    """Files merge in order, and flags win over all of them."""
    request, flags, remaining = Request(), [], iter(arguments)
    for argument in remaining:
        key, equals, value = ("--config" if argument == "-c" else argument).partition("=")
        require(key.startswith("--"), "", f"'{argument}' is not a flag. Write --config {argument}, or see --help.")
        key = key[2:]
        if key in SWITCHES:
            require(not equals, key, "takes no value.")
            setattr(request, key, True)
            continue
        value = value if equals else next(remaining, "")
        require(value.strip() and not value.startswith("--"), key, "is empty. Give the flag a value.")
        if key == "config":
            request.config = merge(request.config, read_config(value))
        else:
            flags.append((key.replace("callbacks+", "callbacks").split("."), _flag_value(key, value)))
    for path, setting in flags:
        if len(path) > 2 and path[0] == "trainer" and path[1] in CLASS_KEYS:
            path, setting = path[:2], _with_argument(request.config.get("trainer", {}).get(path[1]), path, setting)
        request.config = merge(request.config, _normalised(_nest(path, setting)))
    return request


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
    return _normalised(_resolve_files(config, path.parent))


def merge(base: Any, update: Any, key: str = "") -> Any:
    """Mappings merge by key and callbacks add up; anything else is replaced."""
    if key == "callbacks" and isinstance(base, list) and isinstance(update, list):
        replaced = {_class_name(callback) for callback in update}
        return [callback for callback in base if _class_name(callback) not in replaced] + update
    if not (isinstance(base, dict) and isinstance(update, dict)) or key == "boundary" or "values" in update:
        return update
    if "class_path" in update and "class_path" in base and _class_name(update) != _class_name(base):
        return update
    return base | {name: merge(base.get(name), value, name) for name, value in update.items()}


def _class_name(spec: Any) -> str:
    return str(spec.get("class_path") if isinstance(spec, dict) else spec).rpartition(".")[2]


def _with_argument(named: Any, path: list[str], value: Any) -> Config:
    """The class named last, with the argument that a flag such as --trainer.callbacks.patience sets."""
    last = named[-1] if isinstance(named, list) and named else named
    require(isinstance(last, str | dict), ".".join(path), f"needs a class. Put --trainer.{path[1]} NAME before it.")
    inner = path[2:] if path[2] in ("init_args", "dict_kwargs") else ["init_args", *path[2:]]
    return merge({"class_path": last} if isinstance(last, str) else last, _nest(inner, value))


def _nest(path: list[str], value: Any) -> Any:
    return {path[0]: _nest(path[1:], value)} if path else value


def _flag_value(key: str, text: str) -> Any:
    return text if key in ("ckpt_path", "trainer.default_root_dir") else parse_yaml(text, key)


def _normalised(config: Config) -> Config:
    """The config with its sections checked, and its equation as class_path and init_args."""
    for key, section in config.items():
        require(key in SECTIONS, key, f"is not a known key. {suggest(key, (*SECTIONS, 'config', *SWITCHES))}")
        require(key not in SECTIONS[3:] or isinstance(section, dict), key, "must be a mapping of keys to values.")
    if isinstance(callbacks := config.get("trainer", {}).get("callbacks"), str | dict):
        config["trainer"]["callbacks"] = [callbacks]
    problem = config.get("model", {}).get("problem")
    if isinstance(problem, dict) and isinstance(equation := problem.get("equation"), str):
        problem["equation"] = {"class_path": equation}
    elif isinstance(problem, dict) and isinstance(equation, dict) and "class_path" not in equation:
        problem["equation"] = equation if "init_args" in equation else {"init_args": equation}
    return config


def _resolve_files(value: Any, folder: Path) -> Any:
    """Profile files that lie beside the config are found from any working directory."""

    def resolve(leaf: Any) -> Any:
        is_file = isinstance(leaf, str) and leaf.lower().endswith((".csv", ".npy")) and (folder / leaf).is_file()
        return str((folder / leaf).absolute()) if is_file else leaf

    return map_leaves(value, resolve)
