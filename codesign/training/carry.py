"""Lets the rollouts of the long run carry on from update to update."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from codesign.devices import upload
from codesign.profiles.expressions import DRAWS
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pasts import Carried
from codesign.rollouts.streams import Stream, condition_counts, with_conditions
from codesign.spde.noise import NoiseSample
from codesign.spde.normal_numbers import standard_normal

LIFETIME = 8
"""The updates after which a rollout starts afresh, so that the policy keeps meeting the start.

One that blew up does so at once.
"""


@dataclass
class Carry:
    """Holds where all ranks' rollouts stand, so that a checkpoint can be resumed on any number of them."""

    values: list[Tensor] = field(default_factory=list)
    ends: dict[int, Sequence[Tensor]] = field(default_factory=dict)
    """Where this update's chunks have got to, by their first rollout."""

    def sample(
        self, loop: ClosedLoop, key: tuple[int, ...], rollouts: range, in_pairs: bool, seed: int, update: int
    ) -> NoiseSample:
        """Draw fresh noise for rollouts that keep their past, and the conditions that they were born with."""
        task, device = loop.task, loop.task.domain.device
        conditions = sum(condition_counts(task, loop.ratings))
        noise = task.noise.sample(key, rollouts, loop.design.sensed.error_count, in_pairs, conditions)
        lives, ages = zip(*(divmod(update + number // 2, LIFETIME) for number in rollouts), strict=True)
        width = DRAWS + conditions
        by_life = {
            life: standard_normal((seed, Stream.LIVES, life), rollouts, width, task.domain) for life in set(lives)
        }
        draws = torch.stack([by_life[life][row] for row, life in enumerate(lives)])
        horizons = upload(np.array(ages), device)
        noise = with_conditions(task, loop.ratings, replace(noise, draws=draws), task.draw_parameters, ages=horizons)
        values, starts_afresh = [own[rollouts.start : rollouts.stop].to(device) for own in self.values], horizons == 0
        if values and len(values[0]) == len(rollouts):  # a resumed run may have more rollouts
            starts_afresh |= ~torch.cat([own.flatten(1) for own in values], dim=1).isfinite().all(1)
        return replace(noise, past=Carried(values, starts_afresh))

    def note(self, rollouts: range, ends: Sequence[Tensor]) -> None:
        self.ends[rollouts.start] = [own.detach() for own in ends]

    def own_ends(self) -> list[Tensor]:
        """Return where this rank's rollouts stand after this update, with the rollouts along the last axis."""
        chunks = [self.ends[first] for first in sorted(self.ends)]
        return [torch.cat(pieces).movedim(0, -1) for pieces in zip(*chunks, strict=True)]

    @staticmethod
    def at(ends: Sequence[Tensor]) -> "Carry":
        """Go on from the `own_ends` of all ranks."""
        return Carry([own.movedim(-1, 0).contiguous() for own in ends])
