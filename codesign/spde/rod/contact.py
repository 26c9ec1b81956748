"""Presses a rod against spheres, cylinders and planes, with Coulomb's friction.

Each section stands for the half segments on either side of it. A spring pushes it out, and is taken where the section
will be halfway through the next substep, as in Moreau's midpoint scheme. So it is stable however stiff, and nothing
bounces. The spring's onset and the friction's reversal are rounded off, so that both have gradients.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.errors import InputError, require, suggest
from codesign.spde.rod.body import Body
from codesign.spde.rod.chain import Balance, push_at, resistance_at, velocity_at
from codesign.spde.rod.rotations import TINY, cross, dot, outer
from codesign.spde.rod.shape import Shape

SHAPES = {"sphere": {"centre", "radius"}, "cylinder": {"centre", "axis", "radius"}, "plane": {"point", "normal"}}
SURFACE = ("friction", "stiffness")
FIRMNESS = 1000.0
"""The default stiffness, in units of EI / (L³ r). A force that bends the arm then sinks in by about 1% of its radius."""
ONSET = 0.04
"""The share of the rod's radius over which the stiffness sets in."""
CREEP = 2e-3
"""The speed below which friction is viscous, in lengths of the arm per radian of its slowest swing."""
NEARLY_ALONG = 0.01
"""It keeps the nearest point of a segment defined where that lies along a cylinder."""


def shape_of(stated: Any) -> str:
    """Name the shape that an obstacle's keys describe."""
    forms = "{centre, radius} for a sphere, {centre, axis, radius} for a cylinder, or {point, normal} for a plane"
    require(isinstance(stated, dict), "", f"must be {forms}.")
    known = sorted({"length", *SURFACE}.union(*SHAPES.values()))
    for key in stated:
        require(key in known, str(key), f"is not a known key. {suggest(key, known)}")
    for name, keys in SHAPES.items():
        if set(stated) - {*SURFACE, *["length"] * (name == "cylinder")} == keys:
            return name
    raise InputError(f"must be {forms}. Only a cylinder may have a length.")


class Touch(NamedTuple):
    """How each of a rod's sections stands to an obstacle."""

    gaps: Tensor
    normals: Tensor
    """They point from the obstacle to the rod."""
    levers: Tensor
    """From the node to the point of the rod's surface that is nearest."""


class Obstacle:
    """One obstacle, which holds the tables that `tables_of` gave for it."""

    def __init__(self, tables: Mapping[str, Tensor], rod: Mapping[str, Tensor]) -> None:
        self.tables, self.rod = tables, rod

    @staticmethod
    def tables_of(obstacle: Mapping[str, Any], body: Body) -> dict[str, Tensor]:
        stated, tables = body.stated, {}
        for key, value in obstacle.items():
            if key in ("centre", "point"):
                tables[key] = stated.vector(key, value)
            elif key in ("axis", "normal"):
                tables[key] = stated.direction(key, value)
            else:
                tables[key] = stated.non_negative(key, value)
        if obstacle.get("friction") == 0:
            del tables["friction"]
        if "stiffness" not in tables:
            bending = body.stiffnesses[:, :1] / body.radius
            tables["stiffness"] = FIRMNESS * bending.mean(-1, keepdim=True) / stated.length**3
        stated.demand(tables["stiffness"] > 0, "stiffness", "must be positive. Leave it out for a firm obstacle.")
        return tables

    def touch(self, shape: Shape, segment: float) -> Touch:
        tables, radii = self.tables, self.rod["radii"]
        if "point" in tables:
            normals = tables["normal"].expand_as(shape.positions)
            return Touch(dot(shape.positions - tables["point"], normals) - radii, normals, -radii * normals)
        tangents, from_centre = shape.section_frames[:, :, 2], shape.positions - tables["centre"]
        slopes = self._across(tangents)
        shifts = -dot(self._across(from_centre), slopes) / (dot(slopes, slopes) + NEARLY_ALONG**2)
        shifts = shifts.clamp(-segment / 2, segment / 2)
        along = torch.cat([shifts[..., :-1], shifts[..., -1:].clamp(max=0)], dim=-1) * tangents  # not past the tip
        offsets = self._across(from_centre + along, tables.get("length"))
        distances = (dot(offsets, offsets) + TINY * segment**2).sqrt()
        normals = offsets / distances
        return Touch(distances - tables["radius"] - radii, normals, along - radii * normals)

    def _across(self, vectors: Tensor, length: Tensor | None = None) -> Tensor:
        """Take out the part along a cylinder's axis, as far as that reaches. A sphere has none."""
        if "axis" not in self.tables:
            return vectors
        along = dot(vectors, self.tables["axis"])
        along = along if length is None else torch.minimum(torch.maximum(along, -length / 2), length / 2)
        return vectors - along * self.tables["axis"]

    def pressure(self, gaps: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
        """Return the force per length, and the stiffness with which it grows."""
        onset, stiffness = ONSET * radii, self.tables["stiffness"]
        depths = (onset / 2 - gaps).relu()
        shares = (depths / onset).clamp(max=1)
        return stiffness * shares * (depths - shares * onset / 2), stiffness * shares

    def balance(self, touch: Touch, to_nodes: Tensor, before: Tensor, h: float, creep: float) -> Balance:
        """Return its terms in the balance of a substep's mean motion.

        Args:
            to_nodes: From each free section's joint to its node.
            before: Those sections' motions as the substep began. They end at twice the mean, less that.
        """
        gaps, normals, levers = (own[..., 1:] for own in touch)
        radii, impulse = self.rod["radii"][..., 1:], h * self.rod["cells"]
        levers = to_nodes + levers
        normal_push = torch.cat([cross(levers, normals), normals], dim=1)
        leaving = dot(normal_push, before)
        force, stiffness = (impulse * own for own in self.pressure(gaps + h * leaving, radii))
        resisting = 2 * h * stiffness
        if "friction" not in self.tables:
            return Balance(outer(resisting * normal_push, normal_push), (force + resisting * leaving) * normal_push)
        slip = velocity_at(levers, before) - leaving * normals
        pressing = impulse * self.pressure(gaps, radii)[0]  # which the last substep has solved for
        grip = self.tables["friction"] * pressing / (dot(slip, slip) + creep**2).sqrt()
        resistance = outer((resisting - 2 * grip) * normal_push, normal_push) + resistance_at(levers, 2 * grip)
        return Balance(resistance, (force + resisting * leaving) * normal_push + push_at(levers, grip * slip))
