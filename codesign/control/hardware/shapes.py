"""The shape of each actuator's footprint, on a grid or on a mesh."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.control.actuators import FOOTPRINTS, SPLINE
from codesign.control.hardware.placement import Placement
from codesign.control.hardware.splines import cardinal_splines
from codesign.profiles.expressions import evaluate
from codesign.space.axis import Axis
from codesign.space.grid_domain import GridDomain
from codesign.space.mesh.domain import MeshDomain
from codesign.space.solvers import Solver

BLUR = 0.2
"""The length δ over which footprints on a mesh are smoothed, as a share of the narrowest width."""
NUDGE = 1e-3
"""The offset, as a share of a cell, at which the slopes on either side of a node are taken."""


def bell(squared_distances: Tensor) -> Tensor:
    """Evaluate a Gaussian at squared distances in units of its width."""
    return torch.threshold(torch.exp(-0.5 * squared_distances), 1e-20, 0.0)  # subnormal tails are slow


def outer_product(profiles: list[Tensor], times: Callable[[Tensor, Tensor], Tensor] = torch.mul) -> Tensor:
    """Multiply one (..., points) profile per axis into a flat (..., nodes) field."""
    return reduce(lambda product, profile: times(product[..., None], profile[..., None, :]).flatten(-2), profiles)


def _box(distances: Tensor, widths: Tensor, cell: Tensor | float) -> Tensor:
    """The share of each cell that is covered, which has a gradient at the edges."""
    return ((widths - distances) / cell + 0.5).clamp(0, 1)


def _stated(expression: str, squared_distances: Tensor) -> Tensor:
    """Evaluate an expression in r at squared distances in units of the width."""
    values = evaluate(expression, {"r": (squared_distances + 1e-30).sqrt()})
    return torch.where(values.abs() > 1e-20, values, 0) + 0 * squared_distances  # so that even a step has a gradient


def _box_within(axis: Axis, nodes: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
    """The same for cells that stop at the ends of an axis, so that pieces which tile a side sum to 1 all along it."""
    low, high = ((nodes + side * axis.dx / 2).clamp(axis.origin, axis.origin + axis.length) for side in (-1, 1))
    return (torch.minimum(centres + widths, high) - torch.maximum(centres - widths, low)).clamp(min=0) / (high - low)


class GridShapes:
    """Footprints on a grid. The named ones are products of one profile per axis."""

    def __init__(self, domain: GridDomain, placement: Placement) -> None:
        self.axes, self.footprint = domain.axes, placement.actuators.footprint
        self.nodes = [domain.tensor(axis.nodes) for axis in domain.axes]
        self.gains = domain.tensor(np.array([coupling.gains for coupling in placement.couplings]))
        self.stops_at_ends = (placement.sets_values and domain.dims > 1) or placement.actuated.are_mounted
        self.places: Tensor | None = None
        """The (actuators, dims, nodes) points at which each acts, if for any those are not the nodes."""
        places = [placement.domain.onto(side, domain.points) for side in placement.sides[: len(self.gains)]]
        if any(own is not domain.points for own in places):
            self.places = domain.tensor(np.array(places)).mT

    def __call__(self, positions: Tensor, widths: Tensor, on_host: np.ndarray | None = None) -> Tensor:
        if self.places is not None:
            offsets = (self.places - positions[..., None]).unbind(-2)
            squares = sum((axis.separation(own) / widths) ** 2 for axis, own in zip(self.axes, offsets, strict=True))
            return self._round(squares, widths) * self.gains
        lines = list(zip(self.axes, self.nodes, positions[..., None].unbind(-2), strict=True))
        distances = [axis.separation(nodes - own) for axis, nodes, own in lines]
        if self.footprint == "gaussian":
            shapes = outer_product([bell((own / widths) ** 2) for own in distances])
        elif self.footprint == "indicator":
            shapes = outer_product([self._covered(*line, widths) for line in lines])
        else:
            shapes = _stated(self.footprint, outer_product([(own / widths) ** 2 for own in distances], torch.add))
        return shapes * self.gains

    def _covered(self, axis: Axis, nodes: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
        if self.stops_at_ends and not axis.periodic:
            return _box_within(axis, nodes, centres, widths)
        return _box(axis.separation(nodes - centres), widths, axis.dx)

    def _round(self, squares: Any, widths: Tensor) -> Tensor:
        if self.footprint == "indicator":
            return _box((squares + 1e-30).sqrt() * widths, widths, self.axes[0].dx)
        return bell(squares) if self.footprint == "gaussian" else _stated(self.footprint, squares)


class LineShapes(GridShapes):
    """Adds the footprints on a line that are not shapes about a centre: splines, tendons and chambers.

    A tendon or a chamber gives each node the share of the segment before it that it covers.
    """

    def __init__(self, domain: GridDomain, placement: Placement) -> None:
        super().__init__(domain, placement)
        self.kinds, teams = placement.actuators.kinds, placement.actuated.channels
        self.teams = [[number for number, own in enumerate(teams) if own == team] for team in teams]

    def __call__(self, positions: Tensor, widths: Tensor, on_host: np.ndarray | None = None) -> Tensor:
        usual = None if self.footprint == SPLINE else super().__call__(positions, widths)
        places, shapes = positions.unbind(-2), []
        for number, (kind, place) in enumerate(zip(self.kinds, places, strict=True)):
            if kind == "tendon":
                shapes.append(self._up_to(place))
            elif kind == "chamber":
                shapes.append(self._up_to(place + widths[number]) - self._up_to(place - widths[number]))
            elif usual is None:
                shapes.append(self._spline(places, number) * self.gains[number])
            else:
                shapes.append(usual[..., number, :])
        return torch.stack(shapes, dim=-2)

    def _up_to(self, end: Tensor) -> Tensor:
        """On a node, the gradient is the mean of the slopes on either side."""
        shares = (end - self.nodes[0]) / self.axes[0].dx + 1
        both_sides = ((shares + NUDGE).clamp(0, 1) + (shares - NUDGE).clamp(0, 1)) / 2
        return shares.detach().clamp(0, 1) + (both_sides - both_sides.detach())

    def _spline(self, places: Sequence[Tensor], number: int) -> Tensor:
        axis, team = self.axes[0], self.teams[number]
        knots, nodes = torch.cat([places[own] for own in team], dim=-1), self.nodes[0]
        splines = cardinal_splines((knots - axis.origin) / axis.length, (nodes - axis.origin) / axis.length)
        return splines[..., team.index(number), :]


class MeshShapes:
    """Footprints on a mesh, as functions of the distance inside it.

    Correlated noise prices a footprint's curvature, which the boundary and uneven cells would make depend on the
    mesh. So one that acts in the volume is passed through (1 - δ² Δ)⁻¹ for a small δ, and a Gaussian is narrowed to
    make up for that. An expression is smoothed only if the noise is correlated.
    """

    def __init__(self, domain: MeshDomain, placement: Placement) -> None:
        actuators, actuated = placement.actuators, placement.actuated
        self.domain, self.footprint, self.couplings = domain, actuators.footprint, placement.couplings
        self.fields: list[Any] = actuated.domains
        is_smoothed = actuators.footprint in FOOTPRINTS or actuated.has_correlated_noise
        self.blur = BLUR * actuators.narrowest if is_smoothed else 0.0
        self.cell, self.volumes = domain.tensor(domain.mesh.spacings), domain.tensor(domain.volumes)
        self.gains = [domain.tensor(coupling.gains) for coupling in self.couplings]

    def __call__(self, positions: Tensor, widths: Tensor, on_host: np.ndarray | None = None) -> Tensor:
        nearest = self.domain.nearest_nodes(positions, on_host).reshape(-1, len(self.fields))
        shapes, copies = [], []
        for number, (points, nodes, width) in enumerate(zip(positions.unbind(-2), nearest.T, widths, strict=True)):
            points = points.reshape(-1, self.domain.dims)
            numbers: Any = slice(None)
            if len(points) > 1:  # layouts may share points
                _, first, numbers = np.unique(points.numpy(), axis=0, return_index=True, return_inverse=True)
                points, nodes, numbers = points[first], nodes[first], numbers.ravel()
            is_blurred = self.couplings[number].prices is None
            sharp = self._sharp(points, nodes, width, self.blur * is_blurred)
            shapes.append(sharp * (self.volumes if is_blurred else self.gains[number]))
            copies.append(numbers)
        self._blur(shapes)
        shapes = [own[numbers] for own, numbers in zip(shapes, copies, strict=True)]
        return torch.stack(shapes, dim=1).view(*positions.shape[:-1], -1)

    def _blur(self, shapes: list[Tensor]) -> None:
        """Smooth the shapes of the actuators in the volume, with one solve for all on the same field."""
        in_volume = [number for number, coupling in enumerate(self.couplings) if coupling.prices is None]
        for field in dict.fromkeys(self.fields[number] for number in in_volume):
            own = [number for number in in_volume if self.fields[number] is field]
            sharp = [shapes[number] for number in own]
            solve = field.remember(("blur", self.blur, self.domain.device), partial(self._solver, field))
            blurred = solve(torch.cat(sharp)).split(list(map(len, sharp)))
            for number, shape in zip(own, blurred, strict=True):
                shapes[number] = shape

    def _solver(self, field: MeshDomain) -> Solver:
        with torch.inference_mode(False):
            return Solver(field.scheme.smoothing(self.blur), field.scheme.free, self.domain)

    def _sharp(self, points: Tensor, nodes: np.ndarray, width: Tensor, blur: float) -> Tensor:
        squares, dims = self.domain.squared_distances(points, nodes), self.domain.dims
        if self.footprint not in FOOTPRINTS:
            return _stated(self.footprint, squares.clamp(min=0) / width**2)
        if self.footprint == "gaussian":
            variance = width**2 - 2 * blur**2
            return bell(squares / variance) * (width**2 / variance) ** (dims / 2)
        shapes = 1.0 * (squares <= dims * (width + self.cell) ** 2)  # as far as a corner
        for axis, line in enumerate(self.domain.coordinates.values()):
            shapes = shapes * _box((line - points[:, axis, None]).abs(), width, self.cell)
        return shapes
