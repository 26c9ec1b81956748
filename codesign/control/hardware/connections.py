"""Which field each actuator drives and which the sensors read, and how those meet the system's own state."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from codesign.control.actuators import Actuators
from codesign.control.forced_fields import forced_fields
from codesign.control.hardware.base_motion import is_shaken
from codesign.control.hardware.mounting import driven_fields, gauge_fields, muscle_fields
from codesign.control.problem import Problem
from codesign.control.sensors import Sensors
from codesign.errors import InputError, require, suggest, under
from codesign.space.domain import Domain
from codesign.space.grid import as_list
from codesign.spde.fields import Fields
from codesign.spde.reduction import Reduction
from codesign.spde.strain import Strain


@dataclass(frozen=True)
class ActuatedFields:
    """The fields that the actuators drive. On a complex field each has two commands, real then imaginary."""

    domains: list[Domain]
    """Each actuator's domain, with its field's boundary."""
    channels: list[tuple[int, ...]]
    """Per actuator, the channel of each of its commands."""
    channel_count: int
    has_correlated_noise: bool = False
    effort: float | None = None
    """The price of their field, unless the noise sets it."""
    from_forces: Any = None
    """The matrix from forces at each channel's nodes to the system's forcing, or None if they are that already."""
    from_moments: Any = None
    """The matrix from moments at the nodes to the system's forcing, if any actuator needs it."""
    bonded: np.ndarray | None = None
    """The area that each node offers to such a patch."""
    wiring: np.ndarray | None = None
    """The matrix that sums the actuators' rows into their zones', if they are wired so."""
    are_mounted: bool = False
    """Whether they are on an arm in space, which turns each field's forcing into an effect that follows its shape."""

    @property
    def command_count(self) -> int:
        return sum(map(len, self.channels)) if self.wiring is None else len(self.wiring)


def actuated_fields(problem: Problem, actuators: Actuators) -> ActuatedFields:
    with under("problem"):
        fields, domains, reduction = problem.fields, problem.part_domains(), problem.reduction
    amplitudes = forced_fields(problem, actuators).channels(fields)
    forced = list(amplitudes)
    last = fields.names[forced[-1] // fields.parts_per_field]
    driven = [fields.parts_of(name) for name in driven_fields(problem, actuators) or [last] * actuators.count]
    channels = [tuple(forced.index(part) for part in parts) for parts in driven]
    is_correlated = bool(problem.correlation_length) and any(amplitudes[parts[0]] for parts in driven)
    own_domains = [domains[parts[0]] for parts in driven]
    actuated = ActuatedFields(own_domains, channels, len(forced), is_correlated, problem.cost.effort)
    if actuators.zones:
        wiring = np.eye(actuators.zone_count)[:, actuators.wiring]
        actuated = replace(actuated, wiring=np.kron(wiring, np.eye(fields.parts_per_field)))
    if actuators.zero_mean:  # linear models then know that a common command does nothing
        require(not fields.is_complex, "actuators.zero_mean", "needs real commands, but this field is complex.")
        wiring = np.eye(actuators.count) if actuated.wiring is None else actuated.wiring
        actuated = replace(actuated, wiring=wiring - wiring.mean(0))
    if reduction:
        actuated = replace(actuated, from_forces=reduction.loads(forced).T)
    if problem.equation.takes_mounts:
        return replace(actuated, are_mounted=True)
    if "moment" not in actuators.kinds:
        return actuated
    strain = _strain_of(problem, "actuators")
    if strain.forces is None:
        return actuated
    if reduction:
        from_moments = (strain.forces.T @ reduction.loads(list(range(len(fields.parts))))).T
    else:
        size = len(strain.areas)
        from_moments = sparse.vstack([strain.forces[part * size : (part + 1) * size] for part in forced], "csr")
        message = f"a moment drives {fields.names[-1]}. Leave out actuators.field, or name that."
        require(from_moments.count_nonzero() == strain.forces.count_nonzero(), "actuators.field", message)
    return replace(actuated, from_moments=from_moments, bonded=strain.areas)


def _strain_of(problem: Problem, group: str) -> Strain:
    if problem.strain is None:
        name = type(problem.equation).__name__
        raise InputError(
            f"needs something that bends, which this {name} does not: a Beam, a SoftArm, or a MatrixModel of second "
            "order with the displacements of a plate or a solid.",
            f"{group}.kind",
        )
    return problem.strain


class Accelerometers(NamedTuple):
    """Sensors that read by how much a velocity has changed over the last `window` steps, per unit of time."""

    dt: float
    window: int
    """It is 1, unless the controller was made for longer steps than these."""
    from_base: np.ndarray | None
    """The (displacements, parts read) share of the supports' acceleration in a reading, or None if they rest."""


@dataclass(frozen=True)
class SensedFields:
    """The fields that the sensors read. Readings are flat: part by part, and within a part sensor by sensor."""

    sensors: Sensors = field(default_factory=Sensors)
    widths: list[float] = field(default_factory=list)
    """Each sensor's width."""
    parts: list[int] = field(default_factory=list)
    """The parts of the state that are read."""
    domains: list[Domain] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    """Per part that is read: its domain, and the standard deviation of its readings' errors."""
    strain: Strain | None = None
    """What they read in place of the parts, of which there is then one in name."""
    reduction: Reduction | None = None
    accelerometers: Accelerometers | None = None
    """If they are that, the parts are the velocities."""
    names: list[str] = field(default_factory=list)
    """What is read of each part."""
    reads_some: bool = False
    """Whether the parts must be picked out of the state."""
    own_parts: list[int] = field(default_factory=list)
    """The part that each sensor reads, if each has its own. There is then one in name."""

    @cached_property
    def readouts(self) -> list[Any]:
        """For each part that is read, the (nodes, flat state) matrix that gives it; or none if the state holds them."""
        if self.reduction and self.strain:
            return [self.strain.reading @ self.reduction.to_nodes]
        if self.reduction:
            return [self.reduction.rows(part) for part in self.parts]
        return [self.strain.reading] if self.strain else []

    def at_nodes(self) -> "SensedFields":
        """Return the same sensors for states that hold the parts at the nodes."""
        return replace(self, reduction=None)

    def averaging_like(self, trained: "SensedFields") -> "SensedFields":
        """Return these sensors, with accelerometers that average over as long a time as those did."""
        if not (self.accelerometers and trained.accelerometers):
            return self
        window = round(trained.accelerometers.window * trained.accelerometers.dt / self.accelerometers.dt)
        return replace(self, accelerometers=self.accelerometers._replace(window=max(window, 1)))

    @property
    def count(self) -> int:
        return len(self.widths)

    @property
    def reading_count(self) -> int:
        return len(self.parts) * self.count

    @property
    def error_count(self) -> int:
        """How many random numbers a step's readings need."""
        return self.reading_count if any(self.errors) else 0


def sensed_fields(problem: Problem, sensors: Sensors, actuators: Actuators) -> SensedFields:
    actuator_count = actuators.count
    if sensors.kind == "length" or (sensors.exist and sensors.kind == "strain" and problem.equation.takes_mounts):
        return _mounted(problem, sensors, actuators)
    if sensors.exist and sensors.kind == "acceleration":
        return _accelerometers(problem, sensors, actuator_count)
    strain = _strain_of(problem, "sensors") if sensors.exist and sensors.kind == "strain" else None
    if strain and problem.fields.history.parts:
        unread = sparse.csr_array((strain.reading.shape[0], problem.unknowns - strain.reading.shape[1]))
        strain = strain._replace(reading=sparse.hstack([strain.reading, unread], format="csr"))
    with under("sensors"):
        sensed = _sensed(Fields(("strain",)) if strain else problem.fields, problem, sensors, actuator_count)
    return replace(sensed, strain=strain, reduction=problem.reduction)


def _mounted(problem: Problem, sensors: Sensors, actuators: Actuators) -> SensedFields:
    message = "length needs actuators that are all tendons. Use strain or value."
    require(sensors.kind != "length" or set(actuators.kinds) == {"tendon"}, "sensors.kind", message)
    names = gauge_fields(sensors, actuators) or muscle_fields(actuators)
    with under("sensors"):
        sensed = _sensed(Fields((sensors.kind,)), problem, sensors, actuators.count)
    return replace(sensed, own_parts=[problem.fields.parts.index(name) for name in names])


def _accelerometers(problem: Problem, sensors: Sensors, actuator_count: int) -> SensedFields:
    if not problem.equation.is_second_order:
        raise InputError(
            f"this {type(problem.equation).__name__} has no acceleration to read. Use value, or a system of second "
            "order: a Beam, a Wave, or a MatrixModel with order 2.",
            "sensors.kind",
        )
    fields = problem.fields.present
    displacements = replace(fields, names=fields.names[: len(fields.names) // 2])
    with under("sensors"):
        for name in set(sensors.fields or ()) & set(fields.names) - set(displacements.names):
            message = f"'{name}' is a velocity. Name the displacement along which they read:"
            raise InputError(f"{message} {', '.join(displacements.names)}.", "fields")
        sensed = _sensed(displacements, problem, sensors, actuator_count)
    along = np.eye(len(displacements.parts))[:: fields.parts_per_field, sensed.parts]
    return replace(
        sensed,
        parts=[part + len(displacements.parts) for part in sensed.parts],
        reads_some=True,
        reduction=problem.reduction,
        accelerometers=Accelerometers(problem.dt, 1, along if is_shaken(problem) else None),
    )


def _sensed(fields: Fields, problem: Problem, sensors: Sensors, actuator_count: int) -> SensedFields:
    domains = problem.part_domains()
    names = list(sensors.fields or fields.names)
    require(len(set(names)) == len(names), "fields", "names a field twice. List each once.")
    with under("fields"):
        parts = [part for name in names for part in fields.parts_of(name)]
    noise = sensors.noise if isinstance(sensors.noise, dict) else dict.fromkeys(names, sensors.noise)
    for name in noise:
        require(name in names, f"noise.{name}", f"is no field that the sensors read. {suggest(name, names)}")
    for name in names:
        require(name in noise, "noise", f"lacks '{name}'. Give it a level, or leave it out of sensors.fields.")
    errors = [float(noise[name]) for name in names for _ in fields.parts_of(name)]

    count = actuator_count if sensors.on_actuators else sensors.placed
    widths, needed = as_list(sensors.width, count), domains[0].narrowest
    require(len(widths) == count, "width", f"has {len(widths)} entries for {count} actuators. Give one for each.")
    for width in widths:
        message = f"{width:g} is too narrow for the grid. Use at least {needed:.3g}, or 0 for a point."
        require(width == 0 or width >= needed, "width", message)
    read = list(Fields(tuple(sensors.names_read(names) if sensors.exist else names), fields.is_complex).parts)
    sensed = SensedFields(sensors, widths, parts, [domains[part] for part in parts], errors, names=read)
    if sensors.exist:
        return replace(sensed, reads_some=bool(sensors.fields or fields.history.parts))
    history = range(len(fields.present.parts), len(fields.parts))  # to see the whole state is to see that too
    return replace(sensed, parts=[*parts, *history], names=[*read, *(fields.parts[part] for part in history)])
