"""What is mounted along a rod: muscles, and the gauges that read it.

Each has a field of its own, such as tendon_2. A muscle's forcing is that field's, so the step can give it an effect
that depends on the shape. The field's value is the motion on which the muscle works, or what the gauge reads.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from codesign.spde.rod.body import Body
from codesign.spde.rod.rotations import cross, dot, joined, unit
from codesign.spde.rod.shape import at_nodes, differences, midway, summed

Tables = Mapping[str, Tensor]


class Loads(NamedTuple):
    """What muscles do, in the rod's own frames. None is nothing."""

    on_strains: Tensor | None = None
    couples: Tensor | None = None
    """The moments on the free sections."""
    stiffening: Tensor | None = None
    """A bound on how fast the loads on the strains fall as those grow."""


class Mount(ABC):
    """One kind of hardware. An instance holds the tables that `tables_of` gave for one piece."""

    def __init__(self, tables: Tables, rod: Tables) -> None:
        self.tables, self.rod = tables, rod

    @staticmethod
    @abstractmethod
    def tables_of(stated: Mapping[str, Any], body: Body) -> dict[str, Tensor]: ...

    @abstractmethod
    def field(self, strains: Tensor, spins: Tensor) -> Tensor: ...

    def loads(self, forcing: Tensor, strains: Tensor) -> Loads:
        """Return what (batch, 1, nodes) forcing does to rods with those strains."""
        return Loads()


class Gauge(Mount):
    """Reads the strain of a fibre that runs along the rod, as its mean over the segments on either side of a node."""

    @staticmethod
    def tables_of(stated: Mapping[str, Any], body: Body) -> dict[str, Tensor]:
        tables = {"levers": route(stated, body, body.stated.middles)}
        tables["rises"] = differences(route(stated, body, body.stated.nodes))
        return tables | {"lengths": _lengths(_runs(tables, body.rest_strains))}

    def field(self, strains: Tensor, spins: Tensor) -> Tensor:
        """At an end it covers only one segment."""
        stretches = _lengths(_runs(self.tables, strains)) / self.tables["lengths"] - 1
        return torch.cat([stretches[..., :1], midway(stretches), stretches[..., -1:]], dim=-1)


class Tendon(Gauge):
    """Slides without friction along its route, and pulls to shorten it. Each node has the tension of the last segment.

    Its field is the length that has been pulled out at the base, if it ends at that node.
    """

    @staticmethod
    def tables_of(stated: Mapping[str, Any], body: Body) -> dict[str, Tensor]:
        """A taut tendon resists the twist and the shears, which would turn it aside."""
        tables, constant = Gauge.tables_of(stated, body), body.stated.constant
        of_turns = dot(tables["levers"], tables["levers"]) * constant([[0], [0], [1]])
        return tables | {"stiffening": 2 * joined(of_turns, constant([[1], [1], [0]])) / tables["lengths"]}

    def field(self, strains: Tensor, spins: Tensor) -> Tensor:
        return summed(self.tables["lengths"] - _lengths(_runs(self.tables, strains)))

    def loads(self, forcing: Tensor, strains: Tensor) -> Loads:
        tensions = forcing[..., 1:]
        pulls = -tensions * unit(_runs(self.tables, strains))
        return Loads(joined(cross(self.tables["levers"], pulls), pulls), None, tensions * self.tables["stiffening"])


class Chamber(Mount):
    """A cavity of a fixed section, whose pressure lengthens it. Its field is the volume that it gains per length."""

    @staticmethod
    def tables_of(stated: Mapping[str, Any], body: Body) -> dict[str, Tensor]:
        given = body.stated
        areas, levers = given.positive("area", stated["area"], given.middles), route(stated, body, given.middles)
        if body.arm.radius is not None:
            widest = body.radius_at(given.nodes).amax()
            given.demand(areas < math.pi * widest**2, "area", "is larger than the arm's section. Check its units.")
            given.demand(
                dot(levers, levers) < widest**2, "offset", "puts the chamber outside the arm. Check its units."
            )
        pushes = areas * given.constant([[0], [0], [1]])
        effects = joined(cross(levers, pushes), pushes)
        return {"effects": effects, "per_length": effects / given.segment}

    def field(self, strains: Tensor, spins: Tensor) -> Tensor:
        return at_nodes(dot(self.tables["per_length"], strains - self.rod["rest_strains"]))

    def loads(self, forcing: Tensor, strains: Tensor) -> Loads:
        return Loads(forcing[..., 1:] * self.tables["effects"])


class Moment(Chamber):
    """A moment within the rod. Its field is the curvature about that axis."""

    @staticmethod
    def tables_of(stated: Mapping[str, Any], body: Body) -> dict[str, Tensor]:
        axes = _axes(stated, body, body.stated.middles)
        effects = joined(axes, torch.zeros_like(axes))
        return {"effects": effects, "per_length": effects / body.stated.segment}

    def loads(self, forcing: Tensor, strains: Tensor) -> Loads:
        return Loads(midway(forcing) * self.tables["effects"])


class Couple(Mount):
    """A moment per length from outside, about an axis that turns with the rod. Its field is the spin about that."""

    @staticmethod
    def tables_of(stated: Mapping[str, Any], body: Body) -> dict[str, Tensor]:
        return {"axes": _axes(stated, body, body.stated.nodes)}

    def field(self, strains: Tensor, spins: Tensor) -> Tensor:
        return dot(self.tables["axes"], spins)

    def loads(self, forcing: Tensor, strains: Tensor) -> Loads:
        return Loads(couples=(forcing * self.tables["axes"])[..., 1:] * self.rod["cells"])


KINDS: dict[str, type[Mount]] = {
    "tendon": Tendon,
    "chamber": Chamber,
    "moment": Moment,
    "couple": Couple,
    "gauge": Gauge,
}


def together(loads: Sequence[Loads]) -> Loads:
    given = ([own for own in kind if own is not None] for kind in zip(*loads, strict=True))
    return Loads(*(reduce(torch.add, own) if own else None for own in given))


def kind_of(field: str) -> type[Mount]:
    return KINDS[field.rpartition("_")[0]]


def route(stated: Mapping[str, Any], body: Body, places: np.ndarray) -> Tensor:
    """Return where a piece passes through the sections at those places, in their own frames."""
    given, angles = body.stated, _angles(stated, body, places)
    if stated.get("offset") is None:
        offsets = given.number("offset", stated.get("share", 1.0)) * body.radius_at(places)
    else:
        offsets = given.profile("offset", stated["offset"], places)
        given.demand(offsets >= 0, "offset", "is a distance from the axis, and so 0 or more. Change the angle instead.")
    return offsets * joined(angles.cos(), angles.sin(), torch.zeros_like(angles))


def _angles(stated: Mapping[str, Any], body: Body, places: np.ndarray) -> Tensor:
    given = body.stated
    along = given.constant((places - given.nodes[0]) / given.length)
    angles = given.profile("angle", stated.get("angle", 0.0), places)
    return angles + given.number("winding", stated.get("winding", 0.0)) * along


def _axes(stated: Mapping[str, Any], body: Body, places: np.ndarray) -> Tensor:
    """Return the axes of moments that bend the rod toward their angle, or that twist it as far as they are tilted."""
    angles, tilts = _angles(stated, body, places), body.stated.profile("tilt", stated.get("tilt", 0.0), places)
    return joined(-angles.sin() * tilts.cos(), angles.cos() * tilts.cos(), tilts.sin())


def _runs(route: Tables, strains: Tensor) -> Tensor:
    """Return the vector by which a route crosses each segment."""
    turns, chords = strains.chunk(2, dim=-2)
    return chords + cross(turns, route["levers"]) + route["rises"]


def _lengths(runs: Tensor) -> Tensor:
    return dot(runs, runs).sqrt()
