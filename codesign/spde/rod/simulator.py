"""Steps a Cosserat rod, as a chain of rigid sections with six springs between each two.

A substep is the midpoint rule for the sections' momenta and the segments' strains, in the shape that is predicted for
its middle. That is one linear solve. It balances the kinetic and the elastic energy exactly, whatever the prediction,
and so is stable at any step. Loads and muscles are taken in that shape too.
"""

import copy
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.errors import require, under
from codesign.profiles.expressions import DRAWS, evaluate, scalar
from codesign.space.domain import CPU
from codesign.spde.rod.body import Body
from codesign.spde.rod.chain import Balance, motions_of, push_at, resistance_at, velocity_at
from codesign.spde.rod.contact import CREEP, ONSET, Obstacle
from codesign.spde.rod.mounts import Gauge, kind_of
from codesign.spde.rod.outputs import STATE, STATE_SIZES, VELOCITIES, Outputs
from codesign.spde.rod.rotations import cross, dot, in_frames, in_space, joined, outer, plus_identity
from codesign.spde.rod.shape import Shape, midway
from codesign.spde.rod.stated import Stated
from codesign.spde.rod.substeps import Pace
from codesign.spde.simulator import Simulator, Stepping

if TYPE_CHECKING:
    from codesign.spde.equations.cosserat_arm import CosseratArm

LATENESS = 0.25
"""The share of the way from a substep's middle to its end at which damping is taken.

At the middle, an overdamped rate would flip its sign for ever.
"""


class Motion(NamedTuple):
    shape: Shape
    velocities: Tensor
    spins: Tensor


def tables_of(arm: "CosseratArm", stated: Stated) -> dict[str, Tensor]:
    """Return all that an arm's arguments decide. The keys of a mount or an obstacle begin with its name."""
    body = Body(arm, stated)
    tables = body.tables()
    for key in ("tip_load", "tip_moment"):
        if not arm.changes(key):
            tables[key] = stated.vector(key, getattr(arm, key))
    for name, mount in arm.mounts.items():
        with under(f"mounts.{name}"):
            tables |= {f"{name}/{key}": own for key, own in kind_of(name).tables_of(mount, body).items()}
    for number, (name, obstacle) in enumerate(arm.obstacles.items()):
        with under(f"obstacles.{name}"):
            tables |= {f"{number}/{key}": own for key, own in Obstacle.tables_of(obstacle, body).items()}
    return tables


def pace_of(arm: "CosseratArm", stepping: Stepping) -> Pace:
    stated = Stated(stepping.domain.to(CPU, torch.float64))
    tables, times = tables_of(arm, stated), stepping.dt * torch.arange(stepping.steps + 1, dtype=torch.float64)
    loads = {key: [stated.number(key, own, t=times) for own in getattr(arm, key)] for key in ("tip_load", "tip_moment")}
    return Pace.of(tables, joined(*loads["tip_load"]).norm(dim=1).max().item(), stated.segment)


class RodSimulator(Simulator):
    """Simulates a CosseratArm."""

    named: Mapping[str, Tensor] = {}
    """The (batch,) values of the parameters that the start and the changing loads name."""
    signals: Mapping[str, Tensor] | None = None
    """Those of the one step for which it serves."""

    def __init__(self, arm: "CosseratArm", stepping: Stepping) -> None:
        super().__init__(stepping)
        domain, pace = stepping.domain, pace_of(arm, stepping)
        self.forced = [stepping.fields.parts[part] for part in stepping.forced or ()]
        for name in self.forced:
            is_muscle = name in arm.mounts and kind_of(name) is not Gauge
            message = f"{name} cannot be forced. Give the actuators a kind, or put a force on {', '.join(VELOCITIES)}."
            require(is_muscle or name in VELOCITIES, "", message)
        self.substeps, self.segment = pace.substeps(stepping.dt), float(domain.cell[0])
        self.creep = CREEP * pace.slowest * float(domain.lengths[0])
        exact = tables_of(arm, Stated(domain.to(domain.device, torch.float64)))
        self.adopt(arm, {key: own.to(domain.dtype).contiguous() for key, own in exact.items()})
        self.reset(domain.tensor(0.0).new_zeros(1, DRAWS))  # this shows a faulty profile now

    def adopt(self, arm: "CosseratArm", tables: Mapping[str, Tensor]) -> None:
        def own(name: object) -> dict[str, Tensor]:
            return {key.partition("/")[2]: table for key, table in tables.items() if key.startswith(f"{name}/")}

        self.arm, self.tables = arm, tables
        self.mounts = {name: kind_of(name)(own(name), tables) for name in arm.mounts}
        self.obstacles = [Obstacle(own(number), tables) for number in range(len(arm.obstacles))]

    def with_signals(self, values: Mapping[str, Tensor]) -> "RodSimulator":
        other = copy.copy(self)
        other.signals = values
        return other

    def reset(self, draws: Tensor) -> Tensor:
        stated, bends = Stated(self.stepping.domain, self.named), []
        for number, profile in enumerate(self.arm.initial):
            own = draws.double().T.roll(-number * (DRAWS // 3), 0)[..., None, None]  # so that the three differ
            bends.append(stated.over_segments(stated.profile("initial", profile, stated.samples, draws=own)))
        changes = pad(joined(*bends), (0, 0, 0, 3)).to(draws.dtype).expand(len(draws), -1, -1)
        shape = Shape.of_strains(self.tables["rest_strains"] + changes, self.tables["base"])
        return self._state(Motion(shape, torch.zeros_like(shape.positions), torch.zeros_like(shape.positions)))

    def admit(self, physical: Tensor) -> Tensor:
        """Keep the bends and the stretch. Between interpolated sections, the shear would be false."""
        shape, velocities, spins = self._motion(self.stepping.relative(physical))
        chords = pad(dot(shape.chords, shape.chords).sqrt(), (0, 0, 2, 0))
        shape = Shape.of_strains(joined(shape.strains[:, :3], chords), self.tables["base"])
        return self._state(Motion(shape, pad(velocities[..., 1:], (1, 0)), pad(spins[..., 1:], (1, 0))))

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        motion, h = self._motion(state), self.stepping.dt / self.substeps
        channels = dict(zip(self.forced, forcing.view(len(state), -1, state.shape[2]).split(1, dim=1), strict=False))
        for substep in range(self.substeps):
            tip_load, tip_moment = (self._at_tip(key, step, (substep + 0.5) * h) for key in ("tip_load", "tip_moment"))
            motion = self._advanced(motion, channels, tip_load, tip_moment)
        return self._state(motion)

    def warnings(self) -> Iterator[str]:
        start = self._motion(self.reset(self.stepping.domain.tensor(0.0).new_zeros(1, DRAWS))).shape
        for name, obstacle in zip(self.arm.obstacles, self.obstacles, strict=True):
            if (obstacle.touch(start, self.segment).gaps < -5 * ONSET * self.tables["radii"])[..., 1:].any():
                yield f"the arm starts inside the obstacle '{name}', which will throw it out. Move one of the two."

    def _motion(self, state: Tensor) -> Motion:
        positions, orientations, velocities, spins = state[:, : len(STATE)].split(STATE_SIZES, dim=1)
        return Motion(Shape.of_sections(positions, orientations), velocities, spins)

    def _state(self, motion: Motion) -> Tensor:
        shape, outputs = motion.shape, Outputs(self, motion.shape, motion.spins)
        derived = [outputs[name] for name in self.arm.derived_fields]
        return torch.cat([shape.positions, shape.orientations, motion.velocities, motion.spins, *derived], dim=1)

    def _at_tip(self, key: str, step: int, later: float) -> Tensor:
        if key in self.tables:
            return self.tables[key]
        signals = self.stepping.mean_loads(step) if self.signals is None else self.signals
        variables = {name: own[:, None, None] for name, own in {**self.named, **signals}.items()}
        zero, time = torch.zeros_like(self.tables["gravity"][..., :1, :]), scalar(step * self.stepping.dt + later)
        parts = [evaluate(own, variables | {"t": time}) for own in getattr(self.arm, key)]
        return joined(*((zero + own).to(zero.dtype) for own in parts))

    def _advanced(self, now: Motion, forcing: Mapping[str, Tensor], tip_load: Tensor, tip_moment: Tensor) -> Motion:
        """Take one substep."""
        h, base = self.stepping.dt / self.substeps, self.tables["base"]
        rates = now.shape.strain_rates(now.velocities, now.spins)
        middle = Shape.of_strains(torch.add(now.shape.strains, rates, alpha=h / 2), base)
        muscles = [self.mounts[name].loads(own, middle.strains) for name, own in forcing.items() if name in self.mounts]
        on_strains = [own.on_strains for own in muscles if own.on_strains is not None]
        couples = [own.couples for own in muscles if own.couples is not None]

        frames, to_nodes = middle.section_frames[..., 1:], middle.chords / 2
        velocities, spins = now.velocities[..., 1:], now.spins[..., 1:]
        forces = self._forces(forcing) + pad(tip_load, (spins.shape[-1] - 1, 0))
        moments = pad(tip_moment, (spins.shape[-1] - 1, 0))
        moments = moments + in_space(frames, reduce(torch.add, couples)) if couples else moments
        sections = self._sections(frames, to_nodes, velocities, spins, h * forces, h * moments)
        if self.obstacles:
            turning = in_space(frames, spins)
            before = torch.cat([turning, velocities - cross(turning, to_nodes)], dim=1)
            for own in self.obstacles:
                sections = sections.plus(own.balance(own.touch(middle, self.segment), to_nodes, before, h, self.creep))

        joints = self._joints(middle, now.shape.strains, rates, on_strains)
        means, across = motions_of(sections, joints, midway(middle.chords))
        shape = Shape.of_strains(torch.add(now.shape.strains, middle.in_segments(across), alpha=h), base)
        velocities, spins = 2 * velocity_at(to_nodes, means) - velocities, 2 * in_frames(frames, means[:, :3]) - spins
        return Motion(shape, pad(velocities, (1, 0)), pad(spins, (1, 0)))

    def _forces(self, forcing: Mapping[str, Tensor]) -> Tensor:
        """Return the weight of each free section, with the forcing of its velocity."""
        weights = self.tables["masses"] * self.tables["gravity"]
        if not (given := [forcing[name] for name in VELOCITIES if name in forcing]):
            return weights
        per_length = joined(*(forcing.get(name, torch.zeros_like(given[0])) for name in VELOCITIES))
        return weights + per_length[..., 1:] * self.tables["cells"]

    def _sections(
        self, frames: Tensor, to_nodes: Tensor, velocities: Tensor, spins: Tensor, impulses: Tensor, moments: Tensor
    ) -> Balance:
        """Balance the momenta. A round section has twice the inertia about its tangent that it has across."""
        h, tables, tangents = self.stepping.dt / self.substeps, self.tables, frames[:, :, 2]
        masses, inertias = 2 * tables["masses"], 2 * tables["inertias"]
        drags, rotary_drags = h * tables["drags"], h * tables["rotary_drags"]
        to_turning = plus_identity(outer(inertias * tangents, tangents), inertias + (1 + LATENESS) * rotary_drags)
        resistance = resistance_at(to_nodes, masses + (1 + LATENESS) * drags, to_turning)
        spinning = in_space(frames, (joined(inertias, inertias, 2 * inertias) + LATENESS * rotary_drags) * spins)
        push = push_at(to_nodes, torch.addcmul(impulses, masses + LATENESS * drags, velocities))
        return Balance(resistance, torch.cat([push[:, :3] + spinning + moments, push[:, 3:]], dim=1))

    def _joints(self, middle: Shape, strains: Tensor, rates: Tensor, muscles: list[Tensor]) -> Balance:
        h, springs, retardation = self.stepping.dt / self.substeps, self.tables["springs"], self.tables["kelvin_voigt"]
        yielding = torch.addcmul(self.tables["rest_strains"] - strains, LATENESS * retardation, rates)
        push = h * middle.from_segments(reduce(torch.add, muscles, springs * yielding))
        weights = (h * (h / 2 + (1 + LATENESS) * retardation) * springs).unflatten(-2, (2, 3))
        axes = middle.segment_frames[:, None].unbind(-2)
        terms = (outer(axis * weight, axis) for axis, weight in zip(axes, weights.split(1, dim=-2), strict=True))
        return Balance(reduce(torch.add, terms), push)
