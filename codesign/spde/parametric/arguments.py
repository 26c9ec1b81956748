"""Finds the expressions among a system's arguments that name parameters, and writes values into them."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from codesign.errors import InputError, suggest
from codesign.inputs.classes import constructed
from codesign.inputs.nested import map_leaves
from codesign.inputs.packed import is_packed
from codesign.profiles.expressions import INTEGRAL, MAX_CHARACTERS, evaluate, is_random, names_in, parse, substituted
from codesign.spde.system import System, Unfilled, types_of


def is_expression_in(leaf: Any, names: Collection[str]) -> bool:
    """Tell whether a value is an expression that uses any of the names. A file called k.mtx is none."""
    if not isinstance(leaf, str) or len(leaf) > MAX_CHARACTERS or names_in(leaf).isdisjoint(names):
        return False
    try:
        parse(leaf, (*sorted(names_in(leaf)), "draws", INTEGRAL))
    except InputError:
        return False
    return True


def map_expressions(arguments: Any, names: Collection[str], change: Callable[[str], Any]) -> Any:
    """Return a copy of nested data in which each expression that uses any of the names is changed."""
    return map_leaves(arguments, lambda leaf: change(leaf) if is_expression_in(leaf, names) else leaf, is_packed)


def names_used(arguments: Any, names: Collection[str]) -> set[str]:
    """Return those of the names that the expressions in nested data use."""
    found: set[str] = set()
    map_expressions(arguments, names, lambda text: found.update(names_in(text)))
    return found & set(names)


def filled(arguments: Any, values: Mapping[str, float | str], complex_as_text: bool = True) -> Any:
    """Write values into the expressions of nested data. One that names nothing else becomes a number."""

    def fill(stated: str) -> Any:
        text = substituted(stated, values)
        if names_in(text) or is_random(text) or "integral" in text:
            return text
        number = evaluate(text, {}).item()
        if isinstance(number, complex):
            return repr(number) if complex_as_text else number
        return values.get(stated.strip("() "), number)  # a whole number stays one

    return map_expressions(arguments, values, fill)


def built(
    kind: type[System], arguments: Mapping[str, Any], values: Mapping[str, float | str], keeps_text: bool
) -> System:
    """Build a system with those values. With `keeps_text`, they only go where a number may be expected."""

    def number_or_same(text: str) -> Any:
        number = filled(text, values, complex_as_text=False)
        return text if isinstance(number, str) else number

    given = dict(arguments)
    for key, argument in arguments.items():
        takes_text = str in types_of(kind, key)
        if not keeps_text:
            given[key] = filled(argument, values, complex_as_text=takes_text)
        elif not takes_text:
            given[key] = map_expressions(argument, values, number_or_same)
        takes_only_whole_numbers = types_of(kind, key) - {type(None)} == {int}
        if takes_only_whole_numbers and isinstance(given[key], float) and given[key].is_integer():
            given[key] = int(given[key])
    system = constructed(kind, given)
    if isinstance(system, Unfilled):
        key = system.numbers_in_text[0]
        message = f"must be a number, or an expression in the parameters alone, not {arguments[key]!r:.60}."
        raise InputError(message, key)
    return system


def at_values(system: System, values: Mapping[str, float | str]) -> System:
    """Return the system with those values or expressions for what it names. It still describes itself by the names."""
    if not (system._names_parameters or names_used(system._init_args, values)):
        return system
    return stated_as(built(system._class, system._init_args, values, keeps_text=False), system._init_args, values)


def stated_as(system: System, stated: Mapping[str, Any], names: Collection[str]) -> System:
    """Make a system that was built with values remember the expressions that gave them."""

    def restated(given: Any, original: Any) -> Any:
        if isinstance(given, dict) and isinstance(original, dict):
            return {key: restated(item, original.get(key)) for key, item in given.items()}
        if isinstance(given, list) and isinstance(original, list) and len(given) == len(original):
            return list(map(restated, given, original))
        return original if is_expression_in(original, names) else given

    if names_used(stated, names):
        system._init_args, system._names_parameters = restated(system._init_args, stated), True
    return system


def assign(container: Any, path: list[str], value: Any) -> None:
    """Replace the entry of nested data that a path of keys and indices leads to."""
    key: Any = path[0]
    if isinstance(container, list) and key.isdecimal() and int(key) < len(container):
        key = int(key)
    elif not (isinstance(container, dict) and key in container):
        known = list(container) if isinstance(container, dict) else []
        raise InputError(f"'{key}' is not among the equation's arguments. {suggest(key, known)}")
    if path[1:]:
        assign(container[key], path[1:], value)
    else:
        container[key] = value
