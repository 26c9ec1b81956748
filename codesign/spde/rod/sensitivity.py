"""Estimates how far a forcing bends a rod, from its statics at rest."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.spde.rod.shape import summed

if TYPE_CHECKING:
    from codesign.spde.rod.simulator import RodSimulator


def sensitivity_of(rod: "RodSimulator") -> Tensor:
    """Return the radians by which a unit of each value of the forcing turns the tip. A doubled length counts as 1."""
    springs, rest = rod.tables["springs"], rod.tables["rest_strains"]
    by_couples = summed(1 / springs[:, :3].amin(1, keepdim=True))
    by_forces = summed(rod.segment * by_couples[..., 1:])
    channels = []
    for name in rod.forced:
        loads = rod.mounts[name].loads(torch.ones_like(by_couples), rest) if name in rod.mounts else None
        if loads is None or loads.on_strains is None:
            channels.append(rod.segment * (by_forces if loads is None else by_couples))
            continue
        turns, chords = (own.norm(dim=1, keepdim=True) for own in (loads.on_strains / springs).chunk(2, dim=1))
        channels.append(pad(turns + chords / (rod.segment * chords.shape[-1]), (1, 0)))
    return torch.cat(channels, dim=1).flatten()
