"""How a policy's readings are laid out, and where in the domain they are taken."""

import itertools
from dataclasses import replace

import numpy as np
import torch

from codesign.control.hardware.connections import SensedFields
from codesign.control.hardware.measurement import DEFAULT_RESOLUTION, MeasurementModel, points_read
from codesign.space.domain import Domain
from codesign.space.grid import Grid
from codesign.space.grid_domain import GridDomain
from codesign.space.mesh.mesh import Mesh


def shape_read(sensors: int, geometry: Grid | Mesh, resolution: int | None) -> tuple[int, ...]:
    """Return the shape of what the policy sees of each part of the state. Only a grid's has several axes."""
    if sensors or isinstance(geometry, Mesh):
        return (points_read(sensors, geometry, resolution),)
    return tuple(min(resolution or DEFAULT_RESOLUTION[geometry.dims], points) for points in geometry.shape)


def places_read(domain: Domain, resolution: int | None) -> np.ndarray:
    """Return the (readings, dims) places at which a policy without sensors sees each part of the state."""
    if isinstance(domain, GridDomain):
        counts = shape_read(0, domain.geometry, resolution)
        lines = [replace(axis, points=count).nodes for axis, count in zip(domain.axes, counts, strict=True)]
        return np.array(list(itertools.product(*lines)))
    pools = MeasurementModel(SensedFields(), resolution, domain).pools(torch.float64)
    return pools[0].numpy().T @ domain.points if pools else domain.points
