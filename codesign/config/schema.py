"""Build settings from plain config data by their type hints, and describe them as such data again.

jsonargparse does the same for Lightning. This module runs first and without Lightning, so an error comes quickly and
names the key and the fix. It is also all that opening a checkpoint needs.
"""

import dataclasses
import inspect
import math
import os
import types
import typing
from typing import Any, Literal

from torch import nn

from codesign.config.networks import build_network, describe_network
from codesign.control.policies.interface import PolicyNetwork
from codesign.control.problem import Problem
from codesign.errors import InputError, require, suggest, under
from codesign.inputs.classes import Configurable, class_path, constructed, import_class
from codesign.profiles.parameters import Parameters
from codesign.profiles.profile import inline_files
from codesign.spde.parametric.arguments import filled, stated_as
from codesign.spde.system import System

NOUNS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list",
    dict: "a mapping",
    type(None): "null",
}
"""What an error message calls each type."""


def build(hint: Any, value: Any) -> Any:
    """Build an instance of the type `hint` from plain data, or raise an InputError that names the key at fault."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint == PolicyNetwork | None and value is not None:
        return build_network(value, _network_and_arguments)
    if origin in (types.UnionType, typing.Union):
        return _build_union(arguments, value)
    if origin is Literal:
        require(value in arguments, "", f"{value!r} is not a choice. {suggest(value, arguments)}")
        return value
    if _is_configurable(hint) and isinstance(value, hint):
        return value
    if hint is complex:
        return _build_complex(value)
    if not _fits(hint, value):
        raise _mismatch([hint], value)
    if _is_configurable(hint):
        return _build_configurable(hint, value)
    if dataclasses.is_dataclass(hint):
        return _construct(hint, _with_equation(value) if hint is Problem else value)
    if origin is list:
        return [_build_at(f"[{index}]", arguments[0], item) for index, item in enumerate(value)]
    if origin is dict and dataclasses.is_dataclass(arguments[1]):  # null drops an entry of an earlier config
        return {key: _build_at(str(key), arguments[1], item) for key, item in value.items() if item is not None}
    if hint in (int, float):
        require(abs(value) < 1e308 and math.isfinite(value), "", f"must be a finite number, not {value}.")
        return hint(value)
    return value


def describe(value: Any) -> Any:
    """Return the plain data from which `build` makes `value` again."""
    if isinstance(value, nn.Module):
        return describe_network(value, describe)
    if isinstance(value, Configurable):
        hints = typing.get_type_hints(type(value).__init__)
        given = {
            name: inline_files(item) if _may_name_files(hints.get(name)) else item
            for name, item in describe(value._init_args).items()
        }
        return {"class_path": class_path(type(value)), "init_args": given}
    if dataclasses.is_dataclass(value):
        return {field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return describe(value.tolist())
    if isinstance(value, complex):
        return repr(value)
    plain = value is None or isinstance(value, int | float | str)
    require(plain, "", f"a checkpoint cannot hold a {type(value).__name__}. Pass numbers, text, lists or mappings.")
    return value


def _with_equation(problem: dict[str, Any]) -> dict[str, Any]:
    """Build a problem's equation at the nominal values of its parameters, which may stand for numbers in it."""
    spec = problem.get("equation")
    if not (problem.get("parameters") and isinstance(spec, dict) and isinstance(spec.get("init_args"), dict)):
        return problem
    nominal = Parameters(_build_at("parameters", dict, problem["parameters"])).nominal
    with under("equation.init_args"):
        arguments = filled(spec["init_args"], nominal)
    equation = _build_at("equation", System, spec | {"init_args": arguments})
    return problem | {"equation": stated_as(equation, spec["init_args"], nominal)}


def _build_at(key: str, hint: Any, value: Any) -> Any:
    with under(key):
        return build(hint, value)


def _build_complex(value: Any) -> complex:
    try:
        return complex(str(value).replace(" ", ""))
    except ValueError:
        raise InputError(f"must be a number such as 1-0.5j, not {value!r:.60}.") from None


def _build_union(options: tuple[Any, ...], value: Any) -> Any:
    """Build the first option that accepts the value, or raise the error of the first that fits its type."""
    if _takes_profile(options):
        value = inline_files(value)
    if isinstance(value, dict) and any(map(_is_configurable, options)) and any(map(dataclasses.is_dataclass, options)):
        options = tuple(option for option in options if _is_configurable(option) == ("class_path" in value))
    errors = []
    for option in options:
        if _fits(option, value):
            try:
                return build(option, value)
            except InputError as error:
                errors.append(error)
    raise errors[0] if errors else _mismatch(options, value)


def _may_name_files(hint: Any) -> bool:
    return _takes_profile(typing.get_args(hint)) or hint == dict[str, dict[str, Any]]


def _takes_profile(options: tuple[Any, ...]) -> bool:
    """Tell whether a union is a profile, which may be an expression, a file's name or a table."""
    return str in options and dict[str, Any] in options


def _is_configurable(hint: Any) -> bool:
    return Configurable in getattr(hint, "__mro__", ())


def _kind(hint: Any) -> Any:
    """Return the type of the plain data from which `hint` is built."""
    if typing.get_origin(hint) is Literal:
        return str
    return dict if dataclasses.is_dataclass(hint) or _is_configurable(hint) else typing.get_origin(hint) or hint


def _fits(hint: Any, value: Any) -> bool:
    """Tell whether a value has the right plain type for `hint`, without looking inside it."""
    kind = _kind(hint)
    if kind in (int, float):
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        return is_number and (kind is float or value % 1 == 0)
    return kind not in NOUNS or isinstance(value, kind) or (_is_configurable(hint) and isinstance(value, str | hint))


def _mismatch(options: typing.Sequence[Any], value: Any) -> InputError:
    wanted = " or ".join(dict.fromkeys(NOUNS[_kind(option)] for option in options))
    return InputError(f"is empty. Give {wanted}." if value is None else f"must be {wanted}, not {value!r:.60}.")


def _build_configurable(base: type, value: str | dict[str, Any]) -> Any:
    """Build the subclass of `base` that a class path, or a mapping of class_path and init_args, names."""
    spec: dict[str, Any] = {"class_path": value} if isinstance(value, str) else value
    for key in spec:
        require(key in ("class_path", "init_args"), key, "is unknown. Put the class's arguments under init_args.")
    with under("class_path"):
        cls = spec.get("class_path")
        if not (isinstance(cls, type) and issubclass(cls, base)):
            cls = import_class(build(str, cls), base)
    with under("init_args"):
        return _construct(cls, build(dict, spec.get("init_args") or {}))


def _network_and_arguments(cls: type, given: Any) -> tuple[Any, dict[str, Any]]:
    return _construct(cls, build(dict, given)), given


def _construct(cls: Any, given: dict[str, Any]) -> Any:
    """Call a class with the given arguments, each built from its type hint. Refuse unknown and missing ones.

    An argument whose default is None may be None whatever its hint says. A checkpoint spells out the defaults, and a
    user may have written `rate: float = None`.
    """
    parameters = dict(list(inspect.signature(cls.__init__).parameters.items())[1:])
    hints = typing.get_type_hints(cls if dataclasses.is_dataclass(cls) else cls.__init__)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for key in given:
        require(key in parameters or takes_any, str(key), f"is not a known key. {suggest(key, parameters)}")
    for name, parameter in parameters.items():
        needed = parameter.default is parameter.empty and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        require(name in given or not needed, name, "is missing. Add it to the config.")
    optional = [name for name, parameter in parameters.items() if parameter.default is None]
    hints |= {name: Any for name in optional if given.get(name) is None}
    arguments = {key: _build_at(key, hints.get(key, Any), item) for key, item in given.items()}
    return constructed(cls, arguments)
