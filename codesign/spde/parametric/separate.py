"""Steps each group of rollouts by a system of its own, which any kind of system allows."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from codesign.profiles.parameters import Values
from codesign.spde.parametric.family import Family
from codesign.spde.parametric.groups import Groups, RecentlyBuilt
from codesign.spde.parametric.simulator import ParametricSimulator
from codesign.spde.simulator import Simulator


class SeparateSystems(ParametricSimulator):
    """Builds a system for each value. It is slow and has no gradient in the parameters, so it is the last resort."""

    is_traceable = False
    works_value_by_value = True

    def __init__(self, plain: Simulator, family: Family, obstacle: str | None = None) -> None:
        super().__init__(plain)
        self.family, self.obstacle = family, obstacle
        self._simulators = RecentlyBuilt(self._built)
        self._starts = WeakIdKeyDictionary()

    def warnings(self) -> Iterable[str]:
        yield from self.plain.warnings()
        if self.obstacle:
            yield f"the equation is built anew for each draw of its parameters, which is slow, since {self.obstacle}"

    @property
    def is_repeatable(self) -> bool:  # type: ignore[override]
        return self.plain.is_repeatable

    def prepare(self, values: Values) -> dict[str, Tensor]:
        return dict(values)

    def bind(self, tensors: Mapping[str, Tensor]) -> Simulator:
        groups = Groups(tensors)
        return _SideBySide(self._simulators([tuple(point.items()) for point in groups.points]), groups)

    def reset(self, draws: Tensor) -> Tensor:
        """Where a plant allows it, give the same draws the same first states, although it draws those itself."""
        states = self.bound.reset(draws)
        return self._starts.setdefault(draws, states) if self.is_repeatable else states

    def adopt_first_states(self, draws: Tensor, states: Tensor) -> None:
        self._starts[draws] = states

    @torch.inference_mode(False)
    def _built(self, point: tuple[tuple[str, float], ...]) -> Simulator:
        return self.family.at(dict(point)).build_simulator(self.stepping)


class _SideBySide(Simulator):
    def __init__(self, members: list[Simulator], groups: Groups) -> None:
        super().__init__(members[0].stepping)
        self.members, self.groups = members, groups

    def with_signals(self, values: Values) -> Simulator:
        shares = zip(self.members, self.groups.split_values(values), strict=True)
        return _SideBySide([member.with_signals(own) for member, own in shares], self.groups)

    def reset(self, draws: Tensor) -> Tensor:
        shares = zip(self.members, self.groups.split(draws), strict=True)
        return self.groups.join([member.reset(own) for member, own in shares])

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        shares = zip(self.members, self.groups.split(state), self.groups.split(forcing), strict=True)
        return self.groups.join([member.step(own, push, step) for member, own, push in shares])

    def explain_failure(self, state: Tensor, forcing: Tensor, step: int) -> str | None:
        return self.members[0].explain_failure(state, forcing, step)
