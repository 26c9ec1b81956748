"""Export an arm in space: its body and its routes for CAD, and both in motion for ParaView."""

import csv
import io
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from codesign.exports.vtk import collection, vtu
from codesign.reports.figures.arm_geometry import ArmGeometry, Pose
from codesign.reports.figures.scene import Scene
from codesign.rollouts.loop import ClosedLoop

FRAMES, SIDES = 41, 48


def arm_files(loop: ClosedLoop, seed: int) -> dict[str, bytes]:
    geometry, scene = ArmGeometry(loop), Scene(loop, seed, rollouts=2)
    files = {
        "arm/body.stl": _stl(*_skin(geometry, geometry.rest)),
        "arm/sections.csv": _sections(geometry),
        "arm/routes.csv": _routes(geometry),
        "arm/at_rest.vtu": _pose(geometry, geometry.rest),
    }
    if surfaces := geometry.obstacles(geometry.rest.positions.mean(0), geometry.length):
        files["arm/obstacles.vtu"] = _obstacles(surfaces)
    steps = np.unique(np.linspace(0, len(scene.times) - 1, FRAMES).round().astype(int))
    files |= {f"rollout/{step}.vtu": _pose(geometry, geometry.pose(scene.several.states[step, 0])) for step in steps}
    return files | {"rollout.pvd": collection({f"rollout/{step}.vtu": float(scene.times[step]) for step in steps})}


def _triangles(numbers: np.ndarray) -> np.ndarray:
    """Cut a grid of point numbers into triangles, without those that have shrunk to a line."""
    corners = [own.ravel() for own in (numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:])]
    triangles = np.concatenate([np.stack([corners[0], *corners[first : first + 2]], axis=1) for first in (1, 2)])
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).all(1)]


def _skin(geometry: ArmGeometry, pose: Pose) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the triangles of a closed surface that faces outward."""
    surface = geometry.surface(pose, SIDES)
    numbers = np.arange(surface.size // 3).reshape(surface.shape[:2])
    numbers[-1] = numbers[0]
    numbers[:, [0, -1]] = numbers[0, [0, -1]]
    used, renumbered = np.unique(numbers, return_inverse=True)
    return surface.reshape(-1, 3)[used], _triangles(renumbered.reshape(numbers.shape))


def _stl(points: np.ndarray, triangles: np.ndarray) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "body.stl")
        meshio.stl.write(str(path), meshio.Mesh(points, [("triangle", triangles)]), binary=True)
        return path.read_bytes()


def _pose(geometry: ArmGeometry, pose: Pose) -> bytes:
    """Build the skin as triangles, each muscle as lines, and each sensor as a point. Their numbers are point data."""
    skin, triangles = _skin(geometry, pose)
    lines = [geometry.line(pose, own) for own in (*geometry.muscles, *geometry.sensors)]
    counts = [len(skin), *map(len, lines)]
    numbers = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])[1:]
    segments = [np.stack([own[:-1], own[1:]], axis=1) for own in numbers]
    cells = [
        ("triangle", triangles),
        ("line", np.concatenate(segments)),
        ("vertex", np.array([own[-1:] for own in numbers])),
    ]
    muscles, sensors = (list(range(1, len(own) + 1)) for own in (geometry.muscles, geometry.sensors))
    arrays = {
        "actuator": np.repeat([0, *muscles, *[0] * len(sensors)], counts),
        "sensor": np.repeat([0, *[0] * len(muscles), *sensors], counts),
    }
    return vtu(np.concatenate([skin, *lines]), [own for own in cells if len(own[1])], arrays)


def _obstacles(surfaces: list[np.ndarray]) -> bytes:
    counts = [own.size // 3 for own in surfaces]
    numbers = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    triangles = [_triangles(own.reshape(surface.shape[:2])) for own, surface in zip(numbers, surfaces, strict=True)]
    points = np.concatenate([own.reshape(-1, 3) for own in surfaces])
    return vtu(
        points, [("triangle", np.concatenate(triangles))], {"obstacle": np.repeat(range(1, len(counts) + 1), counts)}
    )


def _sections(geometry: ArmGeometry) -> bytes:
    positions, frames = geometry.rest
    columns = ["distance", "radius", *"xyz", *(f"{axis}_{own}" for axis in ("normal", "tangent") for own in "xyz")]
    return _csv(
        columns, np.column_stack([geometry.distances, geometry.radii, positions, frames[..., 0], frames[..., 2]])
    )


def _routes(geometry: ArmGeometry) -> bytes:
    rows = []
    for piece in (*geometry.muscles, *geometry.sensors):
        across, beside, _ = geometry.local_line(piece).T
        polar = np.hypot(across, beside), np.unwrap(np.arctan2(beside, across))
        numbers = np.column_stack([piece.distances, *polar, geometry.line(geometry.rest, piece)])
        rows += [[piece.label, piece.kind, *own] for own in numbers]
    return _csv(["piece", "kind", "distance", "offset", "angle", *"xyz"], rows)


def _csv(columns: list[str], rows: Iterable[Iterable[Any]]) -> bytes:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([columns, *([own if isinstance(own, str) else f"{own + 0.0:.9g}" for own in row] for row in rows)])
    return text.getvalue().encode()
