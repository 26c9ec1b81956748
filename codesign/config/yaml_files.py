"""Read YAML strictly, and within limits on its size and depth."""

import math
import re
from pathlib import Path
from typing import Any

import yaml

from codesign.errors import InputError, require
from codesign.inputs.text import read_text

MAX_BYTES = 1 << 20
MAX_DEPTH = 32
MAX_VALUES = 200_000
"""The most values that a document may hold once every alias is expanded."""

TOO_DEEP = f"is nested over {MAX_DEPTH} levels deep. Flatten it."
TAG = "tag:yaml.org,2002:"
NUMBER = re.compile(r"[-+]?(?:(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\.(?:nan|NaN|NAN|inf|Inf|INF))$", re.ASCII)
SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(SafeLoader):
    """A YAML loader that reads numbers as people mean them: 010 is ten, 1e3 is a thousand, and 1:30 is text."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag.removeprefix(TAG) in ("bool", "null", "merge")]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


def _number(loader: _Loader, node: yaml.ScalarNode) -> float:
    text = node.value.replace("_", "").lower()
    number = float(text.replace(".nan", "nan").replace(".inf", "inf"))
    return int(number) if abs(number) < 2**53 and number.is_integer() and ("." not in text or "e" in text) else number


_Loader.add_implicit_resolver(TAG + "float", NUMBER, list("-+.0123456789"))
_Loader.add_constructor(TAG + "float", _number)


def read_yaml(path: Path) -> Any:
    text = read_text(path, MAX_BYTES)
    try:
        return parse_yaml(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_yaml(text: str, key: str = "") -> Any:
    """Parse YAML text into plain data. `key` says where in a config it stands, for error messages."""
    loader = _Loader(text)
    try:
        _check_limits(text)
        if (node := loader.get_single_node()) is None:
            return None
        _check_node(loader, node, key)
        return loader.construct_document(node)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # the scanner reads ahead, and has a limit of its own
            raise InputError(TOO_DEEP) from None
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = "\t" in "".join(text.split("\n")[line : line + 1])
        fix = "Indent with spaces, not tabs." if tabbed else "Check the indentation, brackets and quotes there."
        raise InputError(f"line {line + 1} is not valid YAML: {error.problem}. {fix}") from None
    except yaml.YAMLError as error:
        raise InputError(f"is not valid YAML: {str(error).splitlines()[0]}. Remove that character.") from None


def _check_limits(text: str) -> None:
    """Refuse tags, deep nesting and too many values. Walking the parser's events expands no alias."""
    values = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if getattr(event, "tag", None) and event.start_mark:
            raise InputError(f"line {event.start_mark.line + 1} has a YAML tag (!...). Write a plain value.")
        if isinstance(event, yaml.AliasEvent):
            inside_itself = any(anchor == event.anchor for anchor, _ in opened)
            values += MAX_VALUES + 1 if inside_itself else sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = values - start
        require(len(opened) <= MAX_DEPTH, "", TOO_DEEP)
        if values > MAX_VALUES:
            raise InputError(f"holds over {MAX_VALUES:,} values once aliases are expanded. Put data in a .npy file.")


def _check_node(loader: _Loader, node: yaml.Node, key: str, depth: int = 0) -> None:
    """Refuse keys that are repeated or are not names, empty values, and numbers that are not finite."""
    line = node.start_mark.line + 1
    require(depth <= MAX_DEPTH, "", TOO_DEEP)
    if isinstance(node, yaml.SequenceNode):
        for index, item in enumerate(node.value):
            _check_node(loader, item, f"{key}[{index}]", depth + 1)
    elif isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for name, item in node.value:
            here = name.start_mark.line + 1
            if not isinstance(name, yaml.ScalarNode) or name.tag not in (TAG + "str", TAG + "merge"):
                raise InputError(f"line {here} has a key that is not a name. Write it as `name: value`.", key)
            inner = f"{key}.{name.value}".lstrip(".")
            if name.value in lines:
                raise InputError(f"appears twice, on lines {lines[name.value]} and {here}. Keep one.", inner)
            lines[name.value] = here
            _check_node(loader, item, inner, depth + 1)
    elif node.tag == TAG + "null" and not node.value and key:
        raise InputError(f"is empty on line {line}. Give it a value, write null, or remove it.", key)
    elif node.tag == TAG + "float" and not math.isfinite(_number(loader, node)):  # type: ignore[arg-type]
        raise InputError(f"must be a finite number, not {node.value}.", key)
