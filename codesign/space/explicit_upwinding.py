"""Keeps an explicit advection monotone, when its velocity changes with the state or with time.

Central differences link each node to its neighbours. Where a link's cell Péclet number exceeds 2, diffusion is added
along it, up to that of the local Lax-Friedrichs (Rusanov) flux. Stated by links, this serves grids and meshes alike:
Kuzmin and Turek (2002), "Flux correction tools for finite elements", J. Comput. Phys. 175.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.space.domain import Domain
from codesign.space.sparse_map import SparseMap
from codesign.space.stencils import diagonal

FADE = 4.0
"""How fast the credit for the true diffusion fades past a Péclet number of 2, where it cannot steady the step."""


class Upwinding:
    """The artificial diffusion for advection along some `axes` of a domain. All fields are flat, (batch, nodes)."""

    def __init__(self, domain: Domain, axes: Sequence[int]) -> None:
        volumes = domain.quadrature(None)[1].ravel()
        pulls = [diagonal(volumes) @ domain.scheme.slope(axis, is_open=True).matrix for axis in axes]
        pattern = sum((abs(pull) + abs(pull.T) for pull in pulls), sparse.csr_array(pulls[0].shape))
        first, second = sparse.triu(pattern, k=1).nonzero()
        nodes = sparse.eye_array(domain.size, format="csr")
        ends, difference = (nodes[first], nodes[second]), nodes[second] - nodes[first]
        weights = np.array([[pull[first, second] for pull in pulls], [pull[second, first] for pull in pulls]])

        offsets = domain.points[second] - domain.points[first]
        offsets -= domain.periodic * domain.lengths * np.round(offsets / domain.lengths)
        lengths = np.linalg.norm(offsets, axis=1)
        conductances = 2 * np.linalg.norm(weights, axis=1).max(0) / lengths
        along_link = (offsets / lengths[:, None]).T ** 2

        def mapped(blocks: list[sparse.sparray]) -> SparseMap:
            matrix = sparse.hstack(blocks, format="csr")
            matrix.eliminate_zeros()
            return SparseMap(matrix, domain.device, domain.dtype)

        self.to_flows = [
            mapped([diagonal(own) @ end for own in by_axis]) for by_axis, end in zip(weights, ends, strict=True)
        ]
        self.to_credit = mapped([diagonal(conductances * share / 2) @ (ends[0] + ends[1]) for share in along_link])
        self.to_difference, self.to_rate = mapped([difference]), mapped([-diagonal(1 / volumes) @ difference.T])

    def credit(self, diffusivities: Sequence[Tensor]) -> Tensor:
        """Return each link's conductance, from the true diffusivity along each axis of the domain."""
        return self.to_credit(torch.cat(list(diffusivities), dim=1))

    def __call__(self, values: Tensor, velocities: Sequence[Tensor], credit: Tensor) -> Tensor:
        """Return what the artificial diffusion adds to the rate of `values`, given the velocity along each axis."""
        stacked = torch.cat(list(velocities), dim=1)
        needed = torch.maximum(*(to_flow(stacked).abs() for to_flow in self.to_flows))
        missing = torch.minimum(needed, FADE * (needed - credit)).relu()
        return self.to_rate(missing * self.to_difference(values))


def upwinding_on(domain: Domain, axes: Sequence[int]) -> Upwinding:
    """Return the domain's upwinding for those axes, which is built once."""
    return domain._remember_for_all((Upwinding, *axes), lambda: Upwinding(domain, axes))
