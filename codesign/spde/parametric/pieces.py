"""Interpolates a function with a kink or a jump by polynomials on the pieces of its range that have none."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from codesign.errors import InputError
from codesign.spde.parametric.polynomial import Polynomial, interpolate

MOST_HALVINGS, MOST_AXES = 6, 3
NODES_PER_AXIS = 8
SHORT, LONG = 1e-5, 2e-2
"""The steps of central differences. An interface that moves is sampled, which makes a fine staircase."""


class Piece:
    """A box that has a polynomial, or else is halved. The smallest boxes without one ask the function itself.

    A piece is examined when a point first falls into it, but what it returns does not depend on when that is.

    Args:
        axes: The axes along which boxes are halved, in turn.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        tolerance: np.ndarray,
        axes: Sequence[int],
        centre: np.ndarray,
        radii: np.ndarray,
        halvings: int = 0,
    ) -> None:
        self.function, self.tolerance, self.axes = function, tolerance, axes
        self.centre, self.radii, self.halvings = centre, radii, halvings
        self._halves: dict[bool, Piece] = {}

    def at(self, point: np.ndarray) -> np.ndarray:
        return self._piece_of(point)._value(point)

    def is_smooth_at(self, point: np.ndarray) -> bool:
        return self._piece_of(point)._polynomial is not None

    def slope(self, axis: int, point: np.ndarray) -> np.ndarray:
        """Take a central difference within [-1, 1]. Where the function is not smooth, a long one gives its trend."""
        piece = self._piece_of(point)
        nudge = (SHORT if piece._polynomial else LONG) * (np.arange(len(point)) == axis)
        below, above = (point - nudge).clip(-1, 1), (point + nudge).clip(-1, 1)
        return (piece._value(above) - piece._value(below)) / (above - below)[axis]

    def _value(self, point: np.ndarray) -> np.ndarray:
        return self._polynomial.at((point - self.centre) / self.radii) if self._polynomial else self.function(point)

    def _piece_of(self, point: np.ndarray) -> "Piece":
        can_be_halved = self.halvings < MOST_HALVINGS and 0 < len(self.axes) <= MOST_AXES
        if self._polynomial or not can_be_halved:
            return self
        axis = self.axes[self.halvings % len(self.axes)]
        is_upper = bool(point[axis] > self.centre[axis])
        if is_upper not in self._halves:
            shift = self.radii / 2 * (np.arange(len(point)) == axis)
            box = self.centre + (shift if is_upper else -shift), self.radii - shift
            self._halves[is_upper] = Piece(self.function, self.tolerance, self.axes, *box, self.halvings + 1)
        return self._halves[is_upper]._piece_of(point)

    @cached_property
    def _polynomial(self) -> Polynomial | None:
        def within(coordinates: np.ndarray) -> np.ndarray:
            return self.function(self.centre + self.radii * coordinates)

        if not self.halvings:  # the whole range is known to have none
            return None
        points = np.random.default_rng(0).uniform(-0.9, 0.9, (2 + 2 ** len(self.axes), len(self.centre)))
        points[2:, self.axes] = list(itertools.product((-1, 1), repeat=len(self.axes)))
        with suppress(InputError):  # a corner may combine values that are only valid one by one
            checks = [(point, within(point)) for point in points]
            return interpolate(within, checks, self.tolerance, len(self.centre) + NODES_PER_AXIS * len(self.axes))
        return None
