"""A design in closed loop with a task."""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from codesign.control.controller import Controller, in_two_terms, saturate
from codesign.control.design import Design
from codesign.control.feedback import Feedback
from codesign.control.footprints import Basis, Footprints, make_basis
from codesign.control.observer import Observer, Optics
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


class Setup(NamedTuple):
    """The design as it stands, ready to be rolled out."""

    basis: Basis
    observer: Observer
    feedback: Feedback
    first_biases: Tensor


class ClosedLoop:
    def __init__(self, task: Task, design: Design) -> None:
        self.task, self.design = task, design
        self.footprints = Footprints(design.placement, task.domain.device)
        self.optics = Optics(design.sensing, design.policy.resolution, task.domain)
        level = task.stepping.level
        if level is None:
            level = torch.zeros(len(task.fields), *task.domain.shape, dtype=torch.float64)
        self.level = level.to(task.domain.device)
        self.progress = task.domain.tensor(range(task.steps)) / task.steps

    def sample(self, key: tuple[int, ...], rollouts: range, antithetic: bool = False) -> NoiseSample:
        return self.task.noise.sample(key, rollouts, self.design.sensing.error_count, antithetic)

    def sight(self, holds_sensors: bool = True) -> tuple[Observer, Tensor]:
        """The observer; and in float64, what the physical readings exceed its own by."""
        positions = self.level.new_empty(0)
        if self.design.sensors.exist:
            positions = self.design.sensor_positions.detach() if holds_sensors else self.design.sensor_positions
        if self.task.stepping.level is None:
            return self.optics(positions), self.level.new_zeros(self.design.network.readings)
        return self.optics(positions), self.optics(positions, torch.float64)(self.level[None])[0]

    def basis(self, width_blend: float = 0.0) -> Basis:
        design, actuators = self.design, self.design.actuators
        footprints = self.footprints(design.positions, design.blended_widths(width_blend))
        ridge = {"ridge": RIDGE_WITH_LIMITS} if actuators.command_limits else {}
        return make_basis(footprints, self.task.noise, design.policy.orthonormal, actuators.command_price, **ridge)

    def setup(self, width_blend: float = 0.0, holds_sensors: bool = False) -> Setup:
        network, linear = self.design.network, self.design.linear
        basis, (observer, level) = self.basis(width_blend), self.sight(holds_sensors)
        gains = None
        if linear is not None:
            gains = linear.gains(level if linear.reads_sensors else self.level.flatten(), self.task.domain.dtype)
        feedback = Feedback(network.layers(level), gains, network.filter_gains(level))
        return Setup(basis, observer, feedback, feedback.layers.first_bias(self.progress))

    def run(
        self,
        noise: NoiseSample,
        gradient: Gradient = "paths_fixed",
        width_blend: float = 0.0,
        holds_sensors: bool = False,
    ) -> Paths:
        """Roll out the policy. With "paths_fixed", autograd sees the drives but not the solver."""
        setup, price = self.setup(width_blend, holds_sensors), self.design.actuators.command_price
        if gradient == "pathwise" and torch.is_grad_enabled():
            states, _, drives = self._roll_out(noise, setup, [None] * self.task.steps)
            return Paths(self.task, noise, states, torch.stack(drives), setup.basis, price)
        states, state_cost, activations = self.record(noise, setup)
        readings, probes = None, setup.observer.probes
        if probes is not None and probes.requires_grad:
            readings = setup.observer.along(states[:-1], noise.sensors)
        driven = self._limit(replay(setup.feedback, setup.first_biases, activations, readings), setup.basis)
        return Paths(self.task, noise, states, driven, setup.basis, price, state_cost)

    @torch.no_grad()
    def run_uncontrolled(self, noise: NoiseSample) -> Paths:
        drives = noise.forcing.new_zeros(*noise.forcing.shape[:2], self.design.wiring.command_count)
        return Paths(self.task, noise, rollout(self.task, noise), drives, self.basis(), 0.0)

    @torch.no_grad()
    def controller(self) -> Controller:
        """The design as it stands, free of the equation and of training."""
        design, dtype = self.design, self.task.domain.dtype
        basis, observer, feedback, _ = self.setup()
        sensor_level = self.sight()[1].view(len(design.sensing.parts), -1)[:, : design.sensing.count]
        return Controller(
            {
                "positions": torch.from_numpy(design.actuator_layout),
                "sensor_positions": torch.from_numpy(design.sensor_layout),
                "widths": design.widths,
                "state_shape": [len(self.task.fields), *self.task.domain.shape],
                "is_complex": self.task.problem.fields.is_complex,
                "has_level": self.task.stepping.level is not None,
                "level": in_two_terms(self.level, dtype),
                "sensor_level": in_two_terms(sensor_level, dtype),
                "horizon": float(self.task.problem.horizon),
                "probes": observer.probes,
                "pools": observer.pools,
                "read_parts": observer.parts,
                "weights": feedback.layers.weights,
                "biases": feedback.layers.biases,
                "time_weight": feedback.layers.time_weight,
                "linear": None if feedback.linear is None else feedback.linear._asdict(),
                "filters": None if feedback.filters is None else feedback.filters._asdict(),
                "to_commands": basis.to_commands,
                "command_limits": design.actuators.command_limits,
            }
        )

    @torch.no_grad()
    def record(self, noise: NoiseSample, setup: Setup) -> Recording:
        """In the kernels where they apply, and otherwise in PyTorch."""
        dynamics, feedback = self.task.simulator.dense, setup.feedback
        is_plain = not (self.design.actuators.command_limits or feedback.memory_size or setup.observer.delay)
        if dynamics is not None and is_plain and native.applies(dynamics, feedback.layers.weights):
            return self._record_in_kernels(noise, setup)
        return self._record_in_pytorch(noise, setup)

    def _record_in_pytorch(self, noise: NoiseSample, setup: Setup) -> Recording:
        weights = setup.feedback.layers.weights
        kept = [noise.forcing.new_empty(*noise.forcing.shape[:2], weight.shape[1]) for weight in weights]
        states, seen, _ = self._roll_out(noise, setup, list(zip(*kept, strict=True)))
        sees_states = setup.observer.is_identity and not setup.feedback.memory_size
        return Recording(states, None, [states[:-1].flatten(2) if sees_states else torch.stack(seen), *kept])

    def _record_in_kernels(self, noise: NoiseSample, setup: Setup) -> Recording:
        simulator, observer = self.task.simulator, setup.observer
        assert isinstance(simulator, Simulator) and simulator.dense is not None
        layers, gains = setup.feedback.layers, setup.feedback.linear
        biases = [setup.first_biases, *layers.biases[1:]]
        matrices = None
        if gains is not None:
            biases[-1] = biases[-1] + gains.shifts
            matrices = gains.matrices if gains.projection is None else gains.projection @ gains.matrices
        feedback = native.DenseFeedback(
            observer.matrix(len(self.task.fields)),
            None if observer.errors is None else observer.errors * noise.sensors,
            layers.weights,
            biases,
            matrices,
            gains is not None and gains.projection is None,
            simulator.on_last_parts(setup.basis.fields),
        )
        weight, centre, floor = self.task.state_cost.completed_square
        start, forcing = simulator.reset(noise.draws), simulator.on_last_parts(noise.forcing)
        states, costs, activations = native.roll_out(simulator.dense, feedback, start, forcing, weight, centre)
        return Recording(states, costs + floor[:, None], activations)

    def _roll_out(
        self, noise: NoiseSample, setup: Setup, slots: list[Any]
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The states, and each step's network inputs and drive. `slots` says where the layers' results go."""
        biases, read = setup.first_biases.unbind(), setup.observer.reader(noise.sensors)
        memory = noise.forcing.new_zeros(noise.forcing.shape[1], setup.feedback.memory_size)
        seen, drives = [], []

        def act(state: Tensor, step: int) -> Tensor:
            nonlocal memory
            seen.append(setup.feedback.inputs(read(state), memory))
            output, memory = setup.feedback(seen[-1], state, step, biases[step], slots[step])
            drives.append(self._limit(output, setup.basis))
            return drives[-1]

        return rollout(self.task, noise, act, setup.basis.fields), seen, drives

    def _limit(self, drives: Tensor, basis: Basis) -> Tensor:
        limits = self.design.actuators.command_limits
        return drives if limits is None else saturate(drives @ basis.to_commands, limits) @ basis.from_commands
