"""Steps diffusion on a mesh when the diffusivity D depends on the state or on time.

The step is linearly implicit: the term enters explicitly, and the step's change is then multiplied by
(I - dt ∇·D∇)⁻¹, with D frozen at the start of the step.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.spde.space.mesh.domain import MeshDomain
from codesign.spde.space.solvers import Solver
from codesign.spde.space.sparse_map import SparseMap
from codesign.spde.stepping.varying_diffusion import Diffusivity, clamped

TOLERANCE, MAX_ROUNDS = 1e-4, 200
"""The relative residual at which conjugate gradients stop, and their most iterations."""


@dataclass(frozen=True)
class Coefficients:
    """The frozen coefficients of the weak form M du/dt = -∫ ∇v · D ∇u - loss u + source."""

    by_cell: Tensor
    """D times the volume of each cell."""
    loss: Tensor
    source: Tensor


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
        self.areas = [np.array(own.scheme.conductances(1.0)) for own in domains]
        self.robin = domain.tensor(np.stack([own.scheme.losses(own.scheme.conductances(1.0)) for own in domains]))
        even = sparse.block_diag([domain.scheme.smoothing(math.sqrt(dt * own.mean().item())) for own in at_start[0]])
        self.guide = Solver(sparse.csr_array(even), free.ravel(), domain)

    def boundary_values(self, slopes: list[np.ndarray]) -> Tensor:
        """Integrate each part's (sides, nodes) Neumann and Robin values into the `slopes` that `rows` takes."""
        inflows = [(own * areas).sum(0) for own, areas in zip(slopes, self.areas, strict=True)]
        return self.domain.tensor(np.stack(inflows))

    def rows(self, state: Tensor, t: float, slopes: Tensor) -> Coefficients:
        """Evaluate the coefficients at a physical (batch, parts, nodes) state and a time."""
        at_nodes = clamped(self.diffusivity, state, t, self.domain.variables)
        at_cells = clamped(self.diffusivity, self.to_centres(state), t, self.at_centres)
        return Coefficients(at_cells * self.cell_volumes, at_nodes * self.robin, at_nodes * slopes)

    def rate(self, state: Tensor, rows: Coefficients) -> Tensor:
        """Return the term's contribution to du/dt."""
        return (rows.source - self._outflow(state, rows)) * self.free / self.mass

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
        solution, residual = change * (1 - self.free), change * self.mass * self.free
        direction = self._guided(residual)
        error = first_error = inner(residual, direction)
        for _ in range(MAX_ROUNDS):
            if not (error > TOLERANCE**2 * first_error).any():
                break
            image = (self.mass * direction + dt * self._outflow(direction, rows)) * self.free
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
