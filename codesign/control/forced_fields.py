"""Where noise and control enter a system, which a problem and its actuators decide together."""

from typing import NamedTuple

from codesign.control.actuators import Actuators
from codesign.control.hardware.mounting import driven_fields
from codesign.control.problem import Problem
from codesign.spde.fields import Fields


class ForcedFields(NamedTuple):
    amplitudes: dict[str, float]
    """The fields on which noise or control acts, in order, each with the amplitude of its noise."""
    are_named: bool
    """Whether the settings say which fields those are. Otherwise the equation's gain spreads one forcing."""
    drives_boundary: bool
    """Whether any actuator stands on a side, where it may set a Dirichlet value."""
    rho: float
    """ρ, or 1 where there is no noise, so that ρ changes nothing there."""

    @property
    def has_noise(self) -> bool:
        return any(self.amplitudes.values())

    @property
    def all_have_noise(self) -> bool:
        return all(self.amplitudes.values())

    def channels(self, fields: Fields) -> dict[int, float]:
        """Return the amplitudes by the real parts of the state."""
        return {part: amplitude for name, amplitude in self.amplitudes.items() for part in fields.parts_of(name)}


def forced_fields(problem: Problem, actuators: Actuators | None) -> ForcedFields:
    """Without actuators, only the problem's `noise` says which fields are forced."""
    names, noise = problem.equation.fields, problem.noise
    driven, sides = (driven_fields(problem, actuators), actuators.sides or ()) if actuators else ([], ())
    if isinstance(noise, dict):
        stated = dict.fromkeys(driven, 0.0) | noise
    else:
        stated = dict.fromkeys(driven or names[-1:], 1.0 if noise is None else noise)
    return ForcedFields(
        amplitudes={name: stated[name] for name in names if name in stated},
        are_named=isinstance(noise, dict) or bool(driven),
        drives_boundary=any(sides) and not problem.equation.is_black_box,
        rho=problem.rho if any(stated.values()) else 1.0,
    )
