"""Presses a rod against spheres, cylinders and planes, with Coulomb's friction.

Each section stands for the half segments on either side of it. A spring pushes it out, and is taken where the section
would be half a substep after this one ends. So it is stable however stiff, and a firm one stops the section dead.
The spring's onset and the friction's reversal are rounded off, so that both have gradients.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.errors import InputError, require, suggest
from codesign.spde.rod.body import Body
from codesign.spde.rod.chain import Balance, push_at, resistance_at, velocity_at
from codesign.spde.rod.rotations import TINY, dot, outer
from codesign.spde.rod.shape import Shape

SHAPES = {"sphere": {"centre", "radius"}, "cylinder": {"centre", "axis", "radius"}, "plane": {"point", "normal"}}
SURFACE = ("friction", "stiffness")
FIRMNESS = 1000.0
"""The default stiffness, in units of EI / (L³ r). A force that bends the arm sinks in by about 1% of its radius."""
ONSET = 0.04
"""The share of the rod's radius over which the stiffness sets in."""
CREEP = 3e-4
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


class Timing(NamedTuple):
    """Where a substep of the length h stands. The motions are those of the free sections, at their joints."""

    h: float
    left: Tensor | float
    """The time from the shape that is given to the substep's end."""
    onward: Tensor
    """By how many times the change of a motion exceeds that to its mean."""
    before: Tensor
    guess: Tensor
    """A guess at the mean motion."""


class Pressing(NamedTuple):
    """An obstacle's terms in the balance of a substep's mean motion, and the law of its normal impulse."""

    balance: Balance
    normal_push: Tensor
    at_rest: Tensor
    resisting: Tensor

    def force_under(self, means: Tensor) -> Tensor:
        return (self.at_rest - self.resisting * dot(self.normal_push, means)).relu()


class Obstacle:
    """One obstacle, which holds the tables that `tables_of` gave for it.

    Args:
        creep: The speed below which friction is viscous.
    """

    def __init__(self, tables: Mapping[str, Tensor], rod: Mapping[str, Tensor], segment: float, creep: float) -> None:
        self.tables, self.rod, self.segment, self.creep = tables, rod, segment, creep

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

    def touch(self, shape: Shape) -> Touch:
        tables, radii, segment = self.tables, self.rod["radii"], self.segment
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

    def pressing(self, shape: Shape, timing: Timing, normal_forces: Tensor | None) -> Pressing:
        """Linearise its forces about the guess. Friction takes the normal forces that came with that, if any did."""
        gaps, normals, levers = (own[..., 1:] for own in self.touch(shape))
        radii, impulse = self.rod["radii"][..., 1:], timing.h * self.rod["cells"]
        levers, at_the_end = shape.chords / 2 + levers, torch.lerp(timing.before, timing.guess, timing.onward)
        normal_push = push_at(levers, normals)
        leaving = dot(normal_push, timing.guess)
        ahead = gaps + timing.left * leaving + timing.h / 2 * dot(normal_push, at_the_end)
        force, stiffness = (impulse * own for own in self.pressure(ahead, radii))
        resisting = timing.h * (1 + timing.onward / 2) * stiffness
        at_rest = force + resisting * leaving
        if "friction" not in self.tables:
            balance = Balance(outer(resisting * normal_push, normal_push), at_rest * normal_push)
            return Pressing(balance, normal_push, at_rest, resisting)

        def slip_of(motions: Tensor) -> Tensor:
            return velocity_at(levers, motions) - dot(normal_push, motions) * normals

        slip = slip_of(at_the_end)
        normal_forces = impulse * self.pressure(gaps, radii)[0] if normal_forces is None else normal_forces
        grip = self.tables["friction"] * normal_forces / (dot(slip, slip) + self.creep**2).sqrt()
        holding = timing.onward * grip
        resistance = outer((resisting - holding) * normal_push, normal_push) + resistance_at(levers, holding)
        push = at_rest * normal_push + push_at(levers, (holding - grip) * slip_of(timing.before))
        return Pressing(Balance(resistance, push), normal_push, at_rest, resisting)
