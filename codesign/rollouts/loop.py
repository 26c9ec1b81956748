"""A design in closed loop with a task."""

import math
from contextlib import AbstractContextManager
from dataclasses import replace

import torch
from torch import Tensor

from codesign.backends.native.library import float32_kernels
from codesign.backends.threads import one_thread_if
from codesign.control.controller import Controller
from codesign.control.design import Design
from codesign.control.forced_fields import forced_fields
from codesign.control.hardware.footprints import Basis
from codesign.control.hardware.measurement import Measurement
from codesign.control.losses import Gradient
from codesign.control.task import Task
from codesign.errors import under
from codesign.rollouts.agent import Agent
from codesign.rollouts.assembly import Assembly
from codesign.rollouts.driving import Driving
from codesign.rollouts.pasts import Settling
from codesign.rollouts.paths import Paths, run_agent, run_uncontrolled
from codesign.rollouts.rollout import rollout
from codesign.rollouts.sensing import Sensing
from codesign.rollouts.streams import Stream, draw
from codesign.rollouts.workload import budget_of
from codesign.spde.noise import NoiseSample

EXPLORATION = 0.3
"""The size of the exploring noise along each footprint, as a share of the network's typical output."""
SMALL_UPDATE = 1 << 22
"""An update that draws fewer random numbers than this runs PyTorch on one thread."""


class ClosedLoop:
    """Rolls out a design on a task, for training and for evaluation.

    Args:
        trained: The loop for which the controller was made, if that is another. The controller then keeps that one's
            horizon. Unless the design has a network of its own, it also keeps its basis, limits and idea of the lag.
    """

    def __init__(self, task: Task, design: Design, trained: "ClosedLoop | None" = None) -> None:
        assert task.forced == forced_fields(task.problem, design.actuators), "the task was not told of the actuators"
        self.task, self.design, self._trained = task, design, trained and trained.trained
        is_same_network = trained is not None and trained.design.network is design.network
        known = (trained.driving.trained or trained.driving) if trained and is_same_network else None
        self.driving: Driving = Driving(task, design, known)
        self.sensing = Sensing(task, design, known.task if known else None)
        self.assembly = Assembly(task, design, self.sensing, self.driving, self.trained.task if trained else None)
        self.ratings, self.footprints, self.level = self.driving.ratings, self.driving.footprints, self.sensing.level
        self.measurement_model = self.sensing.model
        self._bounded: dict[float, ClosedLoop] = {}
        self._coarsened: dict[float, ClosedLoop] = {}
        self._exploring: tuple[int, ClosedLoop] | None = None

    @property
    def trained(self) -> "ClosedLoop":
        return self._trained or self

    def bounded(self, bound: float | None) -> "ClosedLoop":
        """Return the same loop with its states clipped to ± bound, so that a rollout that runs away stays finite."""
        if bound is None:
            return self
        if bound not in self._bounded:
            self._bounded[bound] = ClosedLoop(self.task.bounded(bound), self.design, self._trained)
        return self._bounded[bound]

    def from_the_start(self) -> "ClosedLoop":
        """Return the loop for the first horizon alone, if its cost is that of the long run."""
        return ClosedLoop(self.task.first_horizon, self.design, self._trained) if self.task.has_past else self

    def longer(self, horizons: int) -> "ClosedLoop":
        """Return the same controller on the same system, for so many times the horizon."""
        return ClosedLoop(
            self.task.longer(horizons, keep=not budget_of(self.task.problem).frees_memory), self.design, self
        )

    def coarsened(self, factor: float) -> "ClosedLoop":
        """Return the loop with cells so many times as wide. It shares all that is learned, and the starts."""
        if factor == 1:
            return self
        if factor not in self._coarsened:
            task, design = self.task, self.design
            span = math.gcd(design.period, task.steps, design.sensors.delay)  # each must stay a whole number of steps
            stride = span / math.ceil(span / factor - 1e-9)
            with torch.inference_mode(False), under("model.optimizer.coarsening"):
                grid = task.problem.grid.coarsened(factor, task.domain.periodic.tolist())
                problem = replace(task.problem, grid=grid, dt=stride * task.dt)
                moved = design.on(problem, 1 / stride).to(task.domain.device)
                moved.fractions = design.fractions
                self._coarsened[factor] = ClosedLoop(task.with_problem(problem), moved, self)
        self._coarsened[factor].task.prices = self.task.prices
        return self._coarsened[factor]

    def exploring(self, gradient: Gradient) -> "ClosedLoop":
        """Return the loop on which to train. The score function learns from noise, so a field without any gets some."""
        if gradient != "score_function" or self.task.forced.all_have_noise:
            return self
        scale = self.design.network.output_scale
        if self._exploring is None or self._exploring[0] != scale._version:  # reading the scale waits for the device
            exploring = ClosedLoop(self.task.exploring(self.exploration), self.design, self._trained)
            self._exploring = scale._version, exploring
        return self._exploring[1]

    @property
    def exploration(self) -> float:
        """The amplitude of the noise that a field without any gets for exploring."""
        return EXPLORATION * self.design.network.output_scale.item() * math.sqrt(self.task.dt * self.task.rho)

    def suitable_threads(self, rollouts: int) -> AbstractContextManager[None]:
        """Limit PyTorch to one thread for a small update, of which the C kernels do most."""
        is_small = self.task.steps * rollouts * self.task.noise.size < SMALL_UPDATE
        return one_thread_if(is_small and bool(float32_kernels(self.assembly.progress)))

    def sample(self, key: tuple[int, ...], rollouts: range, antithetic: bool = False, switched: int = 0) -> NoiseSample:
        task, errors = self.task, self.design.sensed.error_count
        noise = draw(task, self.ratings, errors, key, rollouts, antithetic, switched)

        def earlier(number: int) -> NoiseSample:
            is_quiet = not (errors or any(channel.amplitude for channel in task.noise.channels))
            return noise if is_quiet else task.noise.sample((*key, Stream.LIVES, number), rollouts, errors, antithetic)

        return replace(noise, past=Settling(earlier, task.signals)) if task.has_past else noise

    def measurement(self, holds_sensors: bool = True) -> tuple[Measurement, Tensor]:
        """Return the measurement, and the float64 level that turns its readings into physical ones."""
        return self.sensing.measurement(holds_sensors)

    def nodal_measurement(self) -> Measurement:
        return self.sensing.nodal_measurement()

    def level_seen(self, reading_level: Tensor) -> Tensor:
        return self.sensing.level_seen(reading_level)

    def basis(self, width_blend: float = 0.0) -> Basis:
        return self.driving.basis(width_blend)

    def agent(self, width_blend: float = 0.0, holds_sensors: bool = False) -> Agent:
        """Return the design as it stands, ready to be rolled out."""
        return self.assembly.agent(width_blend, holds_sensors)

    def controller(self) -> Controller:
        """Export the design as it stands, free of the equation and of training. It takes states at the nodes."""
        return self.assembly.controller()

    def run(
        self,
        noise: NoiseSample,
        gradient: Gradient = "score_function",
        width_blend: float = 0.0,
        holds_sensors: bool = False,
    ) -> Paths:
        """Roll out the policy. With "score_function", autograd sees the drives but not the solver."""
        agent = self.agent(width_blend, holds_sensors)
        return run_agent(self.task, noise, agent, through_solver=gradient == "pathwise")

    @torch.no_grad()
    def memories(self, noise: NoiseSample) -> Tensor:
        """Roll out the design, and return the (steps, batch, size) memory with which its feedback began each step."""
        return rollout(self.task, noise, self.agent()).memories[0]

    @torch.no_grad()
    def run_uncontrolled(self, noise: NoiseSample) -> Paths:
        return run_uncontrolled(self.task, noise, self.basis(), self.design.learned.values())
