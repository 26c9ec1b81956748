"""The Ginzburg-Landau benchmark in continuous time and space. It shares no code with the package.

The problem and its optima are those of Oehler and Illingworth, J. Fluid Mech. 854 (2018).
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_continuous_are

HALF_LENGTH, WIDTH, PRICE, SENSOR_NOISE = 25.0, 0.4, 1 / 49, 1e-3
POINTS = 150
PUBLISHED = [
    (0.41, [-1.121], [1.087], 44.668),
    (0.41, [-2.015], [], 34.232),
    (0.56, [-1.716], [1.698], 159.80),
    (0.56, [-2.747], [], 71.022),
]
"""mu0, actuators, sensors and the mean cost per unit of time. Without sensors the whole state is seen."""


def score(mu0: float, actuators: Sequence[float], sensors: Sequence[float]) -> float:
    """The least long-run mean of  ∫ |q|² dx + |u|² / 49,  from the algebraic Riccati equations."""
    x, slope, weights = _chebyshev()
    inner, roots = slice(1, -1), np.sqrt(weights[1:-1])
    operator = -(2 + 0.4j) * slope + (1 - 1j) * slope @ slope + np.diag(mu0 - 0.04 - 0.005 * x**2)
    operator = roots[:, None] * operator[inner, inner] / roots  # so that noise and cost are both the identity
    identity = np.eye(len(operator))

    def bells(centres: Sequence[float]) -> np.ndarray:
        return roots[:, None] * np.exp(-((x[inner, None] - np.array(centres)) ** 2) / (2 * WIDTH**2))

    control = solve_continuous_are(operator, bells(actuators), identity, PRICE * np.eye(len(actuators)))
    cost = np.trace(control)
    if len(sensors):
        error = solve_continuous_are(
            operator.conj().T, bells(sensors), identity, SENSOR_NOISE**2 * np.eye(len(sensors))
        )
        gain = bells(actuators).T @ control
        cost += np.trace(gain @ error @ gain.conj().T) / PRICE
    return float(cost.real)


def _chebyshev() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, the differentiation matrix and quadrature weights."""
    series = np.polynomial.chebyshev
    nodes, polynomials = series.chebpts2(POINTS + 2), np.eye(POINTS + 2)
    to_coefficients = np.linalg.inv(series.chebvander(nodes, POINTS + 1))
    slope = series.chebval(nodes, series.chebder(polynomials)).T @ to_coefficients
    weights = series.chebval(1.0, series.chebint(polynomials, lbnd=-1)) @ to_coefficients
    return HALF_LENGTH * nodes, slope / HALF_LENGTH, HALF_LENGTH * weights
