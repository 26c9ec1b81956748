"""A black-box plant: py-pde's solver for  ∂u/∂t = 0.2 ∂²u/∂x² - u³ + forcing,  with u = 0 at both ends."""

import numpy as np
import pde

from codesign import Plant


class CooledRod(Plant):
    """py-pde holds values at cell centres, so its cells are centred on the grid's nodes."""

    boundary = "dirichlet"

    def __init__(self, length: float = 1.0, points: int = 24, dt: float = 0.02) -> None:
        self.points, self.dt, self.dx = points, dt, length / (points - 1)
        self.steppers: dict[int, tuple] = {}

    def reset(self, batch: int) -> np.ndarray:
        return np.zeros((batch, 1, self.points))

    def step(self, state: np.ndarray, forcing: np.ndarray, t: float) -> np.ndarray:
        if len(state) not in self.steppers:
            self.steppers[len(state)] = self._build(len(state))
        field, equation, advance = self.steppers[len(state)]
        field.data, equation.forcing = state[:, 0, 1:-1], forcing[:, 1:-1]
        advance(field, t, t + self.dt)
        return np.pad(field.data, ((0, 0), (1, 1)))[:, None]

    def _build(self, batch: int) -> tuple:
        """The rollouts lie side by side along a first axis, on which nothing diffuses."""
        across = (self.dx / 2, self.dx * (self.points - 1.5))
        field = pde.ScalarField(pde.CartesianGrid([(0, batch), across], [batch, self.points - 2]))
        equation = _Rod()
        return field, equation, pde.EulerSolver(equation, backend="numpy").make_stepper(field, dt=self.dt / 6)


class _Rod(pde.PDEBase):
    forcing: np.ndarray

    def __init__(self) -> None:
        super().__init__()
        self.conditions: object = None

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
        if self.conditions is None:
            self.conditions = state.grid.get_boundary_conditions({"x": {"derivative": 0}, "y": {"virtual_point": 0}})
        curvature = state.apply_operator("d2_dy2", self.conditions)
        return pde.ScalarField(state.grid, 0.2 * curvature.data - state.data**3 + self.forcing)
