"""The gain, phase, delay and disk margins of a stable discrete-time loop, which is opened at its commands.

All follow from M, the closed loop's response from a disturbance of the commands to the commands. A factor g on one
command makes a pole cross the unit circle where g = 1 + 1 / M. For disk margins see Seiler, Packard and Gahinet (2020),
"An introduction to disk margins".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

EVEN_ANGLES, RESONANCES, REFINEMENTS, BLOCK = 96, 100, 3, 64
AROUND_A_POLE = np.array([-6, -3, -1.5, -0.7, 0, 0.7, 1.5, 3, 6])
"""The angles at which the response is taken near a pole, in units of its distance from the circle."""
WIDEST = 1e6
"""A gain margin beyond this factor is none: it is the rounding error of a loop that is not closed."""


class Margins(NamedTuple):
    """How much may change before the loop turns unstable. All but the last hold for one command at a time."""

    gain: float
    """The largest factor on a command."""
    lower_gain: float
    """The smallest factor. It is 0 if the command may fail altogether."""
    phase: float
    """In degrees."""
    delay: float
    """In periods."""
    disk: float
    """The size α of the largest balanced disk of factors (2 + δ) / (2 - δ), with complex |δ| < α."""
    joint_disk: float
    """The same where every command has such a factor of its own. For several commands it is a lower bound."""

    def worst(self, other: "Margins") -> "Margins":
        return Margins(*map(min, self, other))._replace(lower_gain=max(self.lower_gain, other.lower_gain))


def gain_within(disk: float) -> float:
    """Return the factor, up or down, that a disk margin guarantees."""
    return (2 + disk) / (2 - disk) if disk < 2 else math.inf


def phase_within(disk: float) -> float:
    return math.degrees(2 * math.atan(disk / 2))


class Response:
    """C (z I - A)⁻¹ B, through the Schur form of A, which exists also for the repeated poles of a delay."""

    def __init__(self, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
        a, (scales, _) = scipy.linalg.matrix_balance(a, permute=False, separate=True)
        self.triangle, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(a))
        self.b, self.c = basis.conj().T @ (b / scales[:, None]), (c * scales) @ basis
        self.poles = self.triangle.diagonal()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the (points, outputs, inputs) response, by back substitution at all points at once."""
        order, inputs = self.b.shape
        solved, repeated = np.tile(self.b, len(points)), np.repeat(points, inputs)
        for stop in range(order, 0, -BLOCK):
            start = max(stop - BLOCK, 0)
            solved[start:stop] += self.triangle[start:stop, stop:] @ solved[stop:]
            for row in reversed(range(start, stop)):
                solved[row] += self.triangle[row, row + 1 : stop] @ solved[row + 1 : stop]
                solved[row] /= repeated - self.poles[row]
        return (self.c @ solved).reshape(-1, len(points), inputs).transpose(1, 0, 2)


def margins(response: Response, radius: float = 1.0) -> Margins:
    """Return the margins of a loop whose poles lie within `radius`. One above 1 lets neutral modes pass."""

    def at(angles: np.ndarray) -> np.ndarray:
        return response(radius * np.exp(1j * angles))

    angles = _angles(response.poles / radius)
    whole = at(angles)
    own = whole.diagonal(axis1=1, axis2=2)
    real = np.concatenate([own[0], own[-1], _crossings(at, angles[1:-1], own[1:-1], np.imag)[1]]).real
    factors = 1 + 1 / real[abs(real) > 1 / WIDEST]
    crossovers, values = _crossings(at, angles, own, lambda value: value.real + 0.5)  # there |g| is 1
    phases = np.angle(1 + 1 / values)
    disk = 1 / _peak(lambda points: abs(at(points).diagonal(axis1=1, axis2=2) + 0.5).max(1), angles, abs(own + 0.5))
    joint = disk
    if own.shape[1] > 1:
        joint = min(disk, 1 / _peak(lambda points: _structured_size(at(points)), angles, _structured_size(whole)))
    return Margins(
        float(factors[factors > 1].min(initial=math.inf)),
        float(factors[(factors > 1 / WIDEST) & (factors < 1)].max(initial=0)),
        math.degrees(abs(phases).min(initial=math.inf)),
        float((-phases % (2 * math.pi) / crossovers).min(initial=math.inf)),
        disk,
        joint,
    )


def _angles(poles: np.ndarray) -> np.ndarray:
    """Return angles from 0 to π that resolve a response with those poles."""
    widths = 1 - abs(poles)
    slowest = np.clip(abs(1 - poles).min() / 10, 1e-12, 1e-3)
    is_resonant = np.angle(poles) > widths
    sharpest = np.argsort(widths[is_resonant])
    centres, widths = np.angle(poles[is_resonant])[sharpest], widths[is_resonant][sharpest]
    near = (centres[:RESONANCES, None] + widths[:RESONANCES, None] * AROUND_A_POLE).ravel()
    spread = [np.linspace(0, math.pi, EVEN_ANGLES), np.geomspace(slowest, math.pi, EVEN_ANGLES)[:-1]]
    ends = [0, math.pi - slowest, math.pi]
    return np.unique(np.concatenate([*spread, near, centres, ends]).clip(0, math.pi))


def _crossings(
    at: Callable[[np.ndarray], np.ndarray], angles: np.ndarray, own: np.ndarray, level: Callable[..., np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Find where `level` of a command's own response changes its sign, by false position. Return angles and values."""
    levels, is_felt = level(own), abs(own) > 1 / WIDEST
    rows, commands = np.nonzero(((levels[:-1] > 0) != (levels[1:] > 0)) & is_felt[1:])
    left, right = angles[rows], angles[rows + 1]
    at_left, at_right = levels[rows, commands], levels[rows + 1, commands]
    middle, values = left, own[rows, commands]
    for _ in range(REFINEMENTS if len(rows) else 0):
        middle = left + (right - left) * at_left / (at_left - at_right)
        values = at(middle)[np.arange(len(rows)), commands, commands]
        is_left = (level(values) > 0) == (at_left > 0)
        left, at_left = np.where(is_left, middle, left), np.where(is_left, level(values), at_left)
        right, at_right = np.where(is_left, right, middle), np.where(is_left, at_right, level(values))
    return middle, values


def _peak(size: Callable[[np.ndarray], np.ndarray], angles: np.ndarray, sizes: np.ndarray) -> float:
    """Return the largest size, after a closer look between the neighbours of the largest known ones."""
    sizes = sizes.reshape(len(angles), -1).max(1)
    rows = np.argsort(sizes)[-3:]
    closer = np.linspace(angles[np.maximum(rows - 1, 0)], angles[np.minimum(rows + 1, len(angles) - 1)], 16)
    return float(max(sizes.max(), size(closer.ravel()).max()))


def _structured_size(responses: np.ndarray) -> np.ndarray:
    """Bound the structured singular value of M + I/2 from above, by its norm after Osborne's diagonal scaling."""
    matrices = responses + np.eye(responses.shape[1]) / 2
    squares = abs(matrices) ** 2 * (1 - np.eye(matrices.shape[1])) + 1e-30
    scales = np.ones(matrices.shape[:2])
    for _ in range(12):
        scaled = squares * (scales[:, :, None] / scales[:, None, :]) ** 2
        scales *= (scaled.sum(1) / scaled.sum(2)) ** (1 / 8)  # half of the step, since all are taken at once
    return np.linalg.norm(matrices * scales[:, :, None] / scales[:, None, :], 2, axis=(1, 2))
