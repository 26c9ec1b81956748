"""All that is random in a rollout, as one row of standard normal numbers that may be chosen at will."""

import torch
from torch import Tensor

from codesign.devices import full_precision
from codesign.profiles.expressions import DRAWS
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import condition_counts, with_conditions
from codesign.spde.noise import NoiseSample
from codesign.spde.normal_numbers import standard_normal


class Randomness:
    """A row holds the field's noise, the sensors' errors, the draws of the first state, and then the conditions.

    The conditions are the draws of the signals, the gains and the parameters.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.conditions = loop, sum(condition_counts(loop.task, loop.ratings))
        self.per_step = [loop.task.noise.size, loop.design.sensed.error_count]
        self.width = loop.task.steps * sum(self.per_step) + DRAWS + self.conditions

    def rows(self, key: tuple[int, ...], count: int) -> Tensor:
        return standard_normal(key, range(count), self.width, self.loop.task.domain)

    @full_precision()
    def sample(self, rows: Tensor) -> NoiseSample:
        """Return the noise of the rollouts with those rows."""
        task = self.loop.task
        *by_step, draws = rows.split([task.steps * size for size in self.per_step] + [DRAWS + self.conditions], dim=1)
        field, errors = (
            own.reshape(len(rows), task.steps, size).transpose(0, 1)
            for own, size in zip(by_step, self.per_step, strict=True)
        )
        nothing = torch.empty_like(errors[..., :0])
        noise = NoiseSample(task.noise.colour(field), draws, errors, nothing, nothing, nothing, nothing[0])
        return with_conditions(task, self.loop.ratings, noise, task.draw_parameters)
