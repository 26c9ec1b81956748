"""Steps diffusion on a grid or a mesh when the diffusivity D depends on the state or on time.

The step is linearly implicit: the term enters explicitly, and the step's change is then multiplied by
(I - dt ∇·D∇)⁻¹, with D frozen at the start of the step. That is stable at any dt, and leaves steady states exact.
A grid applies that factor along each axis in turn, which is the alternating direction method of Douglas and Gunn
(1964), "A general formulation of alternating direction methods", Numer. Math. 6.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.errors import require
from codesign.space.grid_domain import GridDomain
from codesign.space.mesh.domain import MeshDomain
from codesign.space.solvers import Solver
from codesign.space.sparse_map import SparseMap
from codesign.space.stencils import diagonal, on_axis

TOLERANCE, MAX_ROUNDS = 1e-4, 200
"""The relative residual at which conjugate gradients stop, and their most iterations."""

Diffusivity = Callable[[Tensor, float, dict[str, Tensor]], Tensor | None]
"""A function (state, t, coordinates) -> D, where None means zero."""


@dataclass(frozen=True)
class Rows:
    """One axis's operator: du[i]/dt = below (u[i-1] - u[i]) + above (u[i+1] - u[i]) - loss u[i] + source."""

    below: Tensor
    above: Tensor
    loss: Tensor
    source: Tensor


class VaryingDiffusion:
    """The term ∇·(D ∇u) on a grid, by finite volumes.

    Face i lies between nodes i and i + 1, and the face past a non-periodic end is closed. `domains` has one entry per
    real part of the state. `upwinding` is the diffusivity that the linear part has already added, which counts towards
    D.
    """

    def __init__(
        self, diffusivity: Diffusivity, domains: list[GridDomain], upwinding: list[dict[int, np.ndarray]]
    ) -> None:
        self.diffusivity, self.domain = diffusivity, domains[0]
        domain = self.domain
        require(domain.grid.order == 2, "", "a diffusivity that varies with u or t needs grid.order 2.")
        self.per_volume, self.conductances, self.areas = [], [], []
        self.samples = []
        self.tables: dict[str, Tensor] = {}
        """Each axis's Robin coefficients and upwinding, which parameters may change."""
        self.from_boundary = sparse.eye_array(len(domains) * domain.scheme.sides * domain.size, format="csr")
        """The matrix that `boundary_values` applies."""
        for index, axis in enumerate(domain.axes):
            robin = np.array([own.robin(2 * index) + own.robin(2 * index + 1) for own in domains])
            present = np.zeros((len(domains), *domain.shape))
            for part, added in enumerate(upwinding):
                if index in added:
                    present[part] = np.take(added[index], np.arange(axis.points), index, mode="clip")
            per_volume = [(own.weights > 0) / on_axis(axis.volumes, index, domain.dims) for own in domains]
            self.per_volume.append(domain.tensor(np.stack(per_volume)))
            self.tables[f"robin {index}"] = domain.tensor(robin.reshape(-1, *domain.shape))
            conductances = np.pad(axis.faces.conductance, (0, axis.points - axis.cells))
            self.conductances.append(domain.tensor(on_axis(conductances, index, domain.dims)))
            self.areas.append(domain.tensor(on_axis(axis.area(axis.nodes), index, domain.dims)))
            self.tables[f"present {index}"] = domain.tensor(present)
            name = "xyz"[index]
            shifted = [domain.coordinates[name] + share * axis.dx for share in (0.25, 0.75)]
            self.samples.append([domain.coordinates | {name: values} for values in shifted])

    def boundary_values(self, slopes: list[np.ndarray]) -> Tensor:
        """Stack each part's (sides, *grid) Neumann and Robin values into the `slopes` that `rows` takes."""
        return self.domain.tensor(np.stack(slopes))

    def rows(self, state: Tensor, t: float, slopes: Tensor, per_capacity: Tensor | None) -> list[Rows]:
        """Return each axis's operator at a physical state and a time, for (parts, sides, *grid) boundary values."""
        at_nodes, rows = clamped(self.diffusivity, state, t, self.domain.coordinates), []
        for index, per_volume in enumerate(self.per_volume):
            per_volume = per_volume if per_capacity is None else per_volume * per_capacity
            dim, present = index - self.domain.dims, self.tables[f"present {index}"]
            between = (state + state.roll(-1, dim)) / 2
            near, far = (clamped(self.diffusivity, between, t, coordinates) for coordinates in self.samples[index])
            in_series = 2 * near * far / (near + far).clamp(min=torch.finfo(state.dtype).tiny)
            # Subtract the diffusivity that upwinding has already added.
            faces = (
                torch.where(self.conductances[index] > 0, (in_series - present).clamp(min=0), 0)
                * self.conductances[index]
            )
            through_end = (at_nodes - present).clamp(min=0) * (self.areas[index] * per_volume)
            below, above = faces.roll(1, dim) * per_volume, faces * per_volume
            low, high = (slopes.select(-1 - self.domain.dims, 2 * index + end) for end in (0, 1))
            rows.append(Rows(below, above, through_end * self.tables[f"robin {index}"], through_end * (low + high)))
        return rows

    def rate(self, state: Tensor, rows: list[Rows]) -> Tensor:
        """Return the term's contribution to du/dt."""
        total = torch.zeros_like(state)
        for dim, row in enumerate(rows, start=-len(rows)):
            exchange = row.below * (state.roll(1, dim) - state) + row.above * (state.roll(-1, dim) - state)
            total = total + exchange - row.loss * state + row.source
        return total

    def implicit(self, change: Tensor, rows: list[Rows], dt: float) -> Tensor:
        """Multiply a step's change by (I - dt ∂ D ∂)⁻¹ along each axis in turn."""
        for index, (row, axis) in enumerate(zip(rows, self.domain.axes, strict=True)):
            centre = 1 + dt * (row.below + row.above + row.loss)
            # On a periodic axis the coupling wraps around and never vanishes, so extra rounds let it decay.
            rounds = math.ceil(math.log2(axis.points)) + (6 if axis.periodic else 0)
            system = (dt * row.below / centre, dt * row.above / centre, change / centre)
            change = _cyclic_reduction(*system, index - len(rows), rounds)
        return change


def clamped(diffusivity: Diffusivity, state: Tensor, t: float, coordinates: dict[str, Tensor]) -> Tensor:
    """Evaluate a diffusivity, with negative values and None replaced by zero."""
    values = diffusivity(state, t, coordinates)
    return torch.zeros_like(state) if values is None else values.clamp(min=0)


def _cyclic_reduction(below: Tensor, above: Tensor, right: Tensor, dim: int, rounds: int) -> Tensor:
    """Solve x[i] = below x[i-1] + above x[i+1] + right along `dim`, by parallel cyclic reduction.

    Each round doubles the distance between coupled nodes. See Hockney and Jesshope (1981), "Parallel Computers".
    """
    for distance in (2**power for power in range(rounds)):
        centre = 1 - below * above.roll(distance, dim) - above * below.roll(-distance, dim)
        right = (right + below * right.roll(distance, dim) + above * right.roll(-distance, dim)) / centre
        below, above = below * below.roll(distance, dim) / centre, above * above.roll(-distance, dim) / centre
    return right


@dataclass(frozen=True)
class Coefficients:
    """The frozen coefficients of the weak form M du/dt = -∫ ∇v · D ∇u - loss u + source."""

    by_cell: Tensor
    """D times the volume of each cell."""
    loss: Tensor
    source: Tensor
    mass: Tensor
    """M, with the capacity."""


class MeshDiffusion:
    """The term ∇·(D ∇u) on a mesh, with the same methods as VaryingDiffusion has on a grid.

    `domains` has one entry per real part of the state. The mean of `at_start`, the first D, sets the preconditioner.
    """

    def __init__(self, diffusivity: Diffusivity, domains: list[MeshDomain], dt: float, at_start: Tensor) -> None:
        self.diffusivity, self.domain = diffusivity, domains[0]
        domain, mesh = self.domain, self.domain.mesh
        rows = np.arange(len(mesh.cells)).repeat(mesh.dims + 1)

        def by_cell(weights: Any) -> sparse.csr_array:
            return sparse.csr_array((np.broadcast_to(weights, mesh.cells.shape).ravel(), (rows, mesh.cells.ravel())))

        slopes = sparse.vstack([by_cell(mesh.hat_slopes[..., axis]) for axis in range(mesh.dims)])
        maps = (by_cell(1 / (mesh.dims + 1)), slopes, slopes.T)
        self.to_centres, self.to_slopes, self.from_slopes = (SparseMap(m, domain.device, domain.dtype) for m in maps)
        self.cell_volumes, self.mass = domain.tensor(mesh.cell_volumes), domain.tensor(mesh.volumes)
        self.at_centres = {name: values[: len(mesh.cells)] for name, values in domain.site_variables.items()}
        free = np.stack([own.scheme.free for own in domains])
        self.free = domain.tensor(free)
        areas = [own.scheme.conductances(1.0) for own in domains]
        self.from_boundary = sparse.block_diag([sparse.hstack(list(map(diagonal, own))) for own in areas], "csr")
        robin = [own.scheme.losses(sides) for own, sides in zip(domains, areas, strict=True)]
        self.tables = {"robin": domain.tensor(np.stack(robin))}
        even = sparse.block_diag([domain.scheme.smoothing(math.sqrt(dt * own.mean().item())) for own in at_start[0]])
        self.guide = Solver(sparse.csr_array(even), free.ravel(), domain)

    def boundary_values(self, slopes: list[np.ndarray]) -> Tensor:
        """Integrate each part's (sides, nodes) Neumann and Robin values into the `slopes` that `rows` takes."""
        return self.domain.tensor(self.from_boundary @ np.concatenate(slopes).ravel()).view(len(slopes), -1)

    def rows(self, state: Tensor, t: float, slopes: Tensor, per_capacity: Tensor | None) -> Coefficients:
        """Evaluate the coefficients at a physical (batch, parts, nodes) state and a time."""
        at_nodes = clamped(self.diffusivity, state, t, self.domain.variables)
        at_cells = clamped(self.diffusivity, self.to_centres(state), t, self.at_centres)
        mass = self.mass if per_capacity is None else self.mass / per_capacity
        return Coefficients(at_cells * self.cell_volumes, at_nodes * self.tables["robin"], at_nodes * slopes, mass)

    def rate(self, state: Tensor, rows: Coefficients) -> Tensor:
        """Return the term's contribution to du/dt."""
        return (rows.source - self._outflow(state, rows)) * self.free / rows.mass

    def implicit(self, change: Tensor, rows: Coefficients, dt: float) -> Tensor:
        """Multiply a step's change by (I - dt ∇·D∇)⁻¹, by preconditioned conjugate gradients.

        The preconditioner is the exact inverse for a uniform D. See Hestenes and Stiefel (1952), "Methods of conjugate
        gradients for solving linear systems".
        """

        def inner(first: Tensor, second: Tensor) -> Tensor:
            return (first * second).sum(-1, keepdim=True)

        def ratio(top: Tensor, bottom: Tensor) -> Tensor:
            return top / torch.where(bottom > 0, bottom, 1)

        change = change.to(self.mass)
        solution, residual = change * (1 - self.free), change * rows.mass * self.free
        direction = self._guided(residual)
        error = first_error = inner(residual, direction)
        for _ in range(MAX_ROUNDS):
            if not (error > TOLERANCE**2 * first_error).any():
                break
            image = (rows.mass * direction + dt * self._outflow(direction, rows)) * self.free
            length = ratio(error, inner(direction, image))
            solution, residual = solution + length * direction, residual - length * image
            guided, previous = self._guided(residual), error
            error = inner(residual, guided)
            direction = guided + ratio(error, previous) * direction
        return solution

    def _guided(self, residual: Tensor) -> Tensor:
        """Apply the preconditioner."""
        return self.guide(residual.flatten(1)).view_as(residual)

    def _outflow(self, values: Tensor, rows: Coefficients) -> Tensor:
        """Apply the stiffness matrix and the Robin losses, without assembling them."""
        slopes = self.to_slopes(values).unflatten(-1, (self.domain.dims, -1))
        return self.from_slopes((slopes * rows.by_cell[..., None, :]).flatten(-2)) + rows.loss * values
