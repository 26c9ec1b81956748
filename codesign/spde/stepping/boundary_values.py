"""Sorts an equation's boundary values into those that are known beforehand and those that only a step can evaluate."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from codesign.errors import require
from codesign.profiles.expressions import names_in, signals_in
from codesign.space.boundary import Boundary, is_per_field
from codesign.space.domain import Domain, Window
from codesign.spde.fields import per_field
from codesign.spde.scope import state_names
from codesign.spde.stepping.methods import Methods


class Entry(NamedTuple):
    """One field's value on one part of the boundary."""

    field: int
    side: int | None
    """The part's number among the scheme's sides, or None for a Dirichlet value."""
    window: Window
    profile: Any


class Known(NamedTuple):
    """What the values that do not depend on the state add to a substep."""

    offset: Tensor
    """To the flat state that it reaches."""
    inflow: Tensor | None
    """To the flat drift, unless the offset holds that already."""
    slopes: Tensor | None
    """To a diffusion whose coefficient varies."""


class BoundaryValues:
    """The Dirichlet values and the Neumann or Robin values of every part."""

    def __init__(self, methods: Methods, domains: list[Domain]) -> None:
        self.fields, self.domains = methods.fields, domains
        names = self.fields.names
        is_shared = not is_per_field(methods.equation.boundary, names)
        self.known: list[Entry] = []
        self.of_state: list[Entry] = []
        """The entries that name the state or a signal. A Robin coefficient that varies is folded into its value."""
        for field, domain in enumerate(domains[:: self.fields.parts_per_field]):
            for number, window, condition in domain.conditions():
                profile = per_field(condition.value, len(names))[field] if is_shared else condition.value
                if not domain.is_constant(condition.coefficient):
                    profile = _with_coefficient(profile, condition, names[field])
                entry = Entry(field, None if condition.kind == "dirichlet" else number, window, profile)
                if (signals := signals_in(profile)) or state_names(profile, names):
                    used, subject = (f"the signal '{signals[0]}'", "the fields") if signals else ("the fields", "they")
                    require(not self.fields.is_complex, "", f"may use {used} only if {subject} are real.")
                    require(isinstance(profile, str), "", f"uses {used}, so must be one expression on each side.")
                    self.of_state.append(entry)
                elif profile != 0:
                    self.known.append(entry)
        self.is_steady = not any(map(_moves, self.known))

    def at(self, t: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the known (parts, *grid) Dirichlet values at t, and each part's (sides, *grid) other known values."""
        return self._laid_out(self.known, t)

    def steady(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the same with zeros in place of the values that change with time."""
        return self._laid_out([own._replace(profile=0) if _moves(own) else own for own in self.known], 0.0)

    def moving(self) -> list[tuple[Entry, np.ndarray]]:
        """List the known entries that change with time, each with its nodes. A corner takes the later side's value."""
        is_taken, found = np.zeros((len(self.fields.names), self.domains[0].size), dtype=bool), []
        for entry in reversed(self.known):
            nodes = self.nodes_of(entry)
            if entry.side is None:
                nodes = nodes[~is_taken[entry.field, nodes]]
                is_taken[entry.field, nodes] = True
            found += [(entry, nodes)] if _moves(entry) and len(nodes) else []
        return found

    def first_side(self, part: int) -> int:
        """Return the number of a part's first side among those of all parts."""
        return sum(own.scheme.sides for own in self.domains[:part])

    def _laid_out(self, entries: list[Entry], t: float) -> tuple[np.ndarray, list[np.ndarray]]:
        domain, each = self.domains[0], self.fields.parts_per_field
        pinned = np.zeros((len(self.domains), *domain.shape))
        slopes = [np.zeros((own.scheme.sides, *domain.shape)) for own in self.domains]
        for field, number, side, profile in entries:
            values = domain.field(profile, t, window=side)
            require(each == 2 or not values.is_complex(), "", "is complex. Set is_complex = True on the equation.")
            for part, share in enumerate(self.fields.split(values[None, None])[0].numpy(), start=each * field):
                target = pinned[part] if number is None else slopes[part][number]
                target[side] = share
        return pinned, slopes

    def nodes_of(self, entry: Entry) -> np.ndarray:
        """Return the numbers of an entry's nodes in a flattened field."""
        domain = self.domains[0]
        return np.arange(domain.size).reshape(domain.shape)[entry.window].ravel()


def _moves(entry: Entry) -> bool:
    return "t" in names_in(entry.profile)


def _with_coefficient(value: Any, condition: Boundary, name: str) -> str:
    """Write ∂u/∂n + c u = g as the Neumann value g - c u."""
    is_plain = not isinstance(value, dict) and not isinstance(condition.coefficient, dict)
    require(is_plain, "robin", "takes no tables once its coefficient uses the fields or t. Write expressions.")
    return f"({value}) - ({condition.coefficient}) * {name}"
