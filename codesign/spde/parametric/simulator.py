"""What all simulators with parameters share."""

import copy
import operator
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor

from codesign.profiles.parameters import Values
from codesign.spde.simulator import Simulator

Anything = TypeVar("Anything")


class ParametricSimulator(Simulator):
    """Follows parameters by putting each rollout's own tensors in the place of a plain simulator's.

    A subclass computes those tensors in `prepare`, once for each batch, and builds them into a copy in `bind`.

    Attributes:
        shared_keys: The keys of the tensors that all rollouts share.
        works_value_by_value: Whether its time grows with the count of distinct values, so that rollouts should share.
    """

    shared_keys: Collection[str] = ()
    works_value_by_value = False

    def __init__(self, plain: Simulator) -> None:
        super().__init__(plain.stepping)
        self.plain = self.bound = plain
        self.has_reaction = plain.has_reaction
        self._tensors: Mapping[str, Tensor] = {}

    @abstractmethod
    def prepare(self, values: Values) -> dict[str, Tensor]:
        """Return the real tensors that those values give, each with a leading axis of the batch's size or of 1."""

    @abstractmethod
    def bind(self, tensors: Mapping[str, Tensor]) -> Simulator:
        """Return a simulator that steps with them. This computes nothing, since they may be stand-ins."""

    def for_rollouts(self, values: Values) -> Simulator:
        """Return the simulator of a batch with those values. One for a single rollout steps a batch of any size."""
        batch = len(next(iter(values.values())))
        tensors = {
            key: own[0] if key in self.shared_keys else own.expand(batch, *own.shape[1:])
            for key, own in self.prepare(values).items()
        }
        return self._with(tensors)

    def with_coefficients(self, coefficients: Sequence[Tensor]) -> Simulator:
        if all(map(operator.is_, coefficients, self.coefficients)):
            return self
        keys = [key for key in self._tensors if key not in self.shared_keys]
        return self._with({**self._tensors, **dict(zip(keys, coefficients, strict=True))})

    def with_signals(self, values: Values) -> Simulator:
        return self.bound.with_signals(values)

    def _with(self, tensors: Mapping[str, Tensor]) -> Simulator:
        other = copy.copy(self)
        other._tensors, other.bound = tensors, self.bind(tensors)
        other.coefficients = [own for key, own in tensors.items() if key not in self.shared_keys]
        other.shared = [own for key, own in tensors.items() if key in self.shared_keys]
        return other

    def reset(self, draws: Tensor) -> Tensor:
        return self.bound.reset(draws)

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        return self.bound.step(state, forcing, step)

    def explain_failure(self, state: Tensor, forcing: Tensor, step: int) -> str | None:
        return self.bound.explain_failure(state, forcing, step)

    def warnings(self) -> Iterable[str]:
        return self.plain.warnings()


class CannotFollow(Exception):
    """A system's parameters cannot be given to one simulator as tensors. The message says why."""


def replaced(original: Anything, **attributes: Any) -> Anything:
    """Return a shallow copy with other attributes. `copy.copy` would build a system anew from its arguments."""
    other = object.__new__(type(original))
    vars(other).update(vars(original) | attributes)
    return other


def section(tensors: Mapping[str, Anything], name: str) -> dict[str, Anything]:
    """Return the entries whose keys begin with that name and a slash, without those."""
    return {key.partition("/")[2]: own for key, own in tensors.items() if key.startswith(f"{name}/")}


def prefixed(name: str, tensors: Mapping[str, Anything]) -> dict[str, Anything]:
    return {f"{name}/{key}": own for key, own in tensors.items()}
