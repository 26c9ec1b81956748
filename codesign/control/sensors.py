"""The settings of the sensors."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from codesign.control.actuators import Mounting
from codesign.control.symmetry import Symmetry, checked_symmetry
from codesign.errors import require, require_non_negative
from codesign.space.grid import Point, Region, as_list

MAX_COUNT, MAX_DELAY = 256, 100
PLACING = ("count", "positions", "learn_positions", "min_spacing", "forbidden", "sides", "search", "symmetry")


@dataclass
class Sensors:
    """The sensors, whose readings are all that the policy sees. Without any it sees the whole state.

        y_k(t) = ∫ g(x - x_k) Z(x, t - delay dt) dx + noise ε,      ε ~ N(0, 1)

    g is a point, or a Gaussian whose weights sum to one. The readings y are (batch, fields, sensors).

    Args:
        positions: One point per sensor.
        noise: The standard deviation of each reading's error; or one per field, by name.
        count: The number of sensors. Without `positions`, they are learned.
        width: The standard deviation of the Gaussian over which a sensor averages, or one per sensor; 0 is a point.
        fields: The fields that every sensor reads; null is all.
        delay: The whole steps after which a reading arrives.
        on_actuators: Whether each actuator carries a sensor, in place of `count` and `positions`.
        learn_positions: Whether positions are learned, or one flag per sensor; null does unless they are given.
        min_spacing: The least distance between two sensors. Learned ones never share a node.
        forbidden: Regions, edges included, in which no sensor's centre may lie.
        sides: Per sensor, null or the side (left, right, bottom, ...) to which it keeps.
        search: Whether to start from the best of all layouts, on a fitted model; null does unless they are given.
        kind: "value" reads the fields. "strain" reads the curvature of a beam, a plate or an arm, or how a solid's
            surface stretches, as one reading per sensor. "acceleration" reads the absolute acceleration along each
            displacement in `fields`, as its mean over the last step. On a CosseratArm, "strain" reads the stretch of a
            fibre along the arm, and "length" gives each tendon a sensor of how far it has been pulled out.
        symmetry: How the layout is mirrored or repeated. `count` then counts every piece.
        angle: Where round a CosseratArm a strain gauge lies, as for actuators. With null, `fit` chooses.
        offset: Its distance from the axis; null is the radius.

    Example:
        >>> from codesign import Sensors
        >>> Sensors(count=2, noise=0.01).movable
        [True, True]
    """

    positions: list[Point] = dataclasses.field(default_factory=list)
    noise: float | dict[str, float] = 0.0
    count: int | None = None
    width: float | list[float] = 0.0
    fields: list[str] | None = None
    delay: int = 0
    on_actuators: bool = False
    learn_positions: bool | list[bool] | None = None
    min_spacing: float = 0.0
    forbidden: list[Region] = dataclasses.field(default_factory=list)
    sides: list[str | None] | None = None
    search: bool | None = None
    kind: Literal["value", "strain", "acceleration", "length"] = "value"
    symmetry: Symmetry | None = None
    angle: Mounting = None
    offset: Mounting = None

    def __post_init__(self) -> None:
        if self.count is not None:
            require(0 <= self.count <= MAX_COUNT, "count", f"must be 0 to {MAX_COUNT}, not {self.count}.")
        require(0 <= self.delay <= MAX_DELAY, "delay", f"must be 0 to {MAX_DELAY} steps, not {self.delay}.")
        require(self.fields != [], "fields", "is empty. Name a field, or leave it out.")
        reads_fields = self.kind not in ("strain", "length")
        require(reads_fields or not self.fields, "fields", f"has no effect on sensors of {self.kind}. Drop it.")
        for key in ("angle", "offset"):
            require(self.kind == "strain" or getattr(self, key) is None, key, "belongs to the kind strain. Drop it.")
        if self.kind == "length":
            self.on_actuators = True
            require(not self.width, "width", "has no effect on sensors of length. Drop it.")
        require_non_negative(min_spacing=self.min_spacing)
        for width in as_list(self.width):
            require_non_negative(width=width)
        self._check_noise()
        if self.on_actuators:
            for key in PLACING:
                require(not getattr(self, key), key, "has no effect on sensors that ride on_actuators. Drop it.")
            return
        for key in ("noise", "width", "fields", "delay", "learn_positions", "forbidden", "symmetry"):
            require(self.exist or not getattr(self, key), key, "needs sensors. Set sensors.count or positions too.")
        shared = {"width": self.width, "learn_positions": self.learn_positions}
        self.symmetry = checked_symmetry(self.symmetry, self.placed, self.positions, **shared)
        for key in ("positions", "width", "learn_positions", "sides"):
            if isinstance(listed := getattr(self, key), list) and (
                key != "positions" or (listed and not self.symmetry)
            ):
                message = f"has {len(listed)} entries but count is {self.placed}. Give one per sensor."
                require(len(listed) == self.placed, key, message)
        message = "is false, so the sensors would stay at random points. Give their positions."
        require(self.positions or all(self.movable), "learn_positions", message)

    def _check_noise(self) -> None:
        if not isinstance(self.noise, dict):
            require_non_negative(noise=self.noise)
            return
        for name, size in self.noise.items():
            require(isinstance(size, int | float), f"noise.{name}", f"must be a number, not {size!r:.40}.")
            require_non_negative(**{f"noise.{name}": size})

    @property
    def placed(self) -> int:
        """The number of sensors that have positions of their own, and do not ride on actuators."""
        return len(self.positions) if self.count is None else self.count

    def names_read(self, fields: Sequence[str]) -> list[str]:
        """Name what a sensor of this kind reads of those fields."""
        if self.kind in ("strain", "length"):
            return [self.kind]
        return [f"{name}_acceleration" if self.kind == "acceleration" else name for name in fields]

    @property
    def exist(self) -> bool:
        return self.on_actuators or self.placed > 0

    @property
    def movable(self) -> list[bool]:
        return as_list(not self.positions if self.learn_positions is None else self.learn_positions, self.placed)

    @property
    def is_searched(self) -> bool:
        return any(self.movable) and (not self.positions if self.search is None else self.search)
