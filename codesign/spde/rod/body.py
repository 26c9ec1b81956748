"""Turns a rod's material and size into the masses of its sections and the springs of its segments."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from codesign.spde.rod.rotations import cross, dot, joined, rotation_of, unit
from codesign.spde.rod.stated import Stated

if TYPE_CHECKING:
    from codesign.spde.equations.cosserat_arm import CosseratArm

USUAL_MODULUS, USUAL_SLENDERNESS = 1e6, 100
"""Those of an arm that does not state them. The slenderness is the length over the radius."""
NEARLY_PARALLEL = 0.99


class Body:
    """An arm's properties, as `Stated` gives values. Unless their names say otherwise, they are at its samples."""

    def __init__(self, arm: "CosseratArm", stated: Stated) -> None:
        self.arm, self.stated = arm, stated
        self.thinning = self._thinning()
        self.radius = self.radius_at(stated.samples)

    def radius_at(self, places: np.ndarray) -> Tensor:
        return self._stated_radius(places) * self.thinning

    def _stated_radius(self, places: np.ndarray) -> Tensor:
        radius = self.stated.length / USUAL_SLENDERNESS if self.arm.radius is None else self.arm.radius
        return self.stated.positive("radius", radius, places)

    def _thinning(self) -> Tensor | float:
        """Return the factor on the radius that keeps the mass within its limit."""
        if self.arm.mass_limit is None:
            return 1.0
        stated, limit = self.stated, self.stated.number("mass_limit", self.arm.mass_limit)
        stated.demand(limit > 0, "mass_limit", "must be positive.")
        per_length = self._profile("density") * math.pi * self._stated_radius(stated.samples) ** 2
        return (limit / stated.over_segments(per_length).sum(-1, keepdim=True)).clamp(max=1).sqrt()

    def _profile(self, key: str) -> Tensor:
        return self.stated.positive(key, getattr(self.arm, key), self.stated.samples)

    def _stated_or(self, key: str, derived: Tensor) -> Tensor:
        return derived if getattr(self.arm, key) is None else self._profile(key)

    @cached_property
    def mass(self) -> Tensor:
        return self._stated_or("mass", self._profile("density") * math.pi * self.radius**2)

    @cached_property
    def stiffnesses(self) -> Tensor:
        """Those against the six strains: two bends, the twist, two shears and the stretch."""
        arm, stated, area = self.arm, self.stated, math.pi * self.radius**2
        second_moment, poisson = area * self.radius**2 / 4, stated.number("poisson_ratio", arm.poisson_ratio)
        stated.demand((poisson > -1) & (poisson <= 0.5), "poisson_ratio", "must be above -1, and at most 0.5.")
        bends = [stated.positive("bending_stiffness", own, stated.samples) for own in arm.bending_stiffnesses]
        implied = (bends[0] + bends[1]) / 2 / second_moment if bends else USUAL_MODULUS * torch.ones_like(area)
        modulus = self._stated_or("youngs_modulus", implied)
        shear_modulus = modulus / (2 * (1 + poisson))
        shear_factor = 6 * (1 + poisson) / (7 + 6 * poisson)  # Cowper's (1966), for a solid circle
        twist = self._stated_or("twisting_stiffness", 2 * shear_modulus * second_moment)
        shear = self._stated_or("shear_stiffness", shear_factor * shear_modulus * area)
        stretch = self._stated_or("axial_stiffness", modulus * area)
        return joined(*(bends or [modulus * second_moment] * 2), twist, shear, shear, stretch)

    @cached_property
    def rest_strains(self) -> Tensor:
        stated = self.stated
        turns = stated.over_segments(stated.profiles("rest_curvature", self.arm.rest_curvature, stated.samples))
        message = "turns the arm by over a radian from one node to the next. Check its units, or add points."
        stated.demand(dot(turns, turns) < 1, "rest_curvature", message)
        return joined(turns, stated.constant([[0], [0], [stated.segment]]))

    def base(self) -> Tensor:
        """Return the orientation of the clamped section."""
        stated = self.stated
        tangent = stated.direction("direction", self.arm.direction)
        if self.arm.normal is None:
            x, y = stated.constant(np.eye(3)[:2, :, None])
            normal = torch.where(tangent[:, :1].abs() < NEARLY_PARALLEL, x, y)
        else:
            normal = stated.direction("normal", self.arm.normal)
            message = "lies along the arm's direction. Give one at right angles to that."
            stated.demand(dot(normal, tangent).abs() < NEARLY_PARALLEL, "normal", message)
        binormal = unit(cross(tangent, normal))
        return rotation_of(torch.stack(torch.broadcast_tensors(cross(binormal, tangent), binormal, tangent), dim=2))

    def tables(self) -> dict[str, Tensor]:
        """Return what a step needs. The sections are the free ones, and the springs are those of whole segments."""
        arm, stated = self.arm, self.stated
        is_tip = stated.constant(np.arange(len(stated.nodes)) == len(stated.middles))
        masses = stated.over_cells(self.mass) + stated.non_negative("tip_mass", arm.tip_mass) * is_tip
        cells = stated.over_cells(stated.constant(np.ones((1, 1, len(stated.samples)))))
        sections = {
            "masses": masses,
            "inertias": stated.over_cells(self.mass * self.radius**2 / 4),
            "drags": stated.non_negative("viscous", arm.viscous) * cells,
            "rotary_drags": stated.non_negative("rotary_viscous", arm.rotary_viscous) * cells,
            "cells": cells,
        }
        return {key: own[..., 1:] for key, own in sections.items()} | {
            "springs": 1 / stated.over_segments(1 / self.stiffnesses),
            "rest_strains": self.rest_strains,
            "radii": self.radius_at(stated.nodes),
            "kelvin_voigt": stated.non_negative("kelvin_voigt", arm.kelvin_voigt),
            "gravity": stated.vector("gravity", arm.gravity),
            "base": self.base(),
        }
