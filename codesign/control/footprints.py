"""The fields m_j that the actuators drive, and the basis in which the policy acts."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from codesign.control.placement import Placement
from codesign.errors import require
from codesign.spde.noise import Noise

RIDGE = 1e-6
"""Of the Gram matrix's mean diagonal."""


class Footprints:
    """Maps float64 positions and widths to (commands, channels * nodes) footprints, differentiably.

    Positions may have further leading dimensions, for many layouts at once.
    """

    def __init__(self, placement: Placement, device: torch.device) -> None:
        actuators = placement.actuators
        self.domain = placement.domain.to(device, torch.float64)
        self.gaussian = actuators.footprint == "gaussian"
        key = "width_bounds" if actuators.width_bounds else "width"
        narrowest, needed = min(actuators.width_bounds or actuators.widths), placement.cell.max() / 2
        message = f"{narrowest:g} is too narrow for the grid. Use at least {needed:.3g}, or add points."
        require(narrowest >= needed, key, message)

        self.nodes = [self.domain.tensor(axis.nodes) for axis in self.domain.axes]
        self.kept, self.deltas = [], []
        wiring = placement.wiring
        for index in range(self.domain.dims):
            axes = [domain.axes[index] for domain in wiring.domains]
            kept = np.array([axis.weights > 0 for axis in axes])
            delta = np.zeros(kept.shape)
            for number, side in enumerate(placement.sides[: actuators.count]):
                if side and side[0] == index:  # a delta function across the side, so u is a flux
                    kept[number], delta[number, side[1]] = False, axes[number].inverse_weights[side[1]]
            self.kept.append(self.domain.tensor(kept))
            self.deltas.append(self.domain.tensor(delta))
        self.command_count = wiring.command_count
        self.routes = self.domain.tensor(np.eye(wiring.channel_count)[np.array(wiring.channels)])
        """(actuators, commands of each, channels)."""

    def __call__(self, positions: Tensor, widths: Tensor) -> Tensor:
        product: Tensor | None = None
        for index, axis in enumerate(self.domain.axes):
            distance = axis.separation(self.nodes[index] - positions[..., index, None])
            if self.gaussian:
                profile = torch.exp(-0.5 * (distance / widths[:, None]) ** 2)
                profile = torch.threshold(profile, 1e-20, 0.0)  # subnormal tails are slow
            else:  # the share of each cell that is covered, which has a gradient at the edges
                profile = ((widths[:, None] - distance) / axis.dx + 0.5).clamp(0, 1)
            profile = torch.addcmul(self.deltas[index], profile, self.kept[index])
            product = profile if product is None else (product[..., None] * profile[..., None, :]).flatten(-2)
        assert product is not None
        if self.routes.shape[-1] == 1:
            return product
        return (self.routes[..., None] * product[..., None, None, :]).flatten(-2).flatten(-3, -2)


@dataclass(frozen=True)
class Basis:
    """The policy's output v gives the field Φ = v @ fields and the commands u = v @ to_commands."""

    fields: Tensor
    duals: Tensor
    """<Φ, Q⁻¹ a> = v @ duals @ a."""
    gram: Tensor
    """<Φ, Q⁻¹ Φ> = v @ gram @ v."""
    to_commands: Tensor
    from_commands: Tensor


def make_basis(footprints: Tensor, noise: Noise, orthonormal: bool, price: float = 0.0, ridge: float = RIDGE) -> Basis:
    """With `orthonormal`, the basis in which the control cost is |v|²/2; otherwise v = u."""
    duals = noise.dual(footprints)
    factor = inverse = torch.eye(len(footprints), dtype=torch.float64, device=footprints.device)
    if orthonormal:
        gram = duals @ footprints.T
        factor = torch.linalg.cholesky_ex(gram + (price + ridge * gram.detach().diagonal().mean()) * factor).L
        inverse = torch.linalg.solve_triangular(factor, inverse, upper=False)
        footprints, duals = inverse @ footprints, inverse @ duals
    parts = (footprints, duals, duals @ footprints.T, inverse, factor)
    return Basis(*(part.to(noise.domain.dtype) for part in parts))
