"""The running cost that a config states as an expression."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from codesign.control.cost import Cost
from codesign.control.probing import probe_sizes
from codesign.control.targets import node_weights, signal_variables
from codesign.errors import require
from codesign.profiles.distributions import Distribution
from codesign.profiles.expressions import names_in, scalar
from codesign.profiles.syntax import Limit, limits_in, summands
from codesign.spde.scope import Scope, state_names
from codesign.spde.simulator import Stepping

Parameters = Mapping[str, Tensor] | None
"""The (batch,) values of the parameters that vary between rollouts, by name. All others have their nominal values."""


class RunningCost:
    """Sums an expression over the nodes, with the weights of the cost's own sum or integral."""

    def __init__(self, expression: str, cost: Cost, stepping: Stepping, signals: Distribution) -> None:
        self.expression, self.cost, self.stepping, self.signals = expression, cost, stepping, signals
        domain = stepping.domain
        self.domain = domain if stepping.level is None else domain.to(domain.device, torch.float64)
        _, weights = node_weights(cost, self.domain, None, stepping.dt)
        self.weights = weights.expand(domain.shape).reshape(-1, 1)
        self.means = domain.tensor(signals.means).expand(stepping.steps, -1)[:, None]

    def __call__(
        self, state: Tensor, step: int, signals: Tensor | None = None, parameters: Parameters = None
    ) -> Tensor:
        """Return the (batch,) cost of the state that this step has reached, by default at the nominal values."""
        values = self.values(self.expression, state, step, signals, parameters)
        return (values.flatten(1) @ self.weights)[:, 0].to(state.dtype)

    def values(
        self, expression: str, state: Tensor, step: int, signals: Tensor | None = None, parameters: Parameters = None
    ) -> Tensor:
        """Evaluate any real expression at the nodes of the state that this step has reached, as (batch, 1, *grid)."""
        stepping, told = self.stepping, self.means[step] if signals is None else signals
        physical, t = stepping.fields.join(stepping.physical(state)), step * stepping.dt + stepping.dt
        axes = 1 + len(self.domain.shape)
        named = signal_variables(self.signals.names, told, axes)
        named |= {name: scalar(value) for name, value in stepping.parameters.items()}
        named |= {name: own.to(self.domain.dtype)[(..., *[None] * axes)] for name, own in (parameters or {}).items()}
        values = Scope(self.domain, stepping.fields.names, physical, t, **named).raw(expression)
        require(not values.is_complex(), "", "is complex. Take abs() or real() of the fields.")
        return self.domain.tensor(values).expand(len(state), 1, *self.domain.shape)

    @cached_property
    def limits(self) -> list[Limit]:
        """The bounds that its one-sided terms set."""
        return limits_in(self.expression, state_names(self.expression, self.stepping.fields.names))

    @property
    def is_steady(self) -> bool:
        return "t" not in names_in(self.expression) and (self.signals.is_steady or not self.names_signals)

    @property
    def names_signals(self) -> bool:
        return bool(names_in(self.expression) & set(self.signals.names))

    @cached_property
    def quadratic_part(self) -> "RunningCost | None":
        """The summands that together are a convex quadratic form of the state, if any. It needs a float64 task."""
        parts = summands(self.expression)
        kept = [part for part in parts if self._with(part)._curvatures() is not None]
        if not kept:
            return None
        together = self if kept == parts else self._with(" + ".join(f"({part})" for part in kept))
        curvatures = together._curvatures()
        return together if curvatures is not None and (curvatures >= 0).all() else None

    def _with(self, expression: str) -> "RunningCost":
        return RunningCost(expression, self.cost, self.stepping, self.signals)

    @torch.no_grad()
    def _curvatures(self) -> Tensor | None:
        """Return second differences along rough and even lines of many lengths, or None unless they are constant."""
        stepping, generator = self.stepping, torch.Generator().manual_seed(0)
        shape, ones = (len(stepping.fields.parts), *self.domain.shape), [1] * len(self.domain.shape)
        sizes = probe_sizes(stepping)[1].view(-1, 1, *ones)
        shapes = shape, (shape[0], *ones)
        rough, even = (torch.randn(len(sizes), *own, generator=generator).double() for own in shapes)
        lines, found = torch.cat([sizes * rough, sizes * even.expand_as(rough)]), []
        for step in range(1 if self.is_steady else stepping.steps):
            costs = torch.stack([self(multiple * lines, step) for multiple in (-2, -1, 0, 1, 2)])
            rounding = 1e-9 * costs.abs().amax(0)
            if not (costs.diff(n=3, dim=0).abs() <= rounding).all():
                return None
            found.append(costs.diff(n=2, dim=0)[0] + rounding)
        return torch.cat(found)
