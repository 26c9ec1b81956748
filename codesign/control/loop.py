"""A design in closed loop with a task."""

from typing import Literal

import torch
from torch import Tensor

from codesign.control.controller import Controller, saturate
from codesign.control.design import Design
from codesign.control.footprints import Basis, Footprints, make_basis
from codesign.control.observer import make_observer
from codesign.control.problem import Task
from codesign.control.replay import replay
from codesign.control.rollout import Paths, rollout
from codesign.spde.noise import NoiseSample

Gradient = Literal["paths_fixed", "pathwise"]

# Limited commands cannot form the large opposed pairs that a fully orthonormal basis would ask for.
RIDGE_WITH_LIMITS = 1e-2


class ClosedLoop:
    def __init__(self, task: Task, design: Design) -> None:
        self.task, self.design = task, design
        self.footprints = Footprints(design.placement, task.domain.device)
        self.observer = make_observer(design.sensors, design.policy.resolution, task.domain)
        self.progress = task.domain.tensor(range(task.steps)) / task.steps

    def sample(self, key: tuple[int, ...], rollouts: range, antithetic: bool = False) -> NoiseSample:
        sensors = len(self.design.network.input_scale) if self.observer.noise else 0
        return self.task.noise.sample(key, rollouts, sensors, antithetic)

    def read(self, state: Tensor, noise: NoiseSample, step: int) -> Tensor:
        """What the policy sees of a state."""
        readings = self.observer(state)
        return readings.add(noise.sensors[step], alpha=self.observer.noise) if self.observer.noise else readings

    def basis(self) -> Basis:
        design, actuators = self.design, self.design.actuators
        footprints = self.footprints(design.positions, design.widths)
        ridge = {"ridge": RIDGE_WITH_LIMITS} if actuators.command_limits else {}
        return make_basis(footprints, self.task.noise, design.policy.orthonormal, actuators.command_price, **ridge)

    def run(self, noise: NoiseSample, gradient: Gradient = "paths_fixed") -> Paths:
        """Roll out the policy. With "paths_fixed", autograd sees the drives but not the solver."""
        basis, layers = self.basis(), self.design.network.layers()
        first_biases = layers.first_bias(self.progress)
        biases = first_biases.unbind()
        through_solver = gradient == "pathwise" and torch.is_grad_enabled()
        kept = [noise.forcing.new_empty(*noise.forcing.shape[:2], w.shape[1]) for w in layers.weights]
        slots = [None] * self.task.steps if through_solver else list(zip(*kept, strict=True))
        seen: list[Tensor] = []
        drives: list[Tensor] = []

        def feedback(state: Tensor, step: int) -> Tensor:
            readings = self.read(state, noise, step)
            seen.append(readings)
            drives.append(self._limit(layers(readings, biases[step], slots[step]), basis))
            return drives[-1]

        with torch.set_grad_enabled(through_solver):
            states = rollout(self.task, noise, feedback, basis.fields)
        if through_solver:
            driven = torch.stack(drives)
        else:
            inputs = states[:-1].flatten(2) if self.observer.is_identity else torch.stack(seen)
            driven = self._limit(replay(layers, first_biases, [inputs, *kept]), basis)
        return Paths(self.task, noise, states, driven, basis, self.design.actuators.command_price)

    @torch.no_grad()
    def run_uncontrolled(self, noise: NoiseSample) -> Paths:
        drives = noise.forcing.new_zeros(*noise.forcing.shape[:2], self.design.actuators.count)
        return Paths(self.task, noise, rollout(self.task, noise), drives, self.basis(), 0.0)

    @torch.no_grad()
    def controller(self) -> Controller:
        """The design as it stands, free of the equation and of training."""
        layers = self.design.network.layers()
        return Controller(
            {
                "positions": torch.from_numpy(self.design.layout),
                "widths": self.design.widths,
                "state_shape": [len(self.task.fields), *self.task.domain.shape],
                "horizon": float(self.task.problem.horizon),
                "probes": self.observer.probes,
                "pools": self.observer.pools,
                "weights": layers.weights,
                "biases": layers.biases,
                "time_weight": layers.time_weight,
                "to_commands": self.basis().to_commands,
                "command_limits": self.design.actuators.command_limits,
            }
        )

    def _limit(self, drives: Tensor, basis: Basis) -> Tensor:
        limits = self.design.actuators.command_limits
        return drives if limits is None else saturate(drives @ basis.to_commands, limits) @ basis.from_commands
