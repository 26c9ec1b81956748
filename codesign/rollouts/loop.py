"""A design in closed loop with a task."""

import math
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from codesign.backends.native.library import float32_kernels
from codesign.backends.threads import one_thread_if
from codesign.control.controller import Controller, in_two_terms
from codesign.control.design import Design
from codesign.control.hardware.footprints import Basis, Footprints
from codesign.control.hardware.measurement import Measurement, MeasurementModel
from codesign.control.hardware.ratings import Ratings
from codesign.control.losses import Gradient
from codesign.control.policies.feedback import Feedback
from codesign.control.policies.integrator import Integrator
from codesign.control.policies.limiter import Limiter
from codesign.control.task import Task
from codesign.linear.gains import Gains
from codesign.rollouts.agent import Agent
from codesign.rollouts.backpropagation import differentiable_paths
from codesign.rollouts.paths import Paths, run_agent, run_uncontrolled
from codesign.rollouts.rollout import rollout
from codesign.rollouts.streams import draw
from codesign.spde.noise import NoiseSample

# Limited commands cannot form the large opposed pairs that a fully orthonormal basis would ask for.
RIDGE_WITH_LIMITS = 1e-2
EXPLORATION = 0.3
"""The size of the exploring noise along each footprint, as a share of the network's typical output."""
SMALL_UPDATE = 1 << 22
"""An update that draws fewer random numbers than this runs PyTorch on one thread."""


class ClosedLoop:
    """Rolls out a design on a task, for training and for evaluation.

    Args:
        trained: The loop for which the controller was made, if that is another. The controller then keeps that one's
            basis, limits, horizon and idea of the lag.
    """

    def __init__(self, task: Task, design: Design, trained: "ClosedLoop | None" = None) -> None:
        self.task, self.design, self._trained = task, design, trained and trained.trained
        self.ratings = Ratings(design.actuators, design.actuated.command_count, design.period, task)
        self.footprints = Footprints(design.placement, task.domain.device)
        self.measurement_model = MeasurementModel(design.sensed, design.policy.resolution, task.domain)
        if not design.sensors.exist:  # now, so that no update waits for their upload
            self.measurement_model.pools(task.domain.dtype)
        level = task.stepping.level
        if level is None:
            level = torch.zeros(task.stepping.shape, dtype=torch.float64)
        self.level = level.to(task.domain.device)
        self._kept_gains: tuple[list[tuple[int, int]], Gains | None] = [], None
        self._bounded: dict[float, ClosedLoop] = {}
        self._exploring: tuple[int, ClosedLoop] | None = None
        original = self.trained.task
        self.progress = task.domain.tensor(range(task.steps)) / original.steps * (task.dt / original.dt)

    @property
    def trained(self) -> "ClosedLoop":
        return self._trained or self

    def bounded(self, bound: float | None) -> "ClosedLoop":
        """Return the same loop with its states clipped to ± bound, so that a rollout that runs away stays finite."""
        if bound is None:
            return self
        if bound not in self._bounded:
            self._bounded[bound] = ClosedLoop(self.task.bounded(bound), self.design)
        return self._bounded[bound]

    def longer(self, horizons: int) -> "ClosedLoop":
        """Return the same controller on the same system, for so many times the horizon."""
        task = self.task
        problem = replace(task.problem, horizon=horizons * task.problem.horizon)
        longer = Task(problem, task.domain.device, task.domain.dtype, task.stepping.substeps)
        return ClosedLoop(longer, self.design, self)

    def exploring(self, gradient: Gradient) -> "ClosedLoop":
        """Return the loop on which to train. The score function learns from noise, so a field without any gets some."""
        if gradient != "score_function" or all(self.task.problem.amplitudes.values()):
            return self
        scale = self.design.network.output_scale
        if self._exploring is None or self._exploring[0] != scale._version:  # reading the scale waits for the device
            self._exploring = scale._version, ClosedLoop(self.task.exploring(self.exploration), self.design)
        return self._exploring[1]

    @property
    def exploration(self) -> float:
        """The amplitude of the noise that a field without any gets for exploring."""
        return EXPLORATION * self.design.network.output_scale.item() * math.sqrt(self.task.dt * self.task.rho)

    def suitable_threads(self, rollouts: int) -> AbstractContextManager[None]:
        """Limit PyTorch to one thread for a small update, of which the C kernels do most."""
        is_small = self.task.steps * rollouts * self.task.noise.size < SMALL_UPDATE
        return one_thread_if(is_small and bool(float32_kernels(self.progress)))

    def sample(self, key: tuple[int, ...], rollouts: range, antithetic: bool = False, switched: int = 0) -> NoiseSample:
        return draw(self.task, self.ratings, self.design.sensed.error_count, key, rollouts, antithetic, switched)

    def measurement(self, holds_sensors: bool = True) -> tuple[Measurement, Tensor]:
        """Return the measurement, and the float64 level that turns its readings into physical ones."""
        design, positions, on_host = self.design, self.level.new_empty(0), None
        if self._trained and self.task.stepping.reduction and not design.sensors.exist:
            return self._as_trained_modes, self.level.new_zeros(design.network.readings)
        if design.sensors.exist:
            positions = design.sensor_positions.detach() if holds_sensors else design.sensor_positions
            on_host = design.sensor_layout if self.task.problem.mesh else None
        measurement = self.measurement_model(positions, on_host=on_host)
        if self.task.stepping.level is None:
            return measurement, self.level.new_zeros(design.network.readings)
        return measurement, self.measurement_model(positions, torch.float64, on_host)(self.level[None])[0]

    @cached_property
    def _as_trained_modes(self) -> Measurement:
        """Express this task's modes in those that a controller of the whole state was trained on."""
        own, known = self.task.stepping.reduction, self.trained.task.stepping.reduction
        assert own is not None and known is not None
        if own is known:
            return Measurement(None, [])
        return Measurement(self.task.domain.tensor(own.to_nodes.T @ known.from_nodes), [], gives_state=True)

    def basis(self, width_blend: float = 0.0) -> Basis:
        design, actuators = self.design, self.design.actuators
        on_host = design.actuator_layout if self.task.problem.mesh else None
        footprints = self.footprints(design.positions, design.blended_widths(width_blend), on_host)
        if self._trained:
            return self.footprints.basis(footprints, self.task.noise, False).expressed_like(self._trained.basis())
        ridge = {"ridge": RIDGE_WITH_LIMITS} if actuators.is_limited else {}
        return self.footprints.basis(
            footprints, self.task.noise, design.policy.orthonormal, actuators.command_price, **ridge
        )

    def agent(self, width_blend: float = 0.0, holds_sensors: bool = False) -> Agent:
        """Return the design as it stands, ready to be rolled out."""
        design, (measurement, level) = self.design, self.measurement(holds_sensors)
        layers, filters = design.network.layers(level, self.progress), design.network.filter_gains(level)
        basis, gains = self.basis(width_blend), self._gains_to_run(level)
        integrator = self._integrator(level) if self._trained else None  # within the horizon of training it rests
        integrator = integrator and integrator._replace(is_active=(self.progress[:, None] >= 1).to(self.progress))
        feedback = Feedback(layers, gains, filters, not design.sensors.exist, self._limiter(basis), integrator)
        actuation = self.ratings.actuation(basis, clips=self._trained is not None)
        return Agent(measurement, feedback, actuation, design.learned.values())

    def level_seen(self, reading_level: Tensor) -> Tensor:
        """Return the flat level of what a linear law sees: that of the readings, or without sensors of the state."""
        return reading_level if self.design.sensors.exist or self.task.stepping.reduction else self.level.flatten()

    def _integrator(self, reading_level: Tensor) -> Integrator | None:
        table = self.design.integrator
        return None if table is None else Integrator.of(table, self.level_seen(reading_level), self.task.domain.dtype)

    def _limiter(self, basis: Basis) -> Limiter:
        return self.trained.ratings.limiter(basis, self.design.network.output_scale)

    def _gains_to_run(self, reading_level: Tensor) -> Gains | None:
        """Return the linear gains multiplied out. That can take a fifth of an update, so they are cached."""
        if (linear := self.design.linear) is None:
            return None
        if linear.reads_sensors and self.task.stepping.level is not None:  # their shifts follow the sensors
            return self._by_step(self._linear_gains(reading_level))
        versions = [(buffer.data_ptr(), buffer._version) for buffer in linear.buffers()]
        versions.append((self.trained.design.tells_filter, 0))
        if self._kept_gains[0] != versions:
            with torch.inference_mode(False):
                gains = self._by_step(self._linear_gains(reading_level.clone()))
                self._kept_gains = versions, gains and gains.multiplied_out()
        return self._kept_gains[1]

    def _by_step(self, gains: Gains | None) -> Gains | None:
        """Give gains one row for each of this task's steps, where those are not the steps of training."""
        return gains.at(self.progress) if gains and self._trained else gains

    def _linear_gains(self, reading_level: Tensor) -> Gains | None:
        if (linear := self.design.linear) is None:
            return None
        return linear.gains(self.level_seen(reading_level), self.task.domain.dtype, self.trained.design.tells_filter)

    def run(
        self,
        noise: NoiseSample,
        gradient: Gradient = "score_function",
        width_blend: float = 0.0,
        holds_sensors: bool = False,
    ) -> Paths:
        """Roll out the policy. With "score_function", autograd sees the drives but not the solver."""
        agent = self.agent(width_blend, holds_sensors)
        if not torch.is_grad_enabled():
            return run_agent(self.task, noise, agent)
        return differentiable_paths(self.task, noise, agent, through_solver=gradient == "pathwise")

    @torch.no_grad()
    def memories(self, noise: NoiseSample) -> Tensor:
        """Roll out the design, and return the (steps, batch, size) memory with which its feedback began each step."""
        return rollout(self.task, noise, self.agent()).memories[0]

    @torch.no_grad()
    def run_uncontrolled(self, noise: NoiseSample) -> Paths:
        return run_uncontrolled(self.task, noise, self.basis(), self.design.learned.values())

    @torch.no_grad()
    def controller(self) -> Controller:
        """Export the design as it stands, free of the equation and of training. It takes states at the nodes."""
        design, dtype = self.design, self.task.domain.dtype
        reading_level = self.measurement()[1]
        layers = design.network.layers(reading_level, self.progress)
        laws = {
            "linear": self._linear_gains(reading_level),
            "filters": design.network.filter_gains(reading_level),
            "integrator": self._integrator(reading_level),
            "limiter": self._limiter(self.basis()),
        }
        return Controller(
            {
                "positions": torch.from_numpy(design.actuator_layout),
                "sensor_positions": torch.from_numpy(design.sensor_layout),
                "widths": design.widths,
                "horizon": float(self.trained.task.problem.horizon),
                "period": design.period * self.task.dt,
                "set_points": self.task.set_points.names,
                "weights": layers.weights,
                "biases": layers.biases,
                "time_weight": layers.time_weight,
                "writer": layers.writer,
                **{name: None if law is None else law._asdict() for name, law in laws.items()},
                **self._inputs_of_controller(reading_level, dtype),
            }
        )

    def nodal_measurement(self) -> Measurement:
        """Return the measurement of states that hold the parts at the nodes, whatever the system's own hold."""
        design = self.design
        if not (self.task.stepping.reduction and design.sensors.exist):
            return self.measurement()[0]
        model = MeasurementModel(design.sensed.at_nodes(), None, self.task.domain)
        return model(design.sensor_positions.detach(), on_host=design.sensor_layout)

    def _inputs_of_controller(self, reading_level: Tensor, dtype: torch.dtype) -> dict[str, Any]:
        task, sensed, reduction = self.task, self.design.sensed, self.trained.task.stepping.reduction
        shape, measurement = [len(task.fields), *task.domain.shape], self.nodal_measurement()
        sees_modes = reduction is not None and not sensed.count
        sensor_level = reading_level.view(len(sensed.parts), -1) if sensed.count else self.level.new_zeros(shape[0], 0)
        return {
            "state_shape": shape,
            "is_complex": task.problem.fields.is_complex,
            "has_level": task.stepping.level is not None,
            "level": in_two_terms(self.level.new_zeros(shape) if reduction else self.level, dtype),
            "sensor_level": in_two_terms(sensor_level, dtype),
            "probes": None if sees_modes else measurement.probes,
            "pools": measurement.pools,
            "read_parts": measurement.parts,
            "to_modes": task.domain.tensor(reduction.from_nodes) if reduction and sees_modes else None,
        }
