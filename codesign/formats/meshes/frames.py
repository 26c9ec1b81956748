"""Converts the local and curvilinear coordinates of input decks into global Cartesian ones."""

from typing import NamedTuple

import numpy as np

from codesign.errors import require


class Frame(NamedTuple):
    """A Cartesian coordinate system, with its axes as rows."""

    origin: np.ndarray
    axes: np.ndarray

    def to_global(self, points: np.ndarray) -> np.ndarray:
        return self.origin + points @ self.axes


GLOBAL = Frame(np.zeros(3), np.eye(3))


def unit(vector: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(vector)
    require(length > 0, "", "defines a coordinate system or an axis by points that give no direction. Correct them.")
    return vector / length


def axes_along(first: np.ndarray, towards_second: np.ndarray) -> np.ndarray:
    """Return right-handed axes, of which the first is given and the second leans towards another direction."""
    third = unit(np.cross(first, towards_second))
    return np.array([unit(first), np.cross(third, unit(first)), third])


def rotation(start: np.ndarray, end: np.ndarray, degrees: float) -> Frame:
    """Return the frame that turns points about the line from `start` to `end`, by the right-hand rule."""
    axis, angle = unit(end - start), np.radians(degrees)
    axes = np.cos(angle) * np.eye(3) + np.sin(angle) * np.cross(axis, np.eye(3))
    axes += (1 - np.cos(angle)) * np.outer(axis, axis)
    return Frame(start - start @ axes, axes)


def from_cylindrical(radius: np.ndarray, azimuth: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Return Cartesian points. The azimuth is in degrees."""
    return np.stack([radius * np.cos(np.radians(azimuth)), radius * np.sin(np.radians(azimuth)), height], axis=-1)


def from_spherical(radius: np.ndarray, azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Return Cartesian points. The angles are in degrees, and the elevation counts from the x-y plane."""
    return from_cylindrical(radius * np.cos(np.radians(elevation)), azimuth, radius * np.sin(np.radians(elevation)))
