"""All that is random in a rollout, as one row of standard normal numbers that may be chosen at will."""

import copy
from typing import Any

import torch
from torch import Tensor

from codesign.devices import full_precision
from codesign.profiles.expressions import DRAWS
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import draw
from codesign.spde.noise import NoiseSample
from codesign.spde.normal_numbers import standard_normal


class Randomness:
    """A row holds the field's noise, the sensors' errors, the draws of the first state, and then the conditions.

    The conditions are the draws of the signals, the gains and the parameters.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.conditions = loop, 0
        self.per_step = [loop.task.noise.size, loop.design.sensed.error_count]
        self._through_draw(None)  # which tells how many conditions there are
        self.width = loop.task.steps * sum(self.per_step) + DRAWS + self.conditions

    def rows(self, key: tuple[int, ...], count: int) -> Tensor:
        return standard_normal(key, range(count), self.width, self.loop.task.domain)

    @full_precision()
    def sample(self, rows: Tensor) -> NoiseSample:
        """Return the noise of the rollouts with those rows."""
        return self._through_draw(rows)

    def _through_draw(self, rows: Tensor | None) -> NoiseSample:
        """Run `draw` on a task whose noise takes its numbers from the rows, or without any from one row of zeros."""
        loop, noise, steps = self.loop, self.loop.task.noise, self.loop.task.steps
        count = 1 if rows is None else len(rows)

        def given(_key: Any, _rollouts: Any, _sensors: Any, _antithetic: Any, conditions: int) -> NoiseSample:
            self.conditions, sizes = conditions, [steps * size for size in self.per_step] + [DRAWS + conditions]
            numbers = noise.domain.tensor(0.0).new_zeros(1, sum(sizes)) if rows is None else rows
            *by_step, draws = numbers.split(sizes, dim=1)
            field, errors = (
                own.reshape(count, steps, size).transpose(0, 1)
                for own, size in zip(by_step, self.per_step, strict=True)
            )
            nothing = torch.empty_like(errors[..., :0])
            return NoiseSample(noise.colour(field), draws, errors, nothing, nothing, nothing, nothing[0])

        task: Any = copy.copy(loop.task)
        task.noise = copy.copy(noise)
        task.noise.sample, task.parameters_of = given, lambda _key, _rollouts, draws: loop.task.draw_parameters(draws)
        return draw(task, loop.ratings, self.per_step[1], (), range(count))
