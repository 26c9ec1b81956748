"""Which field each actuator drives, and which the sensors read."""

from dataclasses import dataclass, field

from codesign.control.actuators import Actuators
from codesign.control.problem import Problem
from codesign.control.sensors import Sensors
from codesign.errors import require, suggest, under
from codesign.spde.space.domain import Domain
from codesign.spde.space.grid import as_list


@dataclass(frozen=True)
class ActuatedFields:
    """The fields that the actuators drive. On a complex field each has two commands, real then imaginary."""

    domains: list[Domain]
    """Each actuator's domain, with its field's boundary."""
    channels: list[tuple[int, ...]]
    """Per actuator, the channel of each of its commands."""
    channel_count: int
    has_correlated_noise: bool = False

    @property
    def command_count(self) -> int:
        return sum(map(len, self.channels))


def actuated_fields(problem: Problem, actuators: Actuators) -> ActuatedFields:
    fields, forced, domains = problem.fields, list(problem.channels), problem.part_domains()
    last = fields.names[forced[-1] // fields.parts_per_field]
    driven = [fields.parts_of(name) for name in as_list(actuators.field or last, actuators.count)]
    channels = [tuple(forced.index(part) for part in parts) for parts in driven]
    is_correlated = bool(problem.correlation_length) and any(problem.channels[parts[0]] for parts in driven)
    return ActuatedFields([domains[parts[0]] for parts in driven], channels, len(forced), is_correlated)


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


def sensed_fields(problem: Problem, sensors: Sensors, actuator_count: int) -> SensedFields:
    fields, domains = problem.fields, problem.part_domains()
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
    return SensedFields(sensors, widths, parts, [domains[part] for part in parts], errors)
