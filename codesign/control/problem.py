"""The control problem as users state it, and laid out on a device."""

from dataclasses import dataclass, field

import torch

from codesign.control.cost import Cost, StateCost
from codesign.errors import require, require_non_negative, require_positive, under
from codesign.spde.equation import Equation
from codesign.spde.noise import Noise
from codesign.spde.space.domain import CPU, Domain
from codesign.spde.space.grid import Grid
from codesign.spde.stepping.simulator import PlantSimulator, Simulator
from codesign.spde.system import Plant, System


@dataclass
class Problem:
    """A noisy field and what it should do.

    Args:
        equation: The dynamics: an Equation, or a black-box Plant.
        cost: The targets and their weight.
        grid: The domain and its nodes.
        horizon: The length of one rollout, a multiple of dt.
        dt: The time step, for which each command is held.
        rho: ρ; the noise enters as dW / √ρ.
        correlation_length: Distance over which the noise is correlated; 0 is white noise.
    """

    equation: System
    cost: Cost
    grid: Grid = field(default_factory=Grid)
    horizon: float = 1.0
    dt: float = 0.01
    rho: float = 10.0
    correlation_length: float = 0.0

    def __post_init__(self) -> None:
        require_positive(horizon=self.horizon, dt=self.dt, rho=self.rho)
        require_non_negative(correlation_length=self.correlation_length)
        require(isinstance(self.equation, Equation | Plant), "equation", "must be an Equation or a Plant.")
        require(self.horizon / self.dt < 1e9, "dt", "gives over a billion steps. Raise it.")
        require(
            self.steps >= 1 and abs(self.horizon / self.dt - self.steps) < 1e-6,
            "horizon",
            f"{self.horizon:g} is no multiple of dt = {self.dt:g}. Use {max(self.steps, 1) * self.dt:g}.",
        )

    @property
    def steps(self) -> int:
        return round(self.horizon / self.dt)

    def domain(self, device: torch.device = CPU, dtype: torch.dtype = torch.float64) -> Domain:
        with under("equation.boundary"):
            return Domain(self.grid, self.equation.boundary, device, dtype)


class Task:
    """A problem's simulator, noise and cost, with their tensors on one device in one precision."""

    def __init__(self, problem: Problem, device: torch.device = CPU, dtype: torch.dtype = torch.float32) -> None:
        self.problem, self.steps, self.dt, self.rho = problem, problem.steps, problem.dt, problem.rho
        self.domain = problem.domain(device, dtype)
        self.fields = tuple(problem.equation.fields)
        self.noise = Noise(self.domain, self.dt, self.steps, self.rho, problem.correlation_length)
        with under("cost"):
            self.state_cost = StateCost(problem.cost, self.domain, self.fields, self.dt, self.steps)
        self.simulator: Simulator | PlantSimulator
        with under("equation"):
            if isinstance(problem.equation, Equation):
                self.simulator = Simulator(problem.equation, self.domain, self.dt, self.steps)
            else:
                assert isinstance(problem.equation, Plant)
                self.simulator = PlantSimulator(problem.equation, self.domain, self.dt)
