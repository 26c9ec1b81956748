"""Turns a problem's `model_error` into drawn parameters, and writes those into a system's arguments."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from codesign.errors import require, suggest
from codesign.formats.tables import is_table_file
from codesign.inputs.classes import SHIPPED
from codesign.inputs.nested import map_leaves
from codesign.inputs.packed import is_packed
from codesign.profiles.expressions import substituted
from codesign.spde.parametric.arguments import map_expressions, names_used
from codesign.spde.system import System

SHARED_GAIN, LATENESS, COEFFICIENT = "_gain_error", "_lateness", "_error"
DRAW = "uniform(-2, 2)"
"""It is cut off at ±1, so half of all errors are as large as they may be. A design must do well there too."""


class ModelError:
    """Each coefficient of the system gets a factor of its own, and all that it states in t shares one lateness.

    Args:
        share: How far each may be off. With 0, nothing is drawn or changed.
    """

    def __init__(self, share: float, system: System) -> None:
        self.share, self.inexact = share, _inexact_arguments(system) if share else ()
        self.parameters: dict[str, str] = {SHARED_GAIN: DRAW} if share else {}
        """What each rollout draws, by name."""
        factor = _off_by(share, DRAW)

        def note(name: str, value: Any) -> Any:
            self.parameters[name] = factor
            return value

        _map_coefficients(system._init_args, self.inexact, note)
        if share and system._class.takes_signals and names_used(system._init_args, ["t"]):
            self.parameters[LATENESS] = factor

    @property
    def coefficients(self) -> list[str]:
        return [name.removeprefix(f"{COEFFICIENT}_") for name in self.parameters if name.startswith(COEFFICIENT)]

    def written_into(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return a system's arguments with the errors' names in them."""
        arguments = _map_coefficients(arguments, self.inexact, lambda name, value: f"({value}) * {name}")
        if LATENESS not in self.parameters:
            return arguments
        return map_expressions(arguments, ["t"], partial(substituted, values={"t": f"t / {LATENESS}"}))

    def gain(self, stated: float | str) -> float | str:
        """Return an actuator's gain. All actuators share a part of the error, or many of them would average it out."""
        return f"({stated}) * ({_off_by(self.share, f'{SHARED_GAIN} + {DRAW}')})" if self.share else stated


def _off_by(share: float, draw: str) -> str:
    return f"1 + {share!r} * max(min({draw}, 1), -1)"


def _inexact_arguments(system: System) -> Collection[str]:
    kind, names = system._class, system._class.inexact_arguments
    owner = f"{kind.__name__}.inexact_arguments"
    require(not isinstance(names, str), "model_error", f'{owner} must be a tuple. Write it as ("{names}",).')
    author = next(base for base in kind.__mro__ if "inexact_arguments" in vars(base))
    for name in () if author.__module__.startswith(SHIPPED) else names:  # a subclass may take other arguments
        message = f"{owner} names '{name}', which is no argument. {suggest(name, system._init_args)}"
        require(name in system._init_args, "model_error", message)
    return names


def _map_coefficients(
    arguments: dict[str, Any], inexact: Collection[str], change: Callable[[str, Any], Any], prefix: str = COEFFICIENT
) -> dict[str, Any]:
    """Change each number or expression under those keys, also among the terms of each of several `fields`.

    `change` is also given the name of that coefficient's factor.
    """
    changed = dict(arguments)
    for key in inexact:
        if key in arguments:
            changed[key] = map_leaves(arguments[key], partial(_changed, partial(change, f"{prefix}_{key}")), _is_table)
    if isinstance(fields := arguments.get("fields"), dict):
        changed["fields"] = {
            name: _map_coefficients(terms, inexact, change, f"{prefix}_{name}") if isinstance(terms, dict) else terms
            for name, terms in fields.items()
        }
    return changed


def _changed(change: Callable[[Any], Any], leaf: Any) -> Any:
    can_be_scaled = isinstance(leaf, int | float | complex | str) and not is_table_file(leaf)
    return change(leaf) if can_be_scaled and leaf else leaf


def _is_table(value: Any) -> bool:
    return is_packed(value) or (isinstance(value, dict) and "values" in value)
