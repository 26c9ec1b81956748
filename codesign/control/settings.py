"""The `model` and `data` sections of a config, checked without importing Lightning."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

from codesign.control.actuators import Actuators
from codesign.control.design import Design
from codesign.control.losses import Loss
from codesign.control.optimization import Optimization
from codesign.control.policy import Policy
from codesign.control.problem import Problem
from codesign.control.sensors import Sensors
from codesign.errors import require, require_positive, suggest
from codesign.spde.space.grid import as_list

Hardware = TypeVar("Hardware", Actuators, Sensors)


@dataclass
class ModelSettings:
    """The `model` section, with the checks and defaults that involve several of its parts."""

    problem: Problem
    actuators: Actuators = field(default_factory=Actuators)
    policy: Policy = field(default_factory=Policy)
    sensors: Sensors = field(default_factory=Sensors)
    loss: Loss = field(default_factory=Loss)
    optimizer: Optimization = field(default_factory=Optimization)

    def __post_init__(self) -> None:
        message = "'pathwise' differentiates the solver, which a Plant does not allow. Use 'exponentiated'."
        require(not (self.loss.kind == "pathwise" and self.problem.equation.is_black_box), "loss.kind", message)
        can_differentiate = self.loss.gradient != "pathwise" or not self.problem.equation.is_black_box
        require(can_differentiate, "loss.gradient", "'pathwise' cannot pass through a Plant. Use 'auto'.")
        self._put_noise_on_driven_fields()
        if self.sensors.exist and self.policy.memory_size and self.policy.linear_start:
            self.actuators, self.sensors = _searched(self.actuators), _searched(self.sensors)

    def _put_noise_on_driven_fields(self) -> None:
        """Make sure that every driven field has noise, which the score-function gradient needs."""
        names, driven = self.problem.equation.fields, self.actuators.field
        if driven is None:
            is_clear = self.problem.noise or self.problem.equation.has_default_forcing or len(names) == 1
            require(is_clear, "actuators.field", f"is missing. Say which to drive: {', '.join(names)}.")
            return
        for name in as_list(driven):
            require(name in names, "actuators.field", f"'{name}' is no field. {suggest(name, names)}")
            is_noisy = self.problem.noise is None or name in self.problem.noise
            require(is_noisy, "problem.noise", f"lacks '{name}', and a driven field needs noise to learn from. Add it.")
        if self.problem.noise is None:
            self.problem = replace(self.problem, noise=dict.fromkeys(as_list(driven), 1.0))

    def design(self, seed: int) -> Design:
        return Design(self.problem, self.actuators, self.policy, self.sensors, seed)


def _searched(hardware: Hardware) -> Hardware:
    """Turn the search on for given positions that may move, since a Kalman filter suits only one layout."""
    is_left_open = hardware.search is None and hardware.positions and any(hardware.movable)
    return replace(hardware, search=True) if is_left_open else hardware


@dataclass
class DataSettings:
    """How many rollouts are drawn. RolloutData describes each field."""

    rollouts: int = 64
    antithetic: bool = True
    chunk_size: int | None = None
    validation_rollouts: int = 100
    test_rollouts: int = 2000

    def __post_init__(self) -> None:
        for key in ("rollouts", "validation_rollouts", "test_rollouts"):
            require(getattr(self, key) >= 2, key, f"must be at least 2, not {getattr(self, key)}.")
        if self.chunk_size is not None:
            require_positive(chunk_size=self.chunk_size)
