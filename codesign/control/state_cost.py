"""Evaluate the state cost J on a simulator's states."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from codesign.control.cost import Cost, CostTerm, asked_by
from codesign.control.running_cost import Parameters, RunningCost
from codesign.control.targets import GridTarget
from codesign.errors import require, under
from codesign.profiles.distributions import Distribution
from codesign.space.domain import Domain
from codesign.spde.simulator import Stepping
from codesign.spde.stepping.methods import call


class QuadraticCost(NamedTuple):
    """A step's cost as  Σ weight (z - centre)² + floor,  for a flat state z.

    The shapes are (steps or 1, unknowns), (steps, unknowns) and (steps,). Targets that disagree make the floor.
    """

    weight: Tensor
    centre: Tensor
    floor: Tensor


class Targeted(ABC):
    """A cost that knows which values of a state its targets weigh, and what they ask of them."""

    @property
    @abstractmethod
    def importance(self) -> Tensor: ...

    @property
    @abstractmethod
    def goals(self) -> Tensor: ...

    def at_targets(self, states: Tensor, step: int) -> Tensor:
        """Return a batch of states with that step's goals wherever there are targets, on the states' own device."""
        is_targeted, goals = self.importance.to(states.device) > 0, self.goals[step].to(states.device)
        return torch.where(is_targeted, goals, states.flatten(2)).view_as(states)


class StateCost(Targeted):
    """The squared distance from the targets, plus any further terms, for states that are measured from a level.

    Wherever a method is given no signals or parameters, their nominal values hold. Without commands, the terms that
    need them are left out.
    """

    def __init__(self, targets: list[GridTarget], cost: Cost, stepping: Stepping, signals: Distribution) -> None:
        self.targets, self.terms, self.stepping, self.signals = targets, cost.terms, stepping, signals
        self.sees_commands = cost.sees_commands
        self.running = RunningCost(cost.running, cost, stepping, signals) if cost.running else None
        domain, level = stepping.domain, stepping.level
        self.shape = (len(stepping.fields.parts), *domain.shape)
        relative = [target.values - (0 if level is None else level[target.index]) for target in targets]
        self.values = [domain.tensor(values).expand(stepping.steps, *values.shape[1:]) for values in relative]
        self.indices = [tuple(_on_device(axis, domain) for axis in target.index) for target in targets]
        self.is_zero = [not values.any() for values in relative]
        self.sizes = [target.weights.max().item() for target in targets]
        self.roots = [
            None if (target.weights == size).all() else domain.tensor((target.weights / size).sqrt())[:, None, None]
            for target, size in zip(targets, self.sizes, strict=True)
        ]
        self.steered = {
            number: (target.goal.on(domain), 0 if level is None else domain.tensor(level[target.index]))
            for number, target in enumerate(targets)
            if target.goal
        }
        """The goal and the level of each target that names a signal, by its number."""
        fixed = [target for target in targets if not target.goal]
        self.fixed = StateCost(fixed, cost, stepping, signals) if self.steered else self
        """The same cost without those targets."""
        # This shows a faulty term now, and fills the domain's caches outside inference mode.
        self._further(domain.tensor(0.0).new_zeros(2, *self.shape), 0, None, None, None)

    @property
    def nodal(self) -> "StateCost":
        """The cost of states that hold the parts at the nodes, as these do."""
        return self

    @cached_property
    def quadratic(self) -> QuadraticCost:
        """The targets' share as a quadratic form, which at the mean signals is J without its further terms."""
        domain, steps = self.stepping.domain, self.stepping.steps
        rows = max((len(target.weights) for target in self.targets), default=1)
        weight, centre = (domain.tensor(0.0).new_zeros(count, *self.shape) for count in (rows, steps))
        shares, totals = [], torch.zeros_like(weight)
        for target in self.targets:
            own, index = domain.tensor(target.weights)[:, None], (slice(None), *target.index)
            weight[index] += own
            shares.append(own + 1e-12 * own.mean(0))  # so that a goal is known at steps at which it does not count
            totals[index] += shares[-1]
        for target, values, share in zip(self.targets, self.values, shares, strict=True):
            index = (slice(None), *target.index)
            centre[index] += (share / totals[index]).nan_to_num() * values
        return QuadraticCost(weight.flatten(1), centre.flatten(1), self._tracking(centre[:, None], 1, None)[:, 0])

    @cached_property
    def importance(self) -> Tensor:
        """How much the targets weigh each value of the state on average, (parts, nodes). It is zero outside them."""
        return self.quadratic.weight.mean(0).view(self.shape[0], -1)

    @property
    def has_further_terms(self) -> bool:
        return bool(self.terms or self.running)

    @property
    def goals(self) -> Tensor:
        """The (steps, parts, nodes) values that the targets ask for."""
        return self.quadratic.centre.unflatten(1, (self.shape[0], -1))

    def __call__(
        self,
        states: Tensor,
        first_step: int = 1,
        signals: Tensor | None = None,
        commands: Tensor | None = None,
        parameters: Parameters = None,
    ) -> Tensor:
        """Return the (steps, batch) shares of J of (steps, batch, parts, *grid) states, from `first_step` on."""
        shares = self._tracking(states, first_step, signals, parameters)
        if not self.has_further_terms:
            return shares
        steps = zip(states, itertools.count(first_step - 1), by_step(signals), by_step(commands))
        return shares + torch.stack([self._further(*step, parameters) for step in steps])

    def of_step(
        self,
        state: Tensor,
        step: int,
        signals: Tensor,
        commands: Tensor | None = None,
        parameters: Parameters = None,
    ) -> Tensor:
        """Return the (batch, 1) share of the state that this step has reached, in a form that the kernels can trace."""
        shares = [self._steered_share(number, state, step, signals, parameters) for number in self.steered]
        weight, centre, floor = self.fixed.quadratic
        if len(nodes := self.fixed.importance.flatten().nonzero()[:, 0]):
            error = state.flatten(1)[:, nodes] - centre[:, nodes][step]
            weights = weight[:, nodes, None][step if len(weight) > 1 else 0]
            shares.append(torch.addmm(floor[step], error * error, weights))
        if self.has_further_terms:
            shares.append(self._further(state, step, signals, commands, parameters)[:, None])
        return sum(shares[1:], shares[0])

    def _steered_share(self, number: int, state: Tensor, step: int, signals: Tensor, parameters: Parameters) -> Tensor:
        (goal, level), root, dt = self.steered[number], self.roots[number], self.stepping.dt
        signals = goal.led(signals, step)
        error = state[(slice(None), *self.indices[number])] - (goal(signals, step * dt + dt, parameters) - level)
        if root is not None:
            error = error * root[step if len(root) > 1 else 0]
        return self.sizes[number] * (error * error).flatten(1).sum(1, keepdim=True)

    def mean_squares(self, states: Tensor, signals: Tensor | None = None, parameters: Parameters = None) -> Tensor:
        """Return the (batch, targets) squared errors, averaged over all steps and over each target by its weights."""
        means = states.new_zeros(states.shape[1], len(self.targets))
        for number, square in enumerate(self._squares(states, 1, signals, parameters)):
            values, root = self.values[number], self.roots[number]
            nodes = values[0, 0].numel() if root is None else root.square().sum() / len(root)
            means[:, number] = square.mean(0) / (values.shape[1] * nodes)
        return means

    def _further(
        self, state: Tensor, step: int, signals: Tensor | None, commands: Tensor | None, parameters: Parameters
    ) -> Tensor:
        """Return the (batch,) cost that the running cost and the user's terms give the state at that step's end."""
        with under("cost.running"):
            total = self.running(state, step, signals, parameters) if self.running else state.new_zeros(len(state))
        for term in self.terms:
            if commands is not None or "commands" not in asked_by(term):
                total = total + self.stepping.dt * self._rate(term, state, step, commands, parameters)
        return total

    @under("cost.terms")
    def _rate(self, term: CostTerm, state: Tensor, step: int, commands: Tensor | None, varied: Parameters) -> Tensor:
        stepping, asked = self.stepping, asked_by(term)
        physical = stepping.physical(state)
        keywords: dict[str, Any] = {"commands": commands} if "commands" in asked else {}
        if "parameters" in asked:
            zeros = physical.new_zeros(len(state))
            values: dict[str, Any] = {**stepping.parameters, **(varied or {})}
            keywords["parameters"] = {name: (zeros + values[name]).to(zeros.dtype) for name in values if name[0] != "_"}
        arguments = stepping.fields.join(physical), step * stepping.dt + stepping.dt, stepping.domain
        shapes = "States are (batch, fields, *grid)" + ", and commands (batch, actuators)" * ("commands" in asked)
        rate = call(term, "rate", f"{shapes}.", *arguments, **keywords)
        is_valid = isinstance(rate, Tensor) and rate.shape == state.shape[:1] and not rate.is_complex()
        require(is_valid, "", f"{type(term).__name__}.rate() must return one real number per rollout, (batch,).")
        return rate.to(state.dtype)

    def _tracking(
        self, states: Tensor, first_step: int, signals: Tensor | None, parameters: Parameters = None
    ) -> Tensor:
        shares = zip(self.sizes, self._squares(states, first_step, signals, parameters), strict=True)
        return sum((size * square for size, square in shares), states.new_zeros(states.shape[:2]))

    def _squares(self, states: Tensor, first_step: int, signals: Tensor | None, parameters: Parameters) -> list[Tensor]:
        squares = []
        for number, root in enumerate(self.roots):
            error = self.errors(number, states, first_step, signals, parameters)
            if root is not None:
                error = error * (root[first_step - 1 :][: len(states)] if len(root) > 1 else root)
            norm = torch.linalg.vector_norm(error.flatten(2), dim=-1)  # makes no temporary of the error's size
            squares.append(norm * norm)
        return squares

    def errors(
        self, number: int, states: Tensor, first_step: int, signals: Tensor | None, parameters: Parameters = None
    ) -> Tensor:
        """Return by how much states exceed the target of that number, as (steps, batch, its parts, *its window)."""
        own = states[(slice(None), slice(None), *self.indices[number])]
        if number in self.steered and signals is not None:
            goal, level = self.steered[number]
            steps = torch.arange(first_step, first_step + len(states), dtype=states.dtype, device=states.device)
            signals = goal.led(signals, slice(first_step - 1, first_step - 1 + len(states)))
            return own - (goal(signals, self.stepping.dt * steps[:, None], parameters) - level)
        return own if self.is_zero[number] else own - self.values[number][first_step - 1 :][: len(states), None]


def by_step(values: Tensor | None) -> Iterable[Tensor | None]:
    """Go through (steps, ...) values, or give None at every step."""
    return itertools.repeat(None) if values is None else values


def _on_device(index: slice | np.ndarray, domain: Domain) -> slice | Tensor:
    return index if isinstance(index, slice) else torch.tensor(index, device=domain.device)
