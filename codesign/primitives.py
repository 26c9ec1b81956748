"""Operations that physics and control state in plain PyTorch, and that a backend may do in a way of its own.

A backend registers its way as it is imported, so the code that uses an operation knows of no backend.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torch import Tensor

Result = TypeVar("Result")

STEADY = {"steady": True}
"""Metadata that marks a dataclass field as never changing, so that a backend may build its tensors into a step."""


class Primitive(Generic[Result]):
    """Decorates a function whose first argument is a tensor. That tensor decides whose way is taken."""

    def __init__(self, plain: Callable[..., Result]) -> None:
        self.plain, self.__doc__ = plain, plain.__doc__
        self._replacements: list[tuple[Callable[[Tensor], object], Callable[..., Result]]] = []

    def __call__(self, values: Tensor, *arguments: Any) -> Result:
        for serves, replacement in self._replacements:
            if serves(values):
                return replacement(values, *arguments)
        return self.plain(values, *arguments)

    def replace_where(
        self, serves: Callable[[Tensor], object], first: bool = False
    ) -> Callable[[Callable[..., Result]], Any]:
        """Return a decorator that registers another way, for the tensors that `serves` accepts.

        With `first`, it is asked before those that are registered without.
        """

        def register(replacement: Callable[..., Result]) -> Callable[..., Result]:
            self._replacements.insert(0 if first else len(self._replacements), (serves, replacement))
            return replacement

        return register


class RowMap:
    """A function of (batch, width) values that treats each row alike. It also takes (steps, batch, width) ones."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function = function
        self.translations: dict[Any, Any] = {}
        """What a backend has made of the function so far."""

    def __call__(self, values: Tensor) -> Tensor:
        return map_rows(values, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return RowMap, (self.function,)  # translations hold raw addresses, so they are made anew


@Primitive
def map_rows(values: Tensor, mapping: RowMap) -> Tensor:
    if values.dim() == 2:
        return mapping.function(values)
    return mapping.function(values.flatten(0, -2)).unflatten(0, values.shape[:-1])
