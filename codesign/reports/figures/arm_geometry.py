"""The surfaces and the lines of an arm in space, for pictures and for exports. Points are (..., 3) arrays."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch

from codesign.control.actuators import SPLINE
from codesign.control.hardware.mounting import driven_fields, gauge_fields
from codesign.rollouts.loop import ClosedLoop
from codesign.space.domain import Domain
from codesign.spde.equations.cosserat_arm import CosseratArm
from codesign.spde.rod.body import Body
from codesign.spde.rod.contact import Obstacle
from codesign.spde.rod.mounts import route
from codesign.spde.rod.shape import Shape
from codesign.spde.rod.stated import Stated

SIDES, FEWEST_SEGMENTS, CAP_RINGS = 20, 48, 8


class Pose(NamedTuple):
    positions: np.ndarray
    frames: np.ndarray
    """The (sections, 3, 3) matrices whose columns are the normal, the binormal and the tangent."""

    def placed(self, local: np.ndarray) -> np.ndarray:
        """Put (..., sections, 3) points, which are given in their sections' own frames, into space."""
        return self.positions + np.einsum("sij,...sj->...si", self.frames, local)


class Piece(NamedTuple):
    """An actuator or a sensor, as the stretch of the arm along which it lies."""

    label: str
    kind: str
    distances: np.ndarray
    local: np.ndarray
    """The (sections, 3) points at which it would pass through all sections, in their own frames."""


class ArmGeometry:
    """A design's arm with the values that it has learned, on more sections than it is simulated with."""

    def __init__(self, loop: ClosedLoop) -> None:
        problem, design = loop.task.problem, loop.design
        self.arm = cast(CosseratArm, problem.family.at(design.learned.numbers()))
        segments = loop.task.domain.size - 1
        self.parts = -(-FEWEST_SEGMENTS // segments)
        fine = Domain(replace(problem.grid, points=self.parts * segments + 1), "neumann")  # type: ignore[abstract]
        self.body = Body(self.arm, Stated(fine))
        self.distances, self.length = self.body.stated.nodes, self.body.stated.length
        self.radii = self.body.radius_at(self.distances).numpy().ravel()
        self.mass = self.body.stated.over_segments(self.body.mass).sum().item()
        self.rest = self._pose(self.body.rest_strains)
        actuators, sensors = design.actuators, design.sensors
        stated = driven_fields(problem, actuators), actuators.kinds, design.actuator_layout, design.widths.tolist()
        self.muscles = [
            self._piece(f"A{number}", kind, field, *self._reach(kind, place, width, actuators.footprint))
            for number, (field, kind, (place,), width) in enumerate(zip(*stated, strict=True), start=1)
        ]
        places = [] if sensors.kind == "length" else design.sensor_layout[:, 0].tolist()
        fields = gauge_fields(sensors, actuators) or [""] * len(places)
        reach = self.length / segments * (sensors.kind == "strain")  # a gauge reads the segments on either side
        self.sensors = [
            self._piece(f"S{number}", "gauge" if field else "marker", field, *self._about(place, reach))
            for number, (field, place) in enumerate(zip(fields, places, strict=True), start=1)
        ]

    def _reach(self, kind: str, place: float, width: float, footprint: str) -> tuple[float, float]:
        if kind == "tendon":
            return self.distances[0], place
        return self._about(place, width * (kind == "chamber" or footprint != SPLINE))

    def _about(self, place: float, reach: float) -> tuple[float, float]:
        return max(place - reach, self.distances[0]), min(place + reach, self.distances[-1])

    def _piece(self, label: str, kind: str, field: str, low: float, high: float) -> Piece:
        """A moment or a couple lies on the side toward which it bends, and a force or a marker on the axis."""
        inside = self.distances[abs(self.distances - (low + high) / 2) < (high - low) / 2 - 1e-9 * self.length]
        local = route(self.arm.mounts.get(field, {"share": 0.0}), self.body, self.distances)[0].T.numpy()
        return Piece(label, kind, np.unique([low, *inside, high]), local)

    def _pose(self, strains: torch.Tensor) -> Pose:
        shape = Shape.of_strains(strains, self.body.base())
        return Pose(shape.positions[0].T.numpy(), shape.section_frames[0].permute(2, 0, 1).numpy())

    def pose(self, state: np.ndarray) -> Pose:
        """Return the pose of one (fields, nodes) state."""
        values = torch.from_numpy(state).double()[None]
        strains = Shape.of_sections(values[:, :3], values[:, 3:7]).strains
        smooth = self._pose(strains.repeat_interleave(self.parts, dim=-1) / self.parts)
        misses = state[:3].T - smooth.positions[:: self.parts]  # an arc is a little shorter than its chords
        return smooth._replace(
            positions=smooth.positions + _along(self.distances, self.distances[:: self.parts], misses)
        )

    def surface(self, pose: Pose, sides: int = SIDES) -> np.ndarray:
        """Return (sides + 1, rings, 3) points of the skin, which close round it and over both ends.

        Obstacles meet a tip that is half a ball, so it is drawn so wherever there are any.
        """
        angles = np.linspace(0, 2 * np.pi, sides + 1)
        ring = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
        base, tip = (np.broadcast_to(pose.positions[end], (sides + 1, 1, 3)) for end in (0, -1))
        if self.arm.obstacles:
            latitudes = np.linspace(0, np.pi / 2, CAP_RINGS + 1)[1:, None]
            cap = np.cos(latitudes) * ring[:, None] + np.sin(latitudes) * [0, 0, 1]
            tip = tip + self.radii[-1] * cap @ pose.frames[-1].T
        return np.concatenate([base, pose.placed(ring[:, None] * self.radii[:, None]), tip], axis=1)

    def line(self, pose: Pose, piece: Piece) -> np.ndarray:
        return _along(piece.distances, self.distances, pose.placed(piece.local))

    def local_line(self, piece: Piece) -> np.ndarray:
        return _along(piece.distances, self.distances, piece.local)

    def obstacles(self, middle: np.ndarray, reach: float | np.ndarray) -> list[np.ndarray]:
        """Return a grid of points on each obstacle. An endless one is shown in the box within `reach` of `middle`."""
        tables = (Obstacle.tables_of(own, self.body) for own in self.arm.obstacles.values())
        reaches = np.broadcast_to(reach, 3)
        return [_obstacle({key: row.numpy().ravel() for key, row in own.items()}, middle, reaches) for own in tables]


def _along(wanted: np.ndarray, known: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(wanted, known, own) for own in points.T], axis=1)


def _obstacle(stated: dict[str, np.ndarray], middle: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    def across_the_box(direction: np.ndarray) -> np.ndarray:
        return 0.999 * (reaches @ abs(direction)) * np.linspace(-1, 1, 9)[:, None] * direction

    axis = stated.get("axis", stated.get("normal", np.array([0.0, 0.0, 1.0])))
    first = np.cross(axis, np.eye(3)[abs(axis).argmin()])
    first /= np.linalg.norm(first)
    second = np.cross(axis, first)
    if "point" in stated:
        centre = middle - (middle - stated["point"]) @ axis * axis
        return centre + across_the_box(first)[:, None] + across_the_box(second)
    centre, (radius,) = stated["centre"], stated["radius"]
    around = np.linspace(0, 2 * np.pi, SIDES + 1)[:, None, None]
    ring = np.cos(around) * first + np.sin(around) * second
    if "axis" in stated and "length" not in stated:
        return centre + radius * ring + (middle - centre) @ axis * axis + across_the_box(axis)
    latitudes = np.concatenate([np.linspace(-np.pi / 2, 0, 6), np.linspace(0, np.pi / 2, 6)])[:, None]
    ends = np.repeat([-0.5, 0.5], 6)[:, None] * stated.get("length", 0.0)
    return centre + radius * np.cos(latitudes) * ring + (radius * np.sin(latitudes) + ends) * axis
