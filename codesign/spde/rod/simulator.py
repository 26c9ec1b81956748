"""Steps a Cosserat rod, as a chain of rigid sections with six springs between each two."""

import copy
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.errors import require, under
from codesign.profiles.expressions import DRAWS, evaluate, scalar
from codesign.space.domain import CPU
from codesign.spde.rod.body import Body
from codesign.spde.rod.contact import CREEP, ONSET, Obstacle
from codesign.spde.rod.mounts import Gauge, kind_of
from codesign.spde.rod.outputs import STATE, STATE_SIZES, VELOCITIES, Outputs
from codesign.spde.rod.pace import Pace
from codesign.spde.rod.rotations import dot, joined
from codesign.spde.rod.shape import Shape
from codesign.spde.rod.stated import Stated
from codesign.spde.rod.substep import Drive, Motion, Substep, solves_for
from codesign.spde.simulator import Simulator, Stepping

if TYPE_CHECKING:
    from codesign.spde.equations.cosserat_arm import CosseratArm

LIKELY_STRETCH = 0.5
"""The most that the weight of a real arm stretches it."""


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
        exact = tables_of(arm, Stated(domain.to(CPU, torch.float64)))
        self.adopt(arm, {key: domain.tensor(own) for key, own in exact.items()})
        self.solves = solves_for(exact["kelvin_voigt"].item(), stepping.dt / self.substeps)
        self.reset(domain.tensor(0.0).new_zeros(1, DRAWS))  # this shows a faulty profile now

    def adopt(self, arm: "CosseratArm", tables: Mapping[str, Tensor]) -> None:
        def own(name: object) -> dict[str, Tensor]:
            return {key.partition("/")[2]: table for key, table in tables.items() if key.startswith(f"{name}/")}

        self.arm, self.tables = arm, tables
        self.mounts = {name: kind_of(name)(own(name), tables) for name in arm.mounts}
        self.obstacles = [
            Obstacle(own(number), tables, self.segment, self.creep) for number in range(len(arm.obstacles))
        ]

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
        muscles = [(self.mounts[name], own) for name, own in channels.items() if name in self.mounts]
        forces, before_the_tip = self._forces(channels), (state.shape[2] - 2, 0)
        for substep in range(self.substeps):
            at_tip = (self._at_tip(key, step, (substep + 0.5) * h) for key in ("tip_load", "tip_moment"))
            load, moment = (pad(own, before_the_tip) for own in at_tip)
            motion = Substep(self.tables, self.obstacles, h, motion).under(
                Drive(forces + load, moment, muscles), self.solves
            )
        return self._state(motion)

    def warnings(self) -> Iterator[str]:
        weight = self.tables["masses"].sum() * self.tables["gravity"].norm()
        if (stretch := (weight / self.tables["springs"][0, 5, 0] / self.segment).item()) > LIKELY_STRETCH:
            yield (
                f"the arm's weight alone would stretch its base by {stretch:.0%}. Check that the lengths, the modulus, "
                "the density and gravity are in consistent units."
            )
        start = self._motion(self.reset(self.stepping.domain.tensor(0.0).new_zeros(1, DRAWS))).shape
        for name, obstacle in zip(self.arm.obstacles, self.obstacles, strict=True):
            if (obstacle.touch(start).gaps < -5 * ONSET * self.tables["radii"])[..., 1:].any():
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

    def _forces(self, forcing: Mapping[str, Tensor]) -> Tensor:
        """Return the weight of each free section, with the forcing of its velocity."""
        weights = self.tables["masses"] * self.tables["gravity"]
        if not (given := [forcing[name] for name in VELOCITIES if name in forcing]):
            return weights
        per_length = joined(*(forcing.get(name, torch.zeros_like(given[0])) for name in VELOCITIES))
        return weights + per_length[..., 1:] * self.tables["cells"]
