"""Cylindrical and spatially correlated Wiener noise, drawn reproducibly from a key."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.native.library import kernels
from codesign.spde.profiles.expressions import DRAWS
from codesign.spde.space.axis import Axis
from codesign.spde.space.domain import Domain
from codesign.spde.stepping.propagators import transform_axes

BLOCK_NUMBERS = 1 << 16


@dataclass(frozen=True)
class NoiseSample:
    """All the randomness of a batch of rollouts."""

    forcing: Tensor
    """(steps, batch, nodes): dW / (dt √ρ), which adds to the control field Φ."""
    draws: Tensor
    """(batch, DRAWS) standard normal numbers for the initial state."""
    sensors: Tensor
    """(steps, batch, sensors) standard normal measurement errors."""


class Noise:
    """A Q-Wiener process with Q = Π (1 - ℓ² ∂²)⁻¹ over the axes; ℓ = 0 is cylindrical noise.

    Girsanov's formula pairs a forcing with the noise through <a, Q⁻¹ b>, which `dual` supplies.
    """

    def __init__(self, domain: Domain, dt: float, steps: int, rho: float, correlation_length: float) -> None:
        self.domain, self.steps = domain, steps
        self.exact = domain.to(domain.device, torch.float64)
        self.weights = self.exact.tensor(domain.weights).flatten()
        self.precisions: list[Tensor] = []
        self.roots: list[Tensor] = []
        scale = 1 / math.sqrt(dt * rho)
        if correlation_length:
            for axis in domain.axes:
                precision, root = _precision_and_root(axis, correlation_length)
                self.precisions.append(self.exact.tensor(precision))
                self.roots.append(domain.tensor(root.T))
            self.scale = domain.tensor(scale)
        else:
            self.scale = torch.where(self.weights > 0, scale * self.weights.rsqrt(), 0).to(domain.dtype)

    @property
    def source(self) -> str:
        """What draws the random numbers. Each source draws its own from the same key."""
        return "the C kernels" if kernels(self.scale) else f"PyTorch on {self.domain.device.type}"

    def dual(self, fields: Tensor) -> Tensor:
        """w Q⁻¹ a for float64 (count, nodes) fields a, so that <a, Q⁻¹ b> = dual(a) · b."""
        if not self.precisions:
            return fields * self.weights
        return transform_axes(fields.unflatten(-1, self.domain.shape), self.precisions).flatten(1)

    def colour(self, standard: Tensor, out: Tensor | None = None) -> Tensor:
        """Turn (..., nodes) standard normal numbers into the forcing dW / (dt √ρ)."""
        if self.roots:
            standard = transform_axes(standard.unflatten(-1, self.domain.shape), self.roots).reshape_as(standard)
        return torch.mul(standard, self.scale, out=out)

    def sample(self, key: tuple[int, ...], rollouts: range, sensors: int = 0, antithetic: bool = False) -> NoiseSample:
        """The noise of the numbered rollouts. Each depends on the key and its own number alone.

        With `antithetic`, rollout 2k + 1 has the opposite forcing of rollout 2k, and shares the rest.
        """
        domain, copies = self.domain, 1 + antithetic
        paths = range(rollouts.start // copies, (rollouts.stop - 1) // copies + 1)
        sizes = [self.steps * domain.size, DRAWS, self.steps * sensors]
        field, draws, errors = _standard_normal(key, paths, sum(sizes), domain).split(sizes, dim=1)
        errors = errors.view(len(paths), self.steps, sensors).transpose(0, 1)
        forcing = field.new_empty(self.steps, len(paths), copies, domain.size)
        self.colour(field.view(len(paths), self.steps, -1).transpose(0, 1), out=forcing[:, :, 0])
        if antithetic:
            torch.neg(forcing[:, :, 0], out=forcing[:, :, 1])
        kept = slice(rollouts.start % copies, rollouts.start % copies + len(rollouts))
        return NoiseSample(
            forcing.flatten(1, 2)[:, kept].contiguous(),
            draws.repeat_interleave(copies, dim=0)[kept],
            errors.repeat_interleave(copies, dim=1)[:, kept],
        )


def _standard_normal(key: tuple[int, ...], rows: range, columns: int, domain: Domain) -> Tensor:
    """Rows of one endless random matrix. PyTorch draws it in separately seeded blocks."""
    if library := kernels(domain.tensor(0)):
        numbers = torch.empty(len(rows), columns, dtype=domain.dtype, device=domain.device)
        library.normal(_seed(key), rows.start, len(rows), columns, torch.get_num_threads(), numbers.data_ptr())
        return numbers
    height = max(1, BLOCK_NUMBERS // columns)
    blocks = range(rows.start // height, (rows.stop - 1) // height + 1)
    numbers = torch.empty(len(blocks), height, columns, dtype=domain.dtype, device=domain.device)
    if not numbers.is_meta:
        generator = torch.Generator(domain.device)
        for block, out in zip(blocks, numbers, strict=True):
            generator.manual_seed(_seed((*key, block)))
            out.normal_(generator=generator)
    return numbers.flatten(0, 1)[rows.start % height :][: len(rows)]


def _seed(key: tuple[int, ...]) -> int:
    return int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])


def _precision_and_root(axis: Axis, length: float) -> tuple[np.ndarray, np.ndarray]:
    """K = w (1 - ℓ² ∂²) on the free nodes, and a matrix R with R Rᵀ = K⁻¹."""
    stiffness = axis.face_difference.T @ axis.face_difference * axis.dx
    free = np.ix_(axis.weights > 0, axis.weights > 0)
    precision, root = np.zeros((2, axis.points, axis.points))
    precision[free] = (sparse.diags_array(axis.weights) + length**2 * stiffness).toarray()[free]
    root[free] = np.linalg.inv(np.linalg.cholesky(precision[free])).T
    return precision, root
