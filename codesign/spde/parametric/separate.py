"""Steps each rollout by a system of its own, which any kind of system allows."""

import itertools
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from codesign.profiles.parameters import Values
from codesign.spde.parametric.family import Family, Point
from codesign.spde.parametric.simulator import ParametricSimulator
from codesign.spde.simulator import Simulator


def runs_of(values: Values) -> tuple[list[Point], list[int]]:
    """Return the values of each run of rollouts that share them, such as an antithetic pair, and its length."""
    rows = torch.stack(list(values.values()), dim=1).tolist()
    runs = [(dict(zip(values, row, strict=True)), len(list(same))) for row, same in itertools.groupby(rows)]
    return [point for point, _ in runs], [count for _, count in runs]


def shares(batch: Tensor, counts: list[int]) -> Iterable[Tensor]:
    return batch.split(counts) if counts[1:] else [batch]


class SeparateSystems(ParametricSimulator):
    """Builds a system for each rollout. It is slow and has no gradient in the parameters, so it is the last resort."""

    is_traceable = False

    def __init__(self, plain: Simulator, family: Family, obstacle: str | None = None) -> None:
        super().__init__(plain)
        self.family, self.obstacle = family, obstacle

    def warnings(self) -> Iterable[str]:
        yield from self.plain.warnings()
        if self.obstacle:
            yield f"the equation is built anew for each rollout's parameters, which is slow, since {self.obstacle}"

    @property
    def is_repeatable(self) -> bool:  # type: ignore[override]
        return self.plain.is_repeatable

    def prepare(self, values: Values) -> dict[str, Tensor]:
        return dict(values)

    def bind(self, tensors: Mapping[str, Tensor]) -> Simulator:
        points, counts = runs_of(tensors)
        return _SideBySide([self.family.at(point).build_simulator(self.stepping) for point in points], counts)


class _SideBySide(Simulator):
    def __init__(self, members: list[Simulator], counts: list[int]) -> None:
        super().__init__(members[0].stepping)
        self.members, self.counts = members, counts

    def reset(self, draws: Tensor) -> Tensor:
        return torch.cat([own.reset(some) for own, some in zip(self.members, shares(draws, self.counts), strict=True)])

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        parts = zip(self.members, shares(state, self.counts), shares(forcing, self.counts), strict=True)
        return torch.cat([member.step(own, push, step) for member, own, push in parts])

    def explain_failure(self, state: Tensor, forcing: Tensor, step: int) -> str | None:
        return self.members[0].explain_failure(state, forcing, step)
