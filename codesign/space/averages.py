"""Averages a profile over a grid's cells, so that a thin layer or a jump counts wherever it lies between the nodes."""

from collections.abc import Callable, Sequence

import numpy as np

from codesign.space.axis import Axis

Sampler = Callable[[Sequence[np.ndarray]], np.ndarray]
"""A function that gives a profile's values on the product of one array of coordinates per axis."""

ALONG = {1: 1024, 2: 32, 3: 16}
"""The samples per cell along the direction of a flux, by the number of axes."""
ACROSS = {1: 1024, 2: 4, 3: 2}
"""The samples per cell and axis in every other case, by the number of axes."""
MAX_SAMPLES_PER_LINE = 1 << 20


def on_faces(sample: Sampler, axes: Sequence[Axis], index: int) -> np.ndarray:
    """Return the effective diffusivity between neighbouring nodes along axis `index`.

    It is the harmonic mean along that axis, as for resistances in series, and the arithmetic mean across it. See
    Patankar (1980), "Numerical Heat Transfer and Fluid Flow", on the interface conductivity.
    """
    points = [_around_nodes(axis, ACROSS[len(axes)]) for axis in axes]
    axis = axes[index]
    points[index] = axis.nodes[: axis.cells, None] + axis.dx * _midpoints(axis, ALONG[len(axes)])
    values = _sampled(sample, points)
    with np.errstate(divide="ignore"):
        in_series = 1 / (1 / values).mean(2 * index + 1, keepdims=True)
    return in_series.mean(tuple(range(1, values.ndim, 2)))


def on_nodes(sample: Sampler, axes: Sequence[Axis], harmonic: bool) -> np.ndarray:
    """Return the arithmetic or harmonic mean of a profile over each node's cell."""
    values = _sampled(sample, [_around_nodes(axis, ACROSS[len(axes)]) for axis in axes])
    within = tuple(range(1, values.ndim, 2))
    with np.errstate(divide="ignore"):
        return 1 / (1 / values).mean(within) if harmonic else values.mean(within)


def _sampled(sample: Sampler, points: list[np.ndarray]) -> np.ndarray:
    """Sample at (cells, samples) coordinates per axis, giving values shaped (cells, samples, cells, samples, ...)."""
    return sample([line.ravel() for line in points]).reshape([size for line in points for size in line.shape])


def _around_nodes(axis: Axis, count: int) -> np.ndarray:
    """Return (points, samples) coordinates that are spread evenly over each node's cell."""
    low, high = axis.nodes - axis.dx / 2, axis.nodes + axis.dx / 2
    if not axis.periodic:
        low[0], high[-1] = axis.nodes[[0, -1]]
    points = low[:, None] + (high - low)[:, None] * _midpoints(axis, count)
    return axis.origin + (points - axis.origin) % axis.length


def _midpoints(axis: Axis, count: int) -> np.ndarray:
    """Return the midpoints of `count` equal parts of [0, 1], or of fewer if the axis has very many nodes."""
    count = min(count, 2 * max(1, MAX_SAMPLES_PER_LINE // axis.points // 2))
    return (np.arange(count) + 0.5) / count
