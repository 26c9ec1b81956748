"""The settings of a layout's symmetry."""

from dataclasses import dataclass, field
from typing import Any, Literal

from codesign.errors import require, under
from codesign.space.grid import Point, as_list

Coordinate = Literal["x", "y", "z"]


@dataclass
class Symmetry:
    """Makes actuators or sensors come in sets, whose pieces are images of the first.

    A layout lists them set by set. One piece may be left over, which stands last and keeps to the mirror or the axis.

    Args:
        mirror: The coordinates that are mirrored about the centre. Each doubles the pieces of a set.
        repeat: How many times a piece is repeated about the axis, or round a periodic line.
        axis: The direction of that axis in 3D.
        centre: A point on the mirrors and the axis; null is the centroid of the domain.

    Example:
        >>> from codesign import Actuators, Symmetry
        >>> Actuators(count=5, symmetry=Symmetry(repeat=4), zones="symmetric").wiring
        [0, 0, 0, 0, 1]
    """

    mirror: Coordinate | list[Coordinate] = field(default_factory=list)
    repeat: int = 1
    axis: Coordinate = "z"
    centre: Point | None = None

    def __post_init__(self) -> None:
        require(self.repeat >= 1, "repeat", f"must be at least 1, not {self.repeat}.")
        is_valid = set(self.mirrors) <= set("xyz") and len(set(self.mirrors)) == len(self.mirrors)
        require(is_valid, "mirror", "must name x, y or z, each at most once.")
        require(self.order > 1, "", "states no symmetry. Give mirror or repeat, or leave it out.")
        message = "takes one coordinate across the axis beside repeat, which then makes the other mirrors. Name one."
        require(self.repeat == 1 or len(set(self.mirrors) - {self.axis}) < 2, "mirror", message)

    @property
    def mirrors(self) -> list[str]:
        return [self.mirror] if isinstance(self.mirror, str) else list(self.mirror)

    @property
    def order(self) -> int:
        """How many pieces a whole set has."""
        return self.repeat * 2 ** len(self.mirrors)


def sets_of(symmetry: Symmetry | None, count: int) -> list[range]:
    """Return the numbers of the pieces in each set. Without a symmetry, each piece is alone."""
    order = symmetry.order if symmetry else 1
    return [range(first, min(first + order, count)) for first in range(0, count, order)]


def checked_symmetry(symmetry: Any, count: int, positions: list[Point] | None, **shared: Any) -> Symmetry | None:
    """Refuse a count or positions that do not suit a symmetry, and `shared` settings that differ within a set."""
    if symmetry is None:
        return None
    with under("symmetry"):
        symmetry = Symmetry(**symmetry) if isinstance(symmetry, dict) else symmetry
    order, sets = symmetry.order, sets_of(symmetry, count)
    below = count - count % order
    message = f"{count} does not suit sets of {order}, with at most one piece at the centre."
    require(count % order < 2, "count", f"{message} Use {below or 1} or {below + order}.")
    message = f"has {len(positions or ())} entries. Give the first of each of the {len(sets)} sets, or all {count}."
    require(not positions or len(positions) in (len(sets), count), "positions", message)
    for key, stated in shared.items():
        values = as_list(stated, count)
        are_alike = all(len(set(values[own.start : own.stop])) < 2 for own in sets)
        require(are_alike, key, f"differs within a symmetric set. Give each {order} in a row the same.")
    return symmetry
