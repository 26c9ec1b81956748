"""A black-box plant: py-pde's solver for  ∂u/∂t = 0.2 ∂²u/∂x² - u³ + forcing,  with u = 0 at both ends."""

import numpy as np
import pde

from codesign import Plant

RODS = 64


class CooledRod(Plant):
    """py-pde advances a fixed number of rods at once, side by side along an axis that nothing crosses."""

    boundary = "dirichlet"

    def __init__(self, length: float = 1.0, points: int = 24, dt: float = 0.02) -> None:
        self.points, self.dt = points, dt
        dx = length / (points - 1)  # py-pde's cells are centred on the inner nodes
        grid = pde.CartesianGrid([(0, RODS), (dx / 2, length - dx / 2)], [RODS, points - 2])
        self.field, self.equation = pde.ScalarField(grid), _Rods(grid)
        self.advance = pde.EulerSolver(self.equation, backend="numpy").make_stepper(self.field, dt=dt / 6)

    def reset(self, batch: int) -> np.ndarray:
        return np.zeros((batch, 1, self.points))

    def step(self, state: np.ndarray, forcing: np.ndarray, t: float) -> np.ndarray:
        for start in range(0, len(state), RODS):
            inner = state[start : start + RODS, 0, 1:-1]
            self.field.data[: len(inner)] = inner
            self.equation.forcing[: len(inner)] = forcing[start : start + RODS, 1:-1]
            self.advance(self.field, t, t + self.dt)
            inner[:] = self.field.data[: len(inner)]
        return state


class _Rods(pde.PDEBase):
    def __init__(self, grid: pde.CartesianGrid) -> None:
        super().__init__()
        self.forcing = np.zeros(grid.shape)
        zero_half_a_cell_outside = {"mixed": 2 / grid.discretization[1]}
        self.curvature = grid.make_operator("d2_dy2", {"x": {"derivative": 0}, "y": zero_half_a_cell_outside})

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:  # type: ignore[override]
        return pde.ScalarField(state.grid, 0.2 * self.curvature(state.data) - state.data**3 + self.forcing)
