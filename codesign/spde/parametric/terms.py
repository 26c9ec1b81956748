"""Gives an equation's explicit terms and its start each rollout's own parameters.

Expressions find them in the domain. An attribute that holds a number, such as the `alpha` of Nagumo, is replaced by a
tensor. Users' methods were written for numbers, so each is compared with equations that were built with numbers.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.profiles.expressions import DRAWS
from codesign.profiles.parameters import Values
from codesign.space.domain import CPU, Domain
from codesign.spde.batch_domain import for_batch
from codesign.spde.equation import Equation
from codesign.spde.parametric.family import Family, Point, as_batch
from codesign.spde.parametric.groups import Groups
from codesign.spde.parametric.simulator import CannotFollow, prefixed, replaced, section
from codesign.spde.parametric.tabulation import Probes, Tables, Tabulation
from codesign.spde.simulator import Stepping
from codesign.spde.stepping.methods import Methods

METHODS = ("nonlinear", "gain", "varying_diffusivity", "initial_state")
LIKE_STATES, LIKE_A_FIELD, SEPARATELY = 1, 0, None
"""The ways to give a method parameters: as tensors with so many axes between the batch and the grid, or as numbers."""
TRIAL_SIZES = (0.1, 0.3, 3.0, 0.1, 300.0, 1.0)
"""The disturbances of the states on which a way is tried, relative to the start. Their times span the horizon."""
LONGEST_LIST = 64


class Terms:
    """Finds, once for a family, the way in which each method can take its parameters.

    Attributes:
        named: The equation whose expressions still name the parameters.
        ways: The way for each method.
    """

    def __init__(self, family: Family, probes: Probes, stepping: Stepping) -> None:
        self.family, self.fields, self.exact = family, stepping.fields, stepping.domain.to(CPU, torch.float64)
        try:
            self.named = family.at(probes.points[0], keeps_text=True)
            self.numbers = Tabulation(self._numbers, family, probes)
        except InputError as error:
            raise CannotFollow(f"its class takes no expression in them: {error}") from None
        self.ways: dict[str, int | None] = {}
        reference = _Separately(Methods(self.named, self.fields, self.exact), family, as_batch(probes.points, CPU))
        trials = list(_trials(reference.members[0].nominal_start(), stepping))
        for method in METHODS:
            self._choose_way(method, probes, reference, trials[:1] if method == "initial_state" else trials)

    @property
    def separate_in_step(self) -> list[str]:
        """The methods that every step must call once for each value."""
        return [method for method, way in self.ways.items() if way is SEPARATELY and method != "initial_state"]

    def prepare(self, values: Values, domain: Domain) -> dict[str, Tensor]:
        """Return the tensors that the methods need on that domain."""
        tables = self.numbers(values)
        kept = {key: own for key, own in tables.items() if key in self.numbers.varying or key.startswith("constant/")}
        exact = prefixed("exact", values) if SEPARATELY in self.ways.values() else {}
        return {key: own.to(domain.dtype) for key, own in (prefixed("value", values) | kept).items()} | exact

    def bind(self, tensors: Mapping[str, Tensor], domain: Domain) -> "RolloutMethods":
        by_way = {way: self._methods(tensors, domain, way) for way in {LIKE_STATES, *self.ways.values()}}
        return RolloutMethods(by_way[LIKE_STATES], {method: by_way[way] for method, way in self.ways.items()})

    def _methods(self, tensors: Mapping[str, Tensor], domain: Domain, way: int | None) -> Methods:
        if way is None:
            return _Separately(Methods(self.named, self.fields, domain), self.family, section(tensors, "exact"))
        spread = (..., *[None] * (way + len(domain.shape)))
        numbers = {
            path: (torch.complex(own[:, 0], own[:, 1]) if own.dim() == 2 else own)[spread]
            for path, own in section(tensors, "attribute").items()
        }
        equation = replaced(self.named, **_map_numbers(_attributes(self.named), numbers.get)) if numbers else self.named
        values = {name: own[spread] for name, own in section(tensors, "value").items()}
        return Methods(equation, self.fields, for_batch(domain, values, section(tensors, "constant")))

    def _numbers(self, point: Point) -> Tables:
        """List the numbers among the equation's attributes, and the constants of its explicit terms."""
        numbers = {}

        def note(path: str, number: complex) -> None:
            numbers[path] = [number.real, number.imag] if isinstance(number, complex) else number

        _map_numbers(_attributes(self.family.at(point, keeps_text=True)), note)
        equation = cast(Equation, self.family.at(point))
        return prefixed("attribute", numbers) | prefixed("constant", equation._constants(self.exact))

    def _choose_way(self, method: str, probes: Probes, reference: Methods, trials: list[Any]) -> None:
        cases = []
        for trial in trials:
            with suppress(InputError):  # an equation may refuse such a state
                cases.append((trial, _outcome(reference, method, trial, probes)))
        results = [result for _, result in cases if result is not None]

        def matters(name: str) -> bool:
            return not all(_agree(*own[probes.ends_of(name)]) for own in results)

        learned = list(filter(matters, self.family.learned))
        for way in (LIKE_STATES, LIKE_A_FIELD):
            with suppress(InputError, RuntimeError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if self._reproduces(method, way, probes, cases, learned):
                    self.ways[method] = way
                    return
        self.ways[method] = SEPARATELY
        self.family.refuse_learning(learned, self._complaint(method))

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _reproduces(self, method: str, way: int, probes: Probes, cases: list[Any], learned: list[str]) -> bool:
        """Tell whether a way gives the expected results, and lets autograd reach the learned parameters."""
        values = {
            name: own.clone().requires_grad_(name in learned) for name, own in as_batch(probes.points, CPU).items()
        }
        methods = self._methods(self.prepare(values, self.exact), self.exact, way)
        results = [_outcome(methods, method, trial, probes) for trial, _ in cases]
        if not all(_agree(result, expected) for result, (_, expected) in zip(results, cases, strict=True)):
            return False
        if not learned:
            return True
        total = torch.stack([own.abs().sum() for own in results if own is not None]).sum()
        gradients = torch.autograd.grad(total, [values[name] for name in learned], allow_unused=True)
        return all(gradient is not None for gradient in gradients)

    def warnings(self) -> Iterator[str]:
        for method in self.separate_in_step:
            yield f"each draw of the parameters is computed by itself, which is slow, since {self._complaint(method)}"

    def _complaint(self, method: str) -> str:
        return (
            f"{type(self.named).__name__}.{method}() gives other results, or none, when its numbers are tensors with "
            "one value per rollout. Keep each in an attribute, and use only torch's operations on it there."
        )


class RolloutMethods(Methods):
    """An equation's methods, each of which gets its parameters in its own way."""

    def __init__(self, usual: Methods, by_method: dict[str, Methods]) -> None:
        super().__init__(usual.equation, usual.fields, usual.domain)
        self.by_method = by_method

    def with_signals(self, values: Values) -> Methods:
        bound = {id(own): own for own in self.by_method.values()}
        bound = {key: own.with_signals(values) for key, own in bound.items()}
        by_method = {method: bound[id(own)] for method, own in self.by_method.items()}
        return RolloutMethods(super().with_signals(values), by_method)

    def initial_state(self, draws: Tensor) -> Tensor:
        return self.by_method["initial_state"].initial_state(draws)

    def nonlinear(self, state: Tensor, t: float) -> Tensor | None:
        return self.by_method["nonlinear"].nonlinear(state, t)

    def gain(self, state: Tensor, t: float) -> Tensor | None:
        return self.by_method["gain"].gain(state, t)

    def varying_diffusivity(self, state: Tensor, t: float, coordinates: dict[str, Tensor]) -> Tensor | None:
        return self.by_method["varying_diffusivity"].varying_diffusivity(state, t, coordinates)


class _Separately(Methods):
    """Calls an equation that is built with each group's own values.

    Those are read only when a method is called, so a step that calls none can be traced with stand-ins for them.
    """

    def __init__(self, usual: Methods, family: Family, values: Values) -> None:
        super().__init__(usual.equation, usual.fields, usual.domain)
        self.family, self.values = family, values

    def with_signals(self, values: Values) -> Methods:
        return _SeparatelyInStep(self, values)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.values)

    @cached_property
    def members(self) -> list[Methods]:
        return [Methods(self.family.at(point), self.fields, self.domain) for point in self.groups.points]

    def initial_state(self, draws: Tensor) -> Tensor:
        return cast(Tensor, self._joined(Methods.initial_state, draws))

    def nonlinear(self, state: Tensor, t: float) -> Tensor | None:
        return self._joined(Methods.nonlinear, state, t)

    def gain(self, state: Tensor, t: float) -> Tensor | None:
        def spelled_out(member: Methods, own: Tensor) -> Tensor | None:
            gain = member.gain(own, t)
            return None if gain is None else gain.expand(len(own), *self.shape)

        return self._joined(spelled_out, state, absent=1.0)

    def varying_diffusivity(self, state: Tensor, t: float, coordinates: dict[str, Tensor]) -> Tensor | None:
        return self._joined(Methods.varying_diffusivity, state, t, coordinates)

    def _joined(self, method: Callable[..., Any], batch: Tensor, *more: Any, absent: float = 0.0) -> Tensor | None:
        parts = self.groups.split(batch)
        results = [method(member, own, *more) for member, own in zip(self.members, parts, strict=True)]
        if (like := next((own for own in results if own is not None), None)) is None:
            return None
        filler = like.new_full((1, *like.shape[1:]), absent)
        pairs = zip(parts, results, strict=True)
        filled = [filler.expand(len(part), *like.shape[1:]) if own is None else own for part, own in pairs]
        return self.groups.join(filled)


class _SeparatelyInStep(_Separately):
    """Gives each group its own share of one step's signals, once a method is called."""

    def __init__(self, whole: _Separately, signals: Values) -> None:
        super().__init__(whole, whole.family, whole.values)
        self.whole, self.signals = whole, signals

    @cached_property
    def groups(self) -> Groups:
        return self.whole.groups

    @cached_property
    def members(self) -> list[Methods]:
        shares = zip(self.whole.members, self.groups.split_values(self.signals), strict=True)
        return [member.with_signals(own) for member, own in shares]


def _trials(start: Tensor, stepping: Stepping) -> Iterator[tuple[Tensor, float]]:
    generator, size = torch.Generator().manual_seed(0), start.abs().max().item() or 1.0
    times = np.linspace(0, stepping.steps - 1, len(TRIAL_SIZES)).round() * stepping.dt
    for share, t in zip(TRIAL_SIZES, times.tolist(), strict=True):
        yield start + share * size * torch.randn(start.shape, generator=generator, dtype=torch.float64), t


def _outcome(methods: Methods, method: str, trial: tuple[Tensor, float], probes: Probes) -> Tensor | None:
    """Call a method with the same state for every probe, and return a result with a row for each."""
    (state, t), batch = trial, len(probes.points)
    if method == "initial_state":
        return methods.initial_state(torch.linspace(-1, 1.5, DRAWS, dtype=torch.float64).expand(batch, -1))
    more = [methods.domain.variables] if method == "varying_diffusivity" else []
    result = getattr(methods, method)(state.repeat_interleave(batch, dim=0), t, *more)
    return result.expand(batch, *methods.shape) if method == "gain" and result is not None else result


def _agree(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    first, second = (own.detach().where(own.isfinite(), 0) for own in (first, second))
    return bool(((first - second).abs() <= 1e-6 * second.abs() + 1e-9 * second.abs().max()).all())


def _attributes(system: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(system).items() if name != "_init_args"}


def _map_numbers(value: Any, change: Callable[[str, Any], Any], path: str = "") -> Any:
    """Copy nested attributes, with `change(path, number)` in place of each number for which that is not None."""
    if isinstance(value, float | complex):
        changed = change(path, value)
        return value if changed is None else changed
    if type(value) is dict:
        return {key: _map_numbers(item, change, f"{path}.{key}") for key, item in value.items()}
    if type(value) in (list, tuple) and len(value) <= LONGEST_LIST:
        return type(value)(_map_numbers(item, change, f"{path}.{key}") for key, item in enumerate(value))
    return value
