"""Uncertain parameters. Each rollout draws one of a fixed set of systems that covers their distribution evenly."""

import ast
import copy
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.errors import InputError, require, suggest, under
from codesign.profiles.expressions import DRAWS, RANDOM, evaluate, names_in, parse, syntax_tree
from codesign.spde.simulator import Simulator
from codesign.spde.system import System

VARIANTS = 32
AT_ONCE = 8
"""The number of variants that a block of rollouts uses. It is small, since each is stepped by itself."""
BLOCK = 64


def variants_of(system: System, uncertain: dict[str, Any]) -> list[System]:
    """Rebuild the system once for each set of draws of its uncertain arguments."""
    variants = []
    for draws in _even_draws():
        arguments, remaining = copy.deepcopy(system._init_args), iter(draws)
        for path, expression in sorted(uncertain.items()):
            with under(path):
                _assign(arguments, path.split("."), _drawn(str(expression), remaining))
        try:
            variants.append(type(system)(**arguments))
        except InputError as error:
            raise InputError(f"one of its draws {error.message} Narrow the distribution.", error.key) from None
    return variants


def extreme_variants(uncertain: dict[str, Any]) -> set[int]:
    """Return the variants in which some draw is at its lowest or highest."""
    count = sum(str(expression).count(name) for expression in uncertain.values() for name in RANDOM)
    draws = _even_draws()[:, :count]
    return {*draws.argmin(0).tolist(), *draws.argmax(0).tolist()}


@dataclass(frozen=True)
class Variants:
    """Which variant each rollout of a batch meets, by the key and its number. Antithetic copies share theirs."""

    key: tuple[int, ...]
    rollouts: range
    copies: int

    def of(self, numbers: Any) -> Any:
        """Return the variant of a rollout's number, or of each in an array or tensor of them."""
        first, offset = divmod(zlib.crc32(repr([*map(int, self.key)]).encode()) % VARIANTS, AT_ONCE)
        group = (first + numbers // BLOCK) % (VARIANTS // AT_ONCE)
        return AT_ONCE * group + (offset + numbers // self.copies) % AT_ONCE


class Mixture(Simulator):
    """A simulator for one batch, which hands each rollout to the simulator of its variant."""

    is_traceable = False

    def __init__(self, members: list[Simulator], variants: Variants) -> None:
        super().__init__(members[0].stepping)
        start, stop = variants.rollouts.start, variants.rollouts.stop
        present, counts = np.unique(variants.of(np.arange(start, stop)), return_counts=True)
        self.members, self.counts = [members[variant] for variant in present], counts.tolist()
        numbers = torch.arange(start, stop, device=self.stepping.domain.device)
        self.order = variants.of(numbers).argsort(stable=True)
        self.back = self.order.argsort()

    def reset(self, draws: Tensor) -> Tensor:
        shares = zip(self.members, self._shares(draws), strict=True)
        return torch.cat([member.reset(own) for member, own in shares])[self.back]

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        shares = zip(self.members, self._shares(state), self._shares(forcing), strict=True)
        return torch.cat([member.step(own, push, step) for member, own, push in shares])[self.back]

    def _shares(self, values: Tensor) -> Sequence[Tensor]:
        return values[self.order].split(self.counts)


def _even_draws() -> Tensor:
    """(VARIANTS, DRAWS) standard normal numbers: each column holds the middle of every quantile once.

    In Sobol's order, so that each run of AT_ONCE rows is evenly spread too.
    """
    points = torch.quasirandom.SobolEngine(DRAWS, scramble=True, seed=0).draw(VARIANTS, dtype=torch.float64)
    return torch.special.ndtri((points.argsort(0).argsort(0).double() + 0.5) / VARIANTS)


def _drawn(expression: str, draws: Iterator[Tensor]) -> float | str:
    """Replace each random call in an expression by a number. Return a plain number if no variable is left."""
    parse(expression, (*sorted(names_in(expression)), "draws"))  # refuses all that is not allowed
    is_random = any(name in expression for name in RANDOM)
    require(is_random, "", "draws nothing. Write it like uniform(0.5, 2) or normal(1, 0.1).")

    class Drawer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            if not (isinstance(node.func, ast.Name) and node.func.id in RANDOM):
                return node
            draw = next(draws, None)
            require(draw is not None, "", f"all entries together draw over {DRAWS} numbers. Use fewer.")
            bounds = [evaluate(ast.unparse(argument), {}) for argument in node.args]
            return syntax_tree(repr(RANDOM[node.func.id](draw, *bounds).item()))

    text = ast.unparse(Drawer().visit(syntax_tree(expression)))
    if names_in(text):
        return text
    value = evaluate(text, {})
    return text if value.is_complex() else value.item()


def _assign(container: Any, path: list[str], value: Any) -> None:
    key: Any = path[0]
    if isinstance(container, list) and key.isdecimal() and int(key) < len(container):
        key = int(key)
    elif not (isinstance(container, dict) and key in container):
        known = list(container) if isinstance(container, dict) else []
        raise InputError(f"'{key}' is not among the equation's arguments. {suggest(key, known)}")
    if path[1:]:
        _assign(container[key], path[1:], value)
    else:
        container[key] = value
