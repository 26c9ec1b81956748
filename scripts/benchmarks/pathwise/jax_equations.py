"""The four tasks' equations in JAX, discretised anew by second-order differences."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

from benchmarks.jax_system import F32, Arrays, along_axes

Step = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Layout:
    """Whether values are (rollouts, numbers) or (numbers, rollouts), and the products that depend on it."""

    rollouts_last: bool

    @property
    def rollouts(self) -> int:
        return -1 if self.rollouts_last else -2

    @property
    def numbers(self) -> int:
        return -2 if self.rollouts_last else -1

    def of(self, rows: Any) -> Any:
        """Bring (..., rollouts, numbers) values into this layout, or back."""
        return rows.swapaxes(-1, -2) if self.rollouts_last else rows

    def for_all(self, numbers: Any) -> Any:
        return jnp.expand_dims(numbers, self.rollouts)

    def times(self, values: Any, matrix: Any) -> Any:
        return matrix.T @ values if self.rollouts_last else values @ matrix

    def outer(self, left: Any, right: Any) -> Any:
        """Sum the outer products over the rollouts and any steps."""
        summed = [axis for axis in range(left.ndim) if axis != left.ndim + self.numbers]
        return jnp.tensordot(left, right, (summed, summed))

    def along_axes(self, values: Any, matrices: list[Any]) -> Any:
        """Multiply a plate's values by one matrix for each axis, if there are any."""
        if not matrices:
            return values
        if not self.rollouts_last:
            return along_axes(values, matrices)
        (first, second), count = matrices, values.shape[-1]
        rows = (first.T @ values.reshape(len(first), -1)).reshape(first.shape[1], len(second), count)
        return (jnp.broadcast_to(second.T, (len(rows), *second.T.shape)) @ rows).reshape(-1, count)


def first_states(task: Arrays, key: Any, count: int) -> Any:
    """Draw (count, nodes) first states as the task's config does."""
    for_sizes, for_phases = jax.random.split(key)
    sizes, points = jax.random.normal(for_sizes, (count, 3), F32), task["points"].astype(F32)
    if task["name"] == "kuramoto_sivashinsky":
        turns = np.arange(1, 4, dtype=F32)[:, None] * points[:, 0] / 22 + jax.random.uniform(
            for_phases, (count, 3, 1), F32
        )
        return ((sizes * np.array([0.5, 1, 0.5], F32))[..., None] * jnp.cos(2 * np.pi * turns)).sum(1)
    if task["name"] == "allen_cahn2d":
        return 0.2 * (sizes[:, :1] + sizes[:, 1:] @ np.cos(np.pi * points.T))
    return jnp.broadcast_to(task["sample"]["starts"][0], (count, len(points)))


def make_step(task: Arrays, layout: Layout, solver: str) -> Step:
    """Return the map from states and forcing to the next states. The solver is "matrices" or "structure"."""
    dt, spacing, size = task["dt"] / task["substeps"], float(task["cell"][0]), task["shape"][0]

    def advection(u: Any) -> Any:
        flux = u * u
        return (jnp.roll(flux, 1, layout.numbers) - jnp.roll(flux, -1, layout.numbers)) / (4 * spacing)

    def laplacian(boundary: str) -> np.ndarray:
        return _second_difference(size, boundary) / spacing**2

    reaction: Callable[[Any], Any] = advection
    if task["name"] == "burgers":
        propagate = _implicit(0.1 * laplacian("dirichlet"), dt, layout, solver, held=1.0)
    elif task["name"] == "nagumo":
        propagate, reaction = _implicit(laplacian("neumann"), dt, layout, solver), lambda u: u * (1 - u) * (u + 0.5)
    elif task["name"] == "kuramoto_sivashinsky":
        ring = laplacian("periodic")
        propagate = _exponential(-ring - ring @ ring, dt, layout, solver)
    else:
        propagate, reaction = _implicit_on_square(0.2 * laplacian("neumann"), dt, layout), lambda u: 5 * (u - u**3)

    def step(state: Any, forcing: Any) -> Any:
        for _ in range(task["substeps"]):
            state = propagate(state, forcing + reaction(state))
        return state

    return step


def _second_difference(size: int, boundary: str) -> np.ndarray:
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    if boundary == "periodic":
        matrix[0, -1] = matrix[-1, 0] = 1
    elif boundary == "neumann":
        matrix[0, 1] = matrix[-1, -2] = 2
    else:
        matrix[[0, -1]] = 0
    return matrix


def _single(matrix: np.ndarray) -> np.ndarray:
    return np.where(abs(matrix) > 1e-20, matrix, 0).astype(F32)  # subnormal numbers are slow


def _implicit(rates: np.ndarray, dt: float, layout: Layout, solver: str, held: float = 0.0) -> Step:
    """Implicit Euler, by the dense inverse or a tridiagonal solve. Nodes without a rate are `held`."""
    matrix, is_free = np.eye(len(rates)) - dt * rates, np.diag(rates) != 0
    inverse = np.linalg.inv(matrix)
    from_right, offset = _single((inverse * is_free).T), _single(inverse @ (held * ~is_free))
    bands: Any = [
        _single(band) for band in (np.r_[0, np.diag(matrix, -1)], np.diag(matrix), np.r_[np.diag(matrix, 1), 0])
    ]

    def by_matrix(state: Any, drift: Any) -> Any:
        solved = layout.times(state + dt * drift, from_right)
        return solved + layout.for_all(offset) if held else solved

    def by_bands(state: Any, drift: Any) -> Any:
        right = jnp.where(is_free[:, None], layout.of(state + dt * drift).T, held)
        return layout.of(jax.lax.linalg.tridiagonal_solve(bands[0], bands[1], bands[2], right).T)

    return by_matrix if solver == "matrices" else by_bands


def _exponential(rates: np.ndarray, dt: float, layout: Layout, solver: str) -> Step:
    """Exponential Euler on a ring, by dense matrices or by Fourier transforms."""
    size, axis = len(rates), layout.numbers
    blocks = expm(dt * np.block([[rates, np.eye(size)], [np.zeros((size, 2 * size))]]))[:size]
    from_state, from_drift = (_single(block.T) for block in np.hsplit(blocks, 2))
    of_state, of_drift = (_single(np.fft.rfft(matrix[0]).real) for matrix in (from_state, from_drift))

    def by_matrices(state: Any, drift: Any) -> Any:
        return layout.times(state, from_state) + layout.times(drift, from_drift)

    def by_transforms(state: Any, drift: Any) -> Any:
        waves = layout.for_all(of_state) * jnp.fft.rfft(state, axis=axis)
        return jnp.fft.irfft(waves + layout.for_all(of_drift) * jnp.fft.rfft(drift, axis=axis), size, axis=axis)

    return by_matrices if solver == "matrices" else by_transforms


def _implicit_on_square(rates: np.ndarray, dt: float, layout: Layout) -> Step:
    """Implicit Euler in the modes of each axis, whose `rates` are the same."""
    values, vectors = np.linalg.eig(rates)
    into, back = [_single(np.linalg.inv(vectors).real.T)] * 2, [_single(vectors.real.T)] * 2
    factors = _single(1 / (1 - dt * np.add.outer(values, values).real)).ravel()

    def by_modes(state: Any, drift: Any) -> Any:
        return layout.along_axes(layout.for_all(factors) * layout.along_axes(state + dt * drift, into), back)

    return by_modes
