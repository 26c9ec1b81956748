"""Evaluates expressions in a system's state: its fields, their derivatives and integrals, the coordinates and t."""

import re
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from codesign.errors import require
from codesign.profiles.expressions import INTEGRAL, Evaluator, evaluate, names_in, scalar
from codesign.space.domain import Domain
from codesign.space.sparse_map import SparseMap


def state_names(profile: Any, fields: Sequence[str]) -> set[str]:
    """Return the fields, and the derivatives of fields, that a profile names."""
    return {name for name in names_in(profile) if name in fields or _as_derivative(name, fields)}


def has_derivatives(profile: Any, fields: Sequence[str]) -> bool:
    return not state_names(profile, fields) <= set(fields)


def varies(profile: Any, fields: Sequence[str]) -> bool:
    """Tell whether a profile, or any of a list of them, depends on time or on the state."""
    if isinstance(profile, list | tuple):
        return any(varies(own, fields) for own in profile)
    return "t" in names_in(profile) or bool(state_names(profile, fields))


def _as_derivative(name: str, fields: Sequence[str]) -> tuple[str, str] | None:
    """Split a name such as u_xy into its field and its axes."""
    parts = re.fullmatch(r"(.+)_([xyz]{1,4})", name)
    return (parts[1], parts[2]) if parts and parts[1] in fields else None


def by_name(state: Tensor, fields: Sequence[str]) -> dict[str, Tensor]:
    """Split a (batch, fields, ...) state into a (batch, 1, ...) tensor for each field."""
    return dict(zip(fields, state.split(1, dim=1) if len(fields) > 1 else [state], strict=True))


def parameters_like(state: Tensor, domain: Domain) -> dict[str, Tensor]:
    """Return the domain's parameters in a shape that broadcasts against (batch, fields, ...) values."""
    return {name: own.reshape(-1, *[1] * (state.dim() - 1)) for name, own in domain.parameters.items()}


def like_a_field(values: Tensor, state: Tensor) -> Tensor:
    """Give an expression's values the state's precision and device, and the shape (batch, 1, ...) of one field."""
    require(state.is_complex() or not values.is_complex(), "", "is complex, but the field is real.")
    if values.dim() == 0 and values.device != state.device:  # a copy to the device would wait for it
        values = state.new_full((), values.item())
    return values.to(state).expand(len(state), 1, *state.shape[2:])


class Scope:
    """All that an expression may name at one time, for one batch of physical (batch, fields, *grid) states."""

    def __init__(self, domain: Domain, fields: Sequence[str], state: Tensor, t: float, /, **more: Tensor) -> None:
        self.domain, self.fields, self.state = domain, fields, state
        own = parameters_like(state, domain) | more
        self.known: dict[str, Any] = domain.variables | by_name(state, fields) | {"t": scalar(t)} | own
        self._integrals: dict[Evaluator, Tensor] = {}

    def __call__(self, profile: Any) -> Tensor:
        """Evaluate a profile at every node, as a (batch, 1, *grid) tensor."""
        return like_a_field(self.raw(profile), self.state)

    def variables(self, expression: Any) -> dict[str, Any]:
        """Return the variables for an expression, after taking the derivatives that it names."""
        for name in sorted(state_names(expression, self.fields) - set(self.known)):
            field, axes = _as_derivative(name, self.fields) or ("", "")
            self.known[name] = _derivative(self.domain, self.known[field], name, axes)
        return self.known | {INTEGRAL: self._integral}

    def at(self, nodes: Tensor, expression: Any) -> dict[str, Any]:
        """Return the variables for an expression at some nodes alone, each broadcasting to (batch, those nodes)."""
        self.variables(expression)
        local: dict[str, Any] = {INTEGRAL: lambda integrand: self._integral(integrand).flatten(1)}
        for name, values in self.known.items():
            if name in ("t", *self.fields) or name in names_in(expression):
                leading = values.shape[: values.dim() - len(self.domain.shape)]
                on_all = values.dim() and values.expand(*leading, *self.domain.shape).reshape(-1, self.domain.size)
                local[name] = on_all[:, nodes] if values.dim() else values
        return local

    def raw(self, profile: Any) -> Tensor:
        """Evaluate a profile, in whatever shape and precision its parts give it."""
        if not isinstance(profile, dict):
            return evaluate(profile, self.variables(profile))
        if varies(profile, self.fields) or not names_in(profile).isdisjoint(self.known.keys() - self.domain.variables):
            return self.domain.sampled(profile, self.domain.window(None), self.raw)
        return self.domain.remember(id(profile), lambda: (profile, self.domain.field(profile)))[1]

    def _integral(self, integrand: Evaluator) -> Tensor:
        if integrand not in self._integrals:
            values = like_a_field(integrand(self.known | {INTEGRAL: self._integral}), self.state)
            self._integrals[integrand] = self.domain.integral(values).view(-1, *[1] * (values.dim() - 1))
        return self._integrals[integrand]


def _derivative(domain: Domain, values: Tensor, name: str, axes: str) -> Tensor:
    """Differentiate a field along the named axes. The differences are one-sided at the boundary."""
    require(
        set(axes) <= set("xyz"[: domain.dims]), "", f"'{name}' asks for an axis that a {domain.dims}D domain lacks."
    )
    if values.is_complex():
        return torch.complex(*(_derivative(domain, part, name, axes) for part in (values.real, values.imag)))
    differentiate = domain._remember_for_all(("derivative", axes), partial(_derivative_map, domain, axes))
    return differentiate(values.reshape(len(values), -1)).reshape(values.shape)


def _derivative_map(domain: Domain, axes: str) -> SparseMap:
    factors = []
    for index, letter in enumerate("xyz"):
        pairs, odd = divmod(axes.count(letter), 2)
        factors += [domain.scheme.open_second(index) for _ in range(pairs)]
        factors += [domain.scheme.slope(index, is_open=True).matrix for _ in range(odd)]
    return SparseMap(reduce(lambda outer, inner: outer @ inner, factors), domain.device, domain.dtype)
