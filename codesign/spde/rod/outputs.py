"""The fields of a rod: those that make up its state, and those that follow from them."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from codesign.spde.rod.rotations import TINY, dot
from codesign.spde.rod.shape import Shape, at_nodes

if TYPE_CHECKING:
    from codesign.spde.rod.simulator import RodSimulator


def _named(name: str, components: str) -> tuple[str, ...]:
    return tuple(f"{name}_{own}" for own in components)


POSITIONS, VELOCITIES = _named("position", "xyz"), _named("velocity", "xyz")
STATE = (*POSITIONS, *_named("orientation", "wxyz"), *VELOCITIES, *_named("spin", "123"))
STATE_SIZES = [3, 4, 3, 3]
STRAINS = ("curvature_1", "curvature_2", "twist", "shear_1", "shear_2", "stretch")
AXES = (*_named("normal", "xyz"), *_named("binormal", "xyz"), *_named("tangent", "xyz"))
OF_CONTACT = ("gap", "contact_force")
OUTPUTS = (*STRAINS, *AXES, "strain", *OF_CONTACT)


class Outputs:
    """Computes the derived fields of one batch, each as (batch, 1, nodes)."""

    def __init__(self, rod: "RodSimulator", shape: Shape, spins: Tensor) -> None:
        self.rod, self.shape, self.spins = rod, shape, spins

    def __getitem__(self, name: str) -> Tensor:
        if name in self.rod.mounts:
            return self.rod.mounts[name].field(self.shape.strains, self.spins)
        if name in STRAINS:
            per_length = at_nodes(self.shape.strains[:, STRAINS.index(name), None]) / self.rod.segment
            return per_length - 1 if name == "stretch" else per_length
        if name in AXES:
            axis, component = divmod(AXES.index(name), 3)
            return self.shape.section_frames[:, component, axis, None]
        return getattr(self, f"_{name}")()

    def _strain(self) -> Tensor:
        changes = at_nodes(self.shape.strains - self.rod.tables["rest_strains"]) / self.rod.segment
        bends = changes[:, :2] * self.rod.tables["radii"]
        return (dot(bends, bends) + TINY).sqrt() + changes[:, 5:].abs()

    @cached_property
    def _gaps(self) -> Sequence[Tensor]:
        return [own.touch(self.shape).gaps for own in self.rod.obstacles]

    def _gap(self) -> Tensor:
        return reduce(torch.minimum, self._gaps)

    def _contact_force(self) -> Tensor:
        pairs = zip(self.rod.obstacles, self._gaps, strict=True)
        return reduce(torch.add, (own.pressure(gaps, self.rod.tables["radii"])[0] for own, gaps in pairs))
