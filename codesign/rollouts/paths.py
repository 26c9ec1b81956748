"""A batch of rollouts, and the terms of its cost."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.control.hardware.actuation import Actuation
from codesign.control.hardware.footprints import Basis
from codesign.control.specs.outcomes import Motion
from codesign.control.specs.prices import penalty
from codesign.control.task import Task
from codesign.rollouts.agent import Agent
from codesign.rollouts.rollout import Recording, rollout
from codesign.spde.noise import NoiseSample


class Terms(NamedTuple):
    """Each step's share of each term, (steps, batch)."""

    state_cost: Tensor
    """The state cost J."""
    noise_term: Tensor
    """N = Σ <Φ, dW>."""
    control_effort: Tensor
    """P = Σ dt <Φ, Φ>."""
    command_cost: Tensor
    """λ/2 Σ dt |u|²."""

    @property
    def control_cost(self) -> Tensor:
        return self.command_cost.add(self.control_effort, alpha=0.5)

    @property
    def objective(self) -> Tensor:
        return self.state_cost + self.control_cost

    @property
    def costs(self) -> Tensor:
        """Each rollout's whole state cost and control cost, as float64 (2, batch). An objective takes these."""
        return torch.stack([cost.sum(0, dtype=torch.float64) for cost in (self.state_cost, self.control_cost)])


class Paths:
    """A batch of rollouts: their noise, their states, and the control that led to them.

    Args:
        control: The (steps, batch, commands) results of `Actuation.step`.
    """

    def __init__(
        self, task: Task, noise: NoiseSample, recording: Recording, actuation: Actuation, *control: Tensor
    ) -> None:
        self.task, self.noise, self.actuation, self.basis = task, noise, actuation, actuation.basis
        self.states, self.state_cost, self.pairings = recording.states, recording.state_cost, recording.pairings
        self.ends, self.memories = recording.ends, recording.memories
        """Each part of the agent's `Memory` as each step began, (steps, batch, any). Without control there is none."""
        self.control, self.drives = control, control[-1]
        """The drives that acted on the field, after the limits, the lag and the gain."""

    @property
    def commands(self) -> Tensor:
        """The (steps, batch, commands) physical commands that the controller gave."""
        return self.actuation.commands(self.control)

    @property
    def physical_states(self) -> Tensor:
        return self.task.stepping.physical(self.states)

    def domain_mean(self, field: str) -> Tensor:
        """Return the (steps, batch) mean of a field over the domain, as measured from its level."""
        domain, values = self.task.domain, self.states[1:, :, self.task.fields.index(field)]
        return domain.integral(values) / domain.integral(torch.ones_like(values[0, 0]))

    def state_costs(self) -> Tensor:
        """Return each step's share of J, (steps, batch)."""
        if self.state_cost is not None:
            return self.state_cost
        commands = self.commands if self.task.state_cost.sees_commands else None
        return self.task.state_cost(self.states[1:], 1, self.noise.signals, commands, self.noise.parameters)

    @property
    def motion(self) -> Motion:
        return Motion(self.states[1:], self.noise.signals, self.commands, self.noise.parameters)

    def spec_excesses(self, names: Iterable[str] | None = None) -> dict[str, Tensor]:
        """Return by how many tolerances each rollout breaks each spec. An attenuation's tolerance is its limit."""
        motion, specs = self.motion, [(name, self.task.specs[name]) for name in names or self.task.specs]
        return {name: own(motion).excess / own.tolerance - int(own.spec.kind == "attenuation") for name, own in specs}

    def terms(self) -> Terms:
        """Return the terms that training minimises. A spec's penalty is known only at the end, so it counts there."""
        terms, prices, specs = self.unpriced_terms(), self.task.prices, self.task.specs
        if not prices.of_specs and prices.on_state_cost == 1:
            return terms
        earlier, last = (prices.on_state_cost * terms.state_cost).split([self.task.steps - 1, 1])
        for name, excess in self.spec_excesses().items() if prices.of_specs else ():
            excess = excess + prices.allowances.get(name, 0)
            last = last + prices.of_specs[name] * penalty(specs[name].spec, excess).to(last.dtype)
        return terms._replace(state_cost=torch.cat([earlier, last]))

    def unpriced_terms(self) -> Terms:
        dt, basis, price = self.task.dt, self.basis, self.actuation.command_price * self.task.dt / 2
        if self.pairings:
            *recorded, with_itself = self.pairings
            with_noise = _WithNoise.apply(self.drives, basis.duals, self.noise.forcing, *recorded)
        else:
            _, with_noise, with_itself = basis.pairings(self.drives, self.noise.forcing)
        terms = Terms(
            self.state_costs(),
            dt * math.sqrt(self.task.rho) * with_noise,
            dt * with_itself,
            price * self.commands.square().sum(-1) if price else torch.zeros_like(with_itself),
        )
        return Terms(*map(self.task.as_reported, terms))


def run_agent(task: Task, noise: NoiseSample, agent: Agent, through_solver: bool = True) -> Paths:
    """Roll out an agent. With autograd on, `through_solver` gives the pathwise gradient, and not the score's."""
    noise = task.with_learned(noise, agent.learned)
    recording = rollout(task, noise, agent, through_solver)
    return Paths(task, noise, recording, agent.actuation, *recording.records)


def run_uncontrolled(
    task: Task, noise: NoiseSample, basis: Basis, learned: Mapping[str, Tensor] | None = None
) -> Paths:
    """Roll out the system without control."""
    noise = task.with_learned(noise, learned)
    drives = noise.forcing.new_zeros(*noise.forcing.shape[:2], len(basis.fields))
    recording = rollout(task, noise)._replace(pairings=[drives, drives[..., 0], drives[..., 0]])  # all are zero
    return Paths(task, noise, recording, Actuation(basis, task.dt), drives)


class _WithNoise(torch.autograd.Function):
    """Gives the recorded pairing of the drives with the noise its gradient."""

    @staticmethod
    def forward(
        context: Any, drives: Tensor, duals: Tensor, noise: Tensor, projections: Tensor, pairing: Tensor
    ) -> Any:
        context.save_for_backward(drives, noise, projections)
        return pairing.view_as(pairing)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        drives, noise, projections = context.saved_tensors
        gradient, of_duals = gradient[..., None], None
        if context.needs_input_grad[1]:
            of_duals = torch.bmm((gradient * drives).mT, noise).sum(0)
        return gradient * projections, of_duals, None, None, None
