"""Read the flags of fit, validate and test."""

from typing import Any

from codesign.config.files import SWITCHES, Config, Request, merge, nest, normalised, read_config
from codesign.config.trust import CLASS_KEYS
from codesign.config.yaml_files import parse_yaml
from codesign.errors import require


def read_request(arguments: list[str]) -> Request:
    """Turn arguments into a request. Config files merge in order, and flags override all of them."""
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
        request.config = merge(request.config, normalised(nest(path, setting)))
    return request


def split_settings(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Take --config and the dotted flags, with their values, out of a command's arguments. Return them and the rest."""
    settings: list[str] = []
    others, remaining = [], iter(arguments)
    for argument in remaining:
        key, equals, _ = argument.partition("=")
        if key in ("-c", "--config") or (key.startswith("--") and "." in key):
            settings += [argument] if equals else [argument, next(remaining, "")]
        else:
            others.append(argument)
    return settings, others


def read_variation(text: str) -> tuple[str, Any]:
    """Parse the text after --vary, KEY=1,2,3 or KEY=[1, 2, 3], into the key and its values."""
    key, _, values = text.removeprefix("--").partition("=")
    require(values.strip(), "vary", f"'{text}' names no values. Write it like model.actuators.count=1,2,3.")
    listed = parse_yaml(f"[{values}]", key)
    return key, listed[0] if len(listed) == 1 and isinstance(listed[0], list) else listed


def _with_argument(named: Any, path: list[str], value: Any) -> Config:
    """Apply a flag such as --trainer.callbacks.patience to the class that was named last, and return its entry."""
    last = named[-1] if isinstance(named, list) and named else named
    require(isinstance(last, str | dict), ".".join(path), f"needs a class. Put --trainer.{path[1]} NAME before it.")
    inner = path[2:] if path[2] in ("init_args", "dict_kwargs") else ["init_args", *path[2:]]
    return merge({"class_path": last} if isinstance(last, str) else last, nest(inner, value))


def _flag_value(key: str, text: str) -> Any:
    """Parse a flag's value as YAML, unless it is a path."""
    return text if key in ("ckpt_path", "trainer.default_root_dir") else parse_yaml(text, key)
