"""Advances a rod by the midpoint rule for its sections' momenta and its segments' strains.

In any given shape that is one linear solve, which balances the kinetic and the elastic energy exactly, and so is stable
at any step. A first solve in the starting shape finds the shape halfway, and a second one in that shape makes the step.
The velocities alone cannot predict it, since those of waves too fast for the step flip their sign each time.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.spde.rod.chain import Balance, motions_of, push_at, resistance_at, velocity_at
from codesign.spde.rod.contact import Obstacle, Pressing, Timing
from codesign.spde.rod.mounts import Loads, Mount, together
from codesign.spde.rod.rotations import accumulated, cross, dot, in_frames, in_space, joined, outer, plus_identity
from codesign.spde.rod.shape import Shape, midway

MOST_LAG = 0.125
"""The share of a substep by which a damped rod's velocities lag behind its shape.

That stands in for as much of its damping, and stills an overdamped rate, which would otherwise flip its sign for ever.
"""
WELL_DAMPED = 0.05
"""The internal damping, as a share of a substep, that takes away more energy than two solves can gain."""


def solves_for(kelvin_voigt: float, h: float) -> int:
    """Each further solve finds the shape halfway better, on which the work of the loads depends."""
    return 2 if kelvin_voigt >= WELL_DAMPED * h else 4


class Motion(NamedTuple):
    shape: Shape
    velocities: Tensor
    spins: Tensor


class Drive(NamedTuple):
    """All that acts on the free sections from outside, and the muscles with their forcing."""

    forces: Tensor
    moments: Tensor
    muscles: Sequence[tuple[Mount, Tensor]]


class _Solution(NamedTuple):
    means: Tensor
    """The free sections' mean motions, at their joints."""
    rates: Tensor
    normal_forces: Sequence[Tensor]


class Substep:
    """One substep of the length h, from the motion `now`."""

    def __init__(self, tables: Mapping[str, Tensor], obstacles: Sequence[Obstacle], h: float, now: Motion) -> None:
        self.tables, self.obstacles, self.h, self.now = tables, obstacles, h, now
        self.velocities, self.spins = now.velocities[..., 1:], now.spins[..., 1:]
        lag = (tables["kelvin_voigt"] / h).clamp(max=MOST_LAG)
        self.halfway = h * (0.5 - lag)
        """The time at which all forces are taken."""
        self.onward = 1 / (0.5 + lag)
        """By how many times the change of a velocity exceeds that to its mean."""

    def under(self, drive: Drive, solves: int) -> Motion:
        start, base = self.now.shape, self.tables["base"]
        solution = self._solved(start, drive, None)
        for _ in range(solves - 1):
            middle = Shape.of_strains(torch.addcmul(start.strains, self.halfway, solution.rates), base)
            solution = self._solved(middle, drive, solution)
        means, rates, _ = solution
        velocities = torch.lerp(self.velocities, velocity_at(middle.chords / 2, means), self.onward)
        spins = torch.lerp(self.spins, in_frames(middle.section_frames[..., 1:], means[:, :3]), self.onward)
        shape = Shape.of_strains(torch.add(start.strains, rates, alpha=self.h), base)
        return Motion(shape, pad(velocities, (1, 0)), pad(spins, (1, 0)))

    def _solved(self, shape: Shape, drive: Drive, guess: _Solution | None) -> _Solution:
        """Take one step of Newton's method, in the shape to which the guess leads. Without one, that is the start."""
        muscles = together([mount.loads(forcing, shape.strains) for mount, forcing in drive.muscles])
        sections, pressings = self._sections(shape, drive, muscles, guess), self._pressings(shape, guess)
        for own in pressings:
            sections = sections.plus(own.balance)
        means, across = motions_of(sections, self._joints(shape, muscles, guess), midway(shape.chords))
        return _Solution(means, shape.in_segments(across), [own.force_under(means) for own in pressings])

    def _sections(self, shape: Shape, drive: Drive, muscles: Loads, guess: _Solution | None) -> Balance:
        """Balance the momenta. A round section has twice the inertia about its tangent that it has across."""
        h, tables, frames = self.h, self.tables, shape.section_frames[..., 1:]
        to_nodes, tangents = shape.chords / 2, frames[:, :, 2]
        masses, inertias = self.onward * tables["masses"], self.onward * tables["inertias"]
        beyond = accumulated(torch.add, drive.forces.flip(-1)).flip(-1)
        righting = h * self.halfway * dot(beyond, shape.chords)  # a load pulls a segment back as that turns away
        to_turning = outer((inertias - righting) * tangents, tangents)
        to_turning = plus_identity(to_turning, inertias + h * tables["rotary_drags"] + righting)
        resistance = resistance_at(to_nodes, masses + h * tables["drags"], to_turning)

        own_moments = joined(inertias, inertias, 2 * inertias) * self.spins
        own_moments = own_moments if muscles.couples is None else torch.add(own_moments, muscles.couples, alpha=h)
        moments = in_space(frames, own_moments) + h * drive.moments
        if guess is not None:
            turning = guess.means[:, :3]
            moments = torch.addcmul(moments, righting, turning - dot(turning, tangents) * tangents)
        push = push_at(to_nodes, torch.addcmul(h * drive.forces, masses, self.velocities))
        return Balance(resistance, torch.cat([push[:, :3] + moments, push[:, 3:]], dim=1))

    def _joints(self, shape: Shape, muscles: Loads, guess: _Solution | None) -> Balance:
        tables, springs = self.tables, self.tables["springs"]
        stresses = springs * (tables["rest_strains"] - self.now.shape.strains)
        stresses = stresses if muscles.on_strains is None else stresses + muscles.on_strains
        weights = (self.halfway + tables["kelvin_voigt"]) * springs
        if muscles.stiffening is not None:
            stiffening = self.halfway * muscles.stiffening
            weights = weights + stiffening
            stresses = stresses if guess is None else torch.addcmul(stresses, stiffening, guess.rates)
        axes, by_axis = shape.segment_frames[:, None].unbind(-2), (self.h * weights).unflatten(-2, (2, 3)).split(1, -2)
        first, second, third = (outer(axis * weight, axis) for axis, weight in zip(axes, by_axis, strict=True))
        return Balance(first + second + third, self.h * shape.from_segments(stresses))

    def _pressings(self, shape: Shape, guess: _Solution | None) -> list[Pressing]:
        if not self.obstacles:
            return []
        turning = in_space(shape.section_frames[..., 1:], self.spins)
        before = torch.cat([turning, self.velocities - cross(turning, shape.chords / 2)], dim=1)
        if guess is None:
            timing = Timing(self.h, self.h, self.onward, before, before)
            return [own.pressing(shape, timing, None) for own in self.obstacles]
        timing = Timing(self.h, self.h - self.halfway, self.onward, before, guess.means)
        pairs = zip(self.obstacles, guess.normal_forces, strict=True)
        return [own.pressing(shape, timing, force) for own, force in pairs]
