"""Parses boundary conditions from the forms that they take in a config.

"periodic"                                      every side
{"dirichlet": 1.0}                              u = 1 on every side
{"left": {"neumann": "sin(t)"}, "all": ...}     ∂u/∂n = sin t on the left, n pointing outward
{"neumann": "-0.5 * (u^4 - 1)"}                 radiation: values and coefficients may use the fields
{"robin": {"coefficient": 2, "value": 1}}       ∂u/∂n + 2u = 1
{"left": "clamped", "right": "free"}            a cantilever
{"u": "dirichlet", "v": "neumann"}              one such entry per field
{"inlet": "dirichlet", "x > 1": ..., "all": ...}  on a mesh, by group or by expression
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from codesign.errors import InputError, require, suggest, under

BoundarySpec = str | dict[str, Any]

SUPPORTS = {"pinned": "dirichlet", "clamped": "dirichlet", "free": "neumann"}
"""The supports of a beam or plate, each with the condition that it means to operators other than bending."""
KINDS = ("dirichlet", "neumann", "robin", "periodic", *SUPPORTS)
SIDES = ("left", "right", "bottom", "top", "front", "back")
"""The names of the low and high sides along x, then y, then z."""


@dataclass(frozen=True)
class Boundary:
    """The condition on one side.

    Attributes:
        kind: One of dirichlet, neumann, robin and periodic.
        value: The prescribed value, as a profile or a list with one per field.
        coefficient: The c of a Robin condition ∂u/∂n + c u = value, as a profile.
        support: One of pinned, clamped and free, if the condition was given as a support.
    """

    kind: str
    value: Any = 0.0
    coefficient: Any = 0.0
    support: str | None = None


def is_per_field(spec: Any, fields: Sequence[str]) -> bool:
    """Return whether a spec has a separate entry for each field."""
    names_a_field = isinstance(spec, dict) and any(key in fields and key not in (*SIDES, "all") for key in spec)
    return names_a_field or isinstance(spec, list | tuple)


def field_boundaries(spec: Any, fields: Sequence[str]) -> list[BoundarySpec]:
    """Return one spec per field, from a shared spec or from a list or mapping with an entry for each."""
    if not is_per_field(spec, fields):
        return [spec] * len(fields)
    if isinstance(spec, dict):
        for key in spec:
            require(key in fields, str(key), f"is no field. {suggest(key, fields)}")
        spec = [spec[name] for name in fields if name in spec]
    require(len(spec) == len(fields), "", f"needs an entry for each of the fields {', '.join(fields)}.")
    return list(spec)


def parse_boundaries(spec: BoundarySpec, dims: int, has_centre: bool = False) -> list[tuple[Boundary, Boundary]]:
    """Parse one field's spec into the (low, high) conditions of each axis of a grid.

    With `has_centre`, the left side is the centre of a round body, through which nothing flows.
    """
    sides = SIDES[: 2 * dims]
    require(isinstance(spec, str | dict), "", f"must be a kind, or a mapping like {{dirichlet: 1}}, not {spec!r:.40}.")
    if isinstance(spec, str) or set(spec) & set(KINDS):
        spec = {"all": spec}
    for side in spec:
        known = (*sides, "all", *KINDS)
        require(side in known, str(side), f"is no side or kind of boundary. {suggest(side, known)}")
    if has_centre:
        spec = {"left": "neumann"} | spec
        with under("left"):
            is_closed = _parse_side(spec["left"]) == Boundary("neumann")
            require(is_closed, "", "is the centre, where the radius is 0, so it takes no condition. Leave it out.")
    parsed = []
    for side in sides:
        require(side in spec or "all" in spec, side, "has no condition. Give it one, or set 'all'.")
        with under(side if side in spec else ""):
            parsed.append(_parse_side(spec[side if side in spec else "all"]))
    pairs = list(zip(parsed[::2], parsed[1::2], strict=True))
    for (low, high), side, opposite in zip(pairs, sides[::2], sides[1::2], strict=True):
        paired = (low.kind == "periodic") == (high.kind == "periodic")
        require(paired, side, f"{side} and {opposite} must both be periodic, or neither.")
    return pairs


def conditions_by_name(spec: BoundarySpec) -> dict[str, Boundary]:
    """Parse one field's spec into a condition per region of a mesh. A region may even be named like a kind."""
    require(isinstance(spec, str | dict), "", f"must be a kind, or a mapping like {{dirichlet: 1}}, not {spec!r:.40}.")
    if isinstance(spec, str) or (_is_condition(spec) and not _is_condition(*spec.values())):
        return {"all": _parse_side(spec)}
    conditions = {}
    for name, given in spec.items():
        with under(str(name)):
            conditions[str(name)] = _parse_side(given)
    return conditions


def _is_condition(spec: Any) -> bool:
    return (len(spec) == 1 and next(iter(spec)) in KINDS) if isinstance(spec, dict) else spec in KINDS


def _parse_side(spec: Any) -> Boundary:
    if isinstance(spec, str):
        spec = {spec: 0.0}
    if not isinstance(spec, dict) or len(spec) != 1:
        raise InputError("give one condition, such as 'periodic' or {dirichlet: 0}.")
    ((kind, value),) = spec.items()
    require(kind in KINDS, "", f"'{kind}' is no kind of boundary. {suggest(kind, KINDS)}")
    if kind in SUPPORTS:
        require(kind != "free" or value == 0, kind, "takes no value. For a load at that end, put an actuator there.")
        return Boundary(SUPPORTS[kind], value, support=kind)
    if kind != "robin":
        return Boundary(kind, value)
    has_known_keys = isinstance(value, dict) and set(value) <= {"coefficient", "value"}
    message = "write {robin: {coefficient: c, value: g}} for du/dn + c u = g, with c a number or an expression."
    require(has_known_keys and isinstance(value.get("coefficient"), int | float | str | dict), "robin", message)
    return Boundary(kind, value.get("value", 0.0), value["coefficient"])
