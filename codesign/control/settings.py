"""The `model` and `data` sections of a config, checked without importing Lightning."""

from dataclasses import dataclass, field

from codesign.control.actuators import Actuators
from codesign.control.design import Design
from codesign.control.losses import Loss
from codesign.control.observer import Sensors
from codesign.control.optimization import Optimization
from codesign.control.policy import Policy
from codesign.control.problem import Problem
from codesign.errors import require, require_positive
from codesign.spde.system import Plant


@dataclass
class ModelSettings:
    problem: Problem
    actuators: Actuators = field(default_factory=Actuators)
    policy: Policy = field(default_factory=Policy)
    sensors: Sensors = field(default_factory=Sensors)
    loss: Loss = field(default_factory=Loss)
    optimizer: Optimization = field(default_factory=Optimization)

    def __post_init__(self) -> None:
        require(
            not (self.loss.kind == "pathwise" and isinstance(self.problem.equation, Plant)),
            "loss.kind",
            "'pathwise' differentiates the solver, which a Plant does not allow. Use 'exponentiated'.",
        )

    def design(self, seed: int) -> Design:
        return Design(self.problem, self.actuators, self.policy, self.sensors, seed)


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
