"""The fields m_j that the actuators drive, and the basis in which the policy acts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.control.hardware.placement import Placement
from codesign.control.hardware.shapes import GridShapes, LineShapes, MeshShapes
from codesign.errors import require
from codesign.space.domain import Domain
from codesign.space.mesh.domain import MeshDomain
from codesign.space.sparse_map import linear_map
from codesign.spde.noise import Noise

RIDGE = 1e-6
"""The ridge on the footprints' Gram matrix, as a share of its mean diagonal."""


@dataclass(frozen=True)
class Basis:
    """The policy's output v gives the field Φ = v @ fields and the commands u = v @ to_commands."""

    fields: Tensor
    duals: Tensor
    """<Φ, Q⁻¹ a> = v @ duals @ a."""
    gram: Tensor
    """The control effort per unit of time is v @ gram @ v."""
    to_commands: Tensor
    from_commands: Tensor

    def expressed_like(self, other: "Basis") -> "Basis":
        """Return this plain basis, in which v = u, for the drives of another."""
        to_commands = other.to_commands
        gram = to_commands @ self.gram @ to_commands.T
        return Basis(to_commands @ self.fields, to_commands @ self.duals, gram, to_commands, other.from_commands)

    def pairings(self, drives: Tensor, noise: Tensor) -> list[Tensor]:
        """Return the noise's projections, <Φ, Q⁻¹ noise> and <Φ, Q⁻¹ Φ>, for one step or for all at once."""
        # Only the projections matter of the noise, and they carry the positions' gradient.
        if drives.dim() == 2:
            projections = noise @ self.duals.T
            return [projections, (drives * projections).sum(1), (drives @ self.gram * drives).sum(1)]
        # With the rollouts last, the sums over a few actuators vectorise.
        drives, steps = drives.mT.contiguous(), len(drives)
        projections = torch.bmm(self.duals.expand(steps, -1, -1), noise.mT)
        images = torch.bmm(self.gram.expand(steps, -1, -1), drives)
        return [projections.mT, (drives * projections).sum(1), (drives * images).sum(1)]


class Footprints:
    """Maps float64 positions and widths to (commands, channels * nodes) footprints, differentiably.

    Positions may have further leading dimensions, for many layouts at once. That of a patch is its moment, and
    `forcing` turns any into what the system takes. The footprints of a zone stay apart, since each has the price of its
    own place; `forcing`, `gram` and `basis` sum them.
    """

    def __init__(self, placement: Placement, device: torch.device) -> None:
        actuators = placement.actuators
        key = "width_bounds" if actuators.width_bounds else "width"
        narrowest, needed = actuators.narrowest, placement.domain.narrowest
        message = f"{narrowest:g} is too narrow for the grid. Use at least {needed:.3g}, or add points."
        require(narrowest >= needed, key, message)

        actuated, domain = placement.actuated, placement.domain.to(device, torch.float64)
        on_a_grid = GridShapes if actuators.has_footprints else LineShapes
        kind: Any = MeshShapes if isinstance(domain, MeshDomain) else on_a_grid
        self.shapes = kind(domain, placement)
        self.volumes: Tensor | None = None
        """The (actuators, nodes) weights of each footprint's integral, if a command is that."""
        if actuators.command == "total":
            self.volumes = domain.tensor(np.array([own.weights.ravel() for own in actuated.domains]))
        self.routes = domain.tensor(np.eye(actuated.channel_count)[np.array(actuated.channels)])
        """A one-hot (actuators, commands of each, channels) map from commands to noise channels."""
        self.from_forces, self.from_moments = (
            None if matrix is None else linear_map(matrix, device)
            for matrix in (actuated.from_forces, actuated.from_moments)
        )
        self.wiring = None if actuated.wiring is None else domain.tensor(actuated.wiring)
        self.effort, self.is_free = actuated.effort, actuated.effort == 0
        self.is_bonded = domain.tensor([[coupling.is_bonded] for coupling in placement.couplings]) > 0
        self.surface_prices: Tensor | None = None
        self.share_a_place: Tensor | float = 1.0
        if any(coupling.prices is not None for coupling in placement.couplings):
            self._lay_out_surfaces(placement, domain)

    def _lay_out_surfaces(self, placement: Placement, domain: Domain) -> None:
        """Note each command's prices on its side, and which commands share the volume or one side."""
        owners = [number for number, channels in enumerate(placement.actuated.channels) for _ in channels]
        prices = [placement.couplings[owner].prices for owner in owners]
        surfaces = [("bonded",) if placement.couplings[own].is_bonded else placement.sides[own] for own in owners]
        places = [None if own is None else surface for own, surface in zip(prices, surfaces, strict=True)]
        rows = np.array([np.zeros(domain.size) if own is None else own for own in prices])
        self.surface_prices = domain.tensor(np.tile(rows, placement.actuated.channel_count))
        self.is_in_volume = domain.tensor([[place is None] for place in places])
        self.share_a_place = domain.tensor([[place == other for other in places] for place in places])

    def __call__(self, positions: Tensor, widths: Tensor, on_host: np.ndarray | None = None) -> Tensor:
        """Return the footprints. `on_host` holds the same positions, so a mesh need not read them off the device."""
        shapes = self.shapes(positions, widths[:, None], on_host)
        if self.volumes is not None:
            shapes = shapes / (shapes * self.volumes).sum(-1, keepdim=True).clamp(min=1e-100)
        if self.routes.shape[-1] == 1:
            return shapes
        return (self.routes[..., None] * shapes[..., None, None, :]).flatten(-2).flatten(-3, -2)

    def wired(self, rows: Tensor) -> Tensor:
        """Sum the (..., actuators' commands, any) rows of each zone."""
        return rows if self.wiring is None else self.wiring @ rows

    def wired_gram(self, gram: Tensor) -> Tensor:
        """Turn the products of all footprints into those of the zones. Those in different places do not count."""
        return self.wired(self.wired(gram * self.share_a_place).mT).mT

    def forcing(self, fields: Tensor) -> Tensor:
        """Return the forcing that each command makes, from (..., actuators' commands, channels * nodes) footprints."""
        return self.wired(self.forcing_of_each(fields))

    def forcing_of_each(self, fields: Tensor) -> Tensor:
        forcing = self.from_forces(fields) if self.from_forces else fields
        if self.from_moments is None:
            return forcing
        moments = fields.unflatten(-1, (self.routes.shape[-1], -1)).sum(-2)
        return torch.where(self.is_bonded, self.from_moments(moments), forcing)

    def gram(self, fields: Tensor, noise: Noise) -> Tensor:
        """Return the matrices M for which commands u cost P = dt uᵀ M u, from (..., commands, size) footprints.

        If control `is_free`, they are those of an effort of 1, since a basis still needs a measure of size.
        """
        return self.wired_gram(self.priced(fields, noise) @ fields.mT)

    def priced(self, fields: Tensor, noise: Noise) -> Tensor:
        """Return the rows whose product with a footprint in the same place is an entry of M."""
        if self.effort is None:
            priced = noise.price(fields.flatten(0, -2)).view_as(fields)
        else:
            priced = fields * torch.cat([channel.weights for channel in noise.channels])
        if self.surface_prices is not None:
            priced = priced * self.is_in_volume + fields * self.surface_prices
        return self.effort * priced if self.effort else priced

    def basis(self, fields: Tensor, noise: Noise, orthonormal: bool, price: float = 0.0, ridge: float = RIDGE) -> Basis:
        """Build the policy's basis. With `orthonormal`, the control cost is |v|²/2 in it; otherwise v = u."""
        priced, forcing = self.priced(fields, noise), self.forcing(fields)
        gram = sizes = self.wired_gram(priced @ fields.mT)
        if self.is_free:
            gram = torch.zeros_like(gram)
            sizes = gram if price else sizes
        is_plain = forcing is fields and self.surface_prices is None and self.effort is None
        is_priced_by_noise = is_plain and not any(channel.is_quiet for channel in noise.channels)
        duals = priced if is_priced_by_noise else noise.dual(forcing)
        factor = inverse = torch.eye(len(gram), dtype=torch.float64, device=fields.device)
        if orthonormal:
            factor = torch.linalg.cholesky_ex(sizes + (price + ridge * sizes.detach().diagonal().mean()) * factor).L
            inverse = torch.linalg.solve_triangular(factor, inverse, upper=False)
            forcing, duals, gram = inverse @ forcing, inverse @ duals, inverse @ gram @ inverse.T
        return Basis(*(part.to(noise.domain.dtype) for part in (forcing, duals, gram, inverse, factor)))
