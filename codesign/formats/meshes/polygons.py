"""Cuts polygons into triangles."""

import numpy as np

from codesign.errors import require
from codesign.formats.meshes.contents import Block

MAX_CORNERS = 500
BATCH = 1 << 20
"""The most pairs of corners that are compared at a time."""
STRAIGHT = 1e-9
"""A corner is straight if its ear's area is below this share of the polygon's."""


def polygon_block(corners: np.ndarray, points: np.ndarray) -> Block:
    """Return (polygons, corners) as a block. Each gives the same number of cells, which follow one another."""
    count = corners.shape[1]
    if count <= 4:
        return Block(("vertex", "line", "triangle", "quad")[count - 1], corners)
    require(count <= MAX_CORNERS, "", f"has a polygon with {count:,} corners. Mesh it with triangles.")
    batches = np.array_split(corners, min(len(corners), 1 + len(corners) * count**2 // BATCH))
    return Block("triangle", np.concatenate([_ears(batch, points) for batch in batches]).reshape(-1, 3))


def _ears(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cut off each polygon's best-shaped ear until one triangle is left. This suits concave polygons too."""
    rows, triangles = np.arange(len(corners))[:, None], []
    at = _in_own_plane(points[corners])
    while (count := corners.shape[1]) > 3:
        before, after = np.roll(at, 1, axis=1), np.roll(at, -1, axis=1)
        areas = _turn(before, at, after)
        # Only a corner that is not convex can be the one that blocks an ear.
        suspects = np.flatnonzero((areas <= STRAIGHT).any(0))
        is_inside = (suspects - np.arange(count)[:, None] + 1) % count > 2
        for start, end in ((before, at), (at, after), (after, before)):
            is_inside = is_inside & (_turn(start[..., None], end[..., None], at[:, None, suspects]) >= -STRAIGHT)
        quality = areas / (abs(at - before) ** 2 + abs(after - at) ** 2 + abs(before - after) ** 2 + STRAIGHT)
        tips = np.where(is_inside.any(2), -np.inf, quality).argmax(1)[:, None]
        triangles.append(corners[rows, (tips + np.arange(-1, 2)) % count])
        kept = (tips + np.arange(1, count)) % count
        corners, at = corners[rows, kept], at[rows, kept]
    return np.stack([*triangles, corners], axis=1)


def _in_own_plane(corners: np.ndarray) -> np.ndarray:
    """Return (polygons, corners, 3) points as complex numbers, in which each polygon is anticlockwise, of area 1."""
    corners = corners - corners[:, :1]
    normals = np.cross(corners, np.roll(corners, -1, axis=1)).sum(1) / 2
    across = abs(normals).argmax(1)
    rows = np.arange(len(corners))
    areas = normals[rows, across][:, None]
    flat = corners[rows, :, (across + 1) % 3] + 1j * np.sign(areas) * corners[rows, :, (across + 2) % 3]
    return flat / np.sqrt(np.where(areas == 0, 1, abs(areas)))


def _turn(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Return twice the signed area of triangles whose corners are complex numbers."""
    return ((second - first).conj() * (third - first)).imag
