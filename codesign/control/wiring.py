"""Which field each actuator drives."""

from dataclasses import dataclass

from codesign.control.actuators import Actuators
from codesign.control.problem import Problem
from codesign.spde.space.domain import Domain
from codesign.spde.space.grid import as_list


@dataclass(frozen=True)
class Wiring:
    """An actuator on a complex field has two commands, real then imaginary, each on its own noise channel."""

    domains: list[Domain]
    """Per actuator, with its field's boundary."""
    channels: list[tuple[int, ...]]
    """Per actuator, the channel of each of its commands."""
    channel_count: int

    @property
    def commands_per_actuator(self) -> int:
        return len(self.channels[0])

    @property
    def command_count(self) -> int:
        return len(self.channels) * self.commands_per_actuator


def wire(problem: Problem, actuators: Actuators) -> Wiring:
    fields, forced, domains = problem.fields, list(problem.channels), problem.part_domains()
    last = fields.names[forced[-1] // fields.parts_per_field]
    driven = [fields.parts_of(name) for name in as_list(actuators.field or last, actuators.count)]
    channels = [tuple(forced.index(part) for part in parts) for parts in driven]
    return Wiring([domains[parts[0]] for parts in driven], channels, len(forced))
