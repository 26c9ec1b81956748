"""The box on which a field lives, and boxes inside it."""

from dataclasses import dataclass
from typing import TypeVar

from codesign.errors import InputError, require, require_positive

T = TypeVar("T")

Point = float | list[float]
"""A coordinate in 1D, or one per axis."""

Region = list[float] | list[list[float]]
"""[low, high] in 1D, or one such pair per axis."""


def as_list(value: T | list[T], repeat: int = 1) -> list[T]:
    return list(value) if isinstance(value, list | tuple) else [value] * repeat


@dataclass
class Grid:
    """A uniform grid on [0, length] along each axis.

    Args:
        length: Size of the domain; a list in 2D or 3D.
        points: Nodes per axis, both ends included (a periodic axis omits the repeated end).
    """

    length: float | list[float] = 1.0
    points: int | list[int] = 64

    def __post_init__(self) -> None:
        require(1 <= self.dims <= 3, "points", "give one, two or three axes.")
        require(
            len(self.lengths) == len(self.shape),
            "points",
            f"has {len(self.shape)} axes but length has {len(self.lengths)}. Give one value per axis.",
        )
        for length, points in zip(self.lengths, self.shape, strict=True):
            require_positive(length=length)
            require(points >= 4, "points", f"must be at least 4, not {points}.")

    @property
    def dims(self) -> int:
        return max(len(as_list(self.length)), len(as_list(self.points)))

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(as_list(self.length, self.dims))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(as_list(self.points, self.dims))

    def point(self, point: Point) -> list[float]:
        """One coordinate per axis, checked to lie in the domain."""
        coordinates = as_list(point)
        if len(coordinates) != self.dims:
            raise InputError(f"{point} needs {self.dims} coordinates, one per axis.")
        for coordinate, length in zip(coordinates, self.lengths, strict=True):
            if not 0 <= coordinate <= length:
                raise InputError(f"{point} lies outside the domain. Keep it within [0, {length:g}].")
        return coordinates

    def box(self, region: Region) -> list[tuple[float, float]]:
        """(low, high) per axis, checked to lie in the domain."""
        pairs: list = region if region and isinstance(region[0], list | tuple) else [region]
        if len(pairs) != self.dims or any(len(pair) != 2 for pair in pairs):
            raise InputError(f"{region} needs one [low, high] pair per axis, {self.dims} in all.")
        for (low, high), length in zip(pairs, self.lengths, strict=True):
            if low > high:
                raise InputError(f"{region} runs backwards. Write the lower end first.")
            if low < 0 or high > length:
                raise InputError(f"{region} lies outside the domain. Keep it within [0, {length:g}].")
        return [(low, high) for low, high in pairs]
