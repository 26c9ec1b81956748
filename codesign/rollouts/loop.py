"""A design in closed loop with a task."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from codesign.control.controller import Controller, in_two_terms, saturate
from codesign.control.design import Design
from codesign.control.footprints import Basis, Footprints, make_basis
from codesign.control.linear_feedback import Gains
from codesign.control.observer import make_observer
from codesign.control.policy import Layers
from codesign.control.task import Task
from codesign.native import closed_loop as native
from codesign.rollouts.paths import Paths, rollout
from codesign.rollouts.replay import replay
from codesign.spde.noise import NoiseSample
from codesign.spde.stepping.simulator import Simulator

Gradient = Literal["paths_fixed", "pathwise"]

# Limited commands cannot form the large opposed pairs that a fully orthonormal basis would ask for.
RIDGE_WITH_LIMITS = 1e-2


class Recording(NamedTuple):
    """What a rollout without autograd leaves behind."""

    states: Tensor
    state_cost: Tensor | None
    """Given where it was summed on the way."""
    activations: list[Tensor]
    """The network's input, and then each layer's result."""


class ClosedLoop:
    def __init__(self, task: Task, design: Design) -> None:
        self.task, self.design = task, design
        self.footprints = Footprints(design.placement, task.domain.device)
        self.observer = make_observer(design.sensors, design.policy.resolution, task.domain)
        exact = task.problem.domain()
        self.level = exact.tensor(0.0).expand(len(task.fields), *exact.shape)
        if task.stepping.level is not None:
            self.level = task.stepping.level
        level = make_observer(design.sensors, design.policy.resolution, exact)(self.level[None])[0]
        self.reading_level = level.to(task.domain.device)
        """In float64, what the physical readings exceed the policy's by."""
        self.flat_level = self.level.flatten().to(task.domain.device)
        self.progress = task.domain.tensor(range(task.steps)) / task.steps

    def sample(self, key: tuple[int, ...], rollouts: range, antithetic: bool = False) -> NoiseSample:
        sensors = len(self.design.network.input_scale) if self.observer.noise else 0
        return self.task.noise.sample(key, rollouts, sensors, antithetic)

    def read(self, state: Tensor, noise: NoiseSample, step: int) -> Tensor:
        """What the policy sees of a state."""
        readings = self.observer(state)
        return readings.add(noise.sensors[step], alpha=self.observer.noise) if self.observer.noise else readings

    def basis(self, width_blend: float = 0.0) -> Basis:
        design, actuators = self.design, self.design.actuators
        footprints = self.footprints(design.positions, design.blended_widths(width_blend))
        ridge = {"ridge": RIDGE_WITH_LIMITS} if actuators.command_limits else {}
        return make_basis(footprints, self.task.noise, design.policy.orthonormal, actuators.command_price, **ridge)

    def gains(self) -> Gains | None:
        linear = self.design.linear
        return None if linear is None else linear.gains(self.flat_level, self.task.domain.dtype)

    def run(self, noise: NoiseSample, gradient: Gradient = "paths_fixed", width_blend: float = 0.0) -> Paths:
        """Roll out the policy. With "paths_fixed", autograd sees the drives but not the solver."""
        basis, layers = self.basis(width_blend), self.design.network.layers(self.reading_level)
        first_biases = layers.first_bias(self.progress)
        price = self.design.actuators.command_price
        if gradient == "pathwise" and torch.is_grad_enabled():
            states, _, drives = self._roll_out(noise, basis, layers, first_biases, [None] * self.task.steps)
            return Paths(self.task, noise, states, torch.stack(drives), basis, price)
        states, state_cost, activations = self._recorder(layers)(noise, basis, layers, first_biases)
        driven = self._limit(replay(layers, first_biases, activations), basis)
        return Paths(self.task, noise, states, driven, basis, price, state_cost)

    @torch.no_grad()
    def run_uncontrolled(self, noise: NoiseSample) -> Paths:
        drives = noise.forcing.new_zeros(*noise.forcing.shape[:2], self.design.wiring.command_count)
        return Paths(self.task, noise, rollout(self.task, noise), drives, self.basis(), 0.0)

    @torch.no_grad()
    def controller(self) -> Controller:
        """The design as it stands, free of the equation and of training."""
        layers = self.design.network.layers(self.reading_level)
        gains, dtype, sensors = self.gains(), self.task.domain.dtype, len(self.design.sensors.positions)
        sensor_level = self.reading_level.view(len(self.task.fields), -1)[:, :sensors]
        return Controller(
            {
                "positions": torch.from_numpy(self.design.layout),
                "widths": self.design.widths,
                "state_shape": [len(self.task.fields), *self.task.domain.shape],
                "is_complex": self.task.problem.fields.is_complex,
                "has_level": self.task.stepping.level is not None,
                "level": in_two_terms(self.level, dtype),
                "sensor_level": in_two_terms(sensor_level, dtype),
                "horizon": float(self.task.problem.horizon),
                "probes": self.observer.probes,
                "pools": self.observer.pools,
                "weights": layers.weights,
                "biases": layers.biases,
                "time_weight": layers.time_weight,
                "linear": None if gains is None else gains._asdict(),
                "to_commands": self.basis().to_commands,
                "command_limits": self.design.actuators.command_limits,
            }
        )

    def _recorder(self, layers: Layers) -> Callable[[NoiseSample, Basis, Layers, Tensor], Recording]:
        """The kernels where they apply, and otherwise PyTorch."""
        dynamics, has_limits = self.task.simulator.dense, self.design.actuators.command_limits is not None
        if dynamics is None or has_limits or not native.applies(dynamics, layers.weights):
            return self._record_in_pytorch
        return self._record_in_kernels

    @torch.no_grad()
    def _record_in_pytorch(self, noise: NoiseSample, basis: Basis, layers: Layers, first_biases: Tensor) -> Recording:
        kept = [noise.forcing.new_empty(*noise.forcing.shape[:2], weight.shape[1]) for weight in layers.weights]
        states, seen, _ = self._roll_out(noise, basis, layers, first_biases, list(zip(*kept, strict=True)))
        readings = states[:-1].flatten(2) if self.observer.is_identity else torch.stack(seen)
        return Recording(states, None, [readings, *kept])

    @torch.no_grad()
    def _record_in_kernels(self, noise: NoiseSample, basis: Basis, layers: Layers, first_biases: Tensor) -> Recording:
        simulator, observer = self.task.simulator, self.observer
        assert isinstance(simulator, Simulator) and simulator.dense is not None
        gains, biases = self.gains(), [first_biases, *layers.biases[1:]]
        if gains is not None:
            biases[-1] = biases[-1] + gains.shifts
        feedback = native.DenseFeedback(
            observer.matrix(len(self.task.fields)),
            observer.noise * noise.sensors if observer.noise else None,
            layers.weights,
            biases,
            None if gains is None else gains.projection @ gains.matrices,
            simulator.on_last_parts(basis.fields),
        )
        weight, centre, floor = self.task.state_cost.completed_square
        start, forcing = simulator.reset(noise.draws), simulator.on_last_parts(noise.forcing)
        states, costs, activations = native.roll_out(simulator.dense, feedback, start, forcing, weight, centre)
        return Recording(states, costs + floor[:, None], activations)

    def _roll_out(
        self, noise: NoiseSample, basis: Basis, layers: Layers, first_biases: Tensor, slots: list[Any]
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The states, and each step's readings and drive. `slots` says where the layers' results go."""
        biases, gains = first_biases.unbind(), self.gains()
        seen, drives = [], []

        def feedback(state: Tensor, step: int) -> Tensor:
            seen.append(self.read(state, noise, step))
            output = layers(seen[-1], biases[step], slots[step])
            if gains is not None:
                output += gains(state, step)
            drives.append(self._limit(output, basis))
            return drives[-1]

        return rollout(self.task, noise, feedback, basis.fields), seen, drives

    def _limit(self, drives: Tensor, basis: Basis) -> Tensor:
        limits = self.design.actuators.command_limits
        return drives if limits is None else saturate(drives @ basis.to_commands, limits) @ basis.from_commands
