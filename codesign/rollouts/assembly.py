"""Puts a design's parts together: as an agent for rollouts, and as a controller that stands alone."""

from functools import partial

import torch
from torch import Tensor

from codesign.control.controller import Controller
from codesign.control.design import Design
from codesign.control.hardware.footprints import Basis
from codesign.control.policies.feedback import Feedback
from codesign.control.policies.integrator import Integrator
from codesign.control.policies.scaled import Surroundings, clock
from codesign.control.task import Task
from codesign.linear.gains import Gains
from codesign.rollouts.agent import Agent
from codesign.rollouts.driving import Driving
from codesign.rollouts.sensing import Sensing


class Assembly:
    """Builds a design's feedback for a task.

    Args:
        trained: The task on which the controller was trained, if that is another. Its horizon sets the time.
    """

    def __init__(self, task: Task, design: Design, sensing: Sensing, driving: Driving, trained: Task | None) -> None:
        self.task, self.design, self.sensing, self.driving = task, design, sensing, driving
        self.is_as_trained, self.original = trained is None, trained or task
        self.progress = task.domain.tensor(range(task.steps)) / self.original.steps * (task.dt / self.original.dt)
        """Each step's t / horizon."""
        self.clock = clock(self.progress)
        self._kept_gains: tuple[list[tuple[int, int]], Gains | None] = [], None

    def agent(self, width_blend: float, holds_sensors: bool) -> Agent:
        design, driving, (measurement, level) = self.design, self.driving, self.sensing.measurement(holds_sensors)
        basis = driving.basis(width_blend)
        network = design.network.part(self._surroundings(level, basis, holds_sensors))
        integrator = None if self.is_as_trained else self._integrator(level)  # within the horizon of training it rests
        integrator = integrator and integrator._replace(is_active=(self.progress[:, None] >= 1).to(self.progress))
        sees_state = not design.sensors.exist
        feedback = Feedback(network, self._gains_to_run(level), sees_state, driving.limiter(basis), integrator)
        return Agent(measurement, feedback, driving.actuation(basis), design.learned.values())

    @torch.no_grad()
    def controller(self) -> Controller:
        design, level, basis = self.design, self.sensing.measurement()[1], self.driving.basis()
        laws = {
            "linear": self._linear_gains(level),
            "integrator": self._integrator(level),
            "limiter": self.driving.limiter(basis),
        }
        parts = {
            "positions": torch.from_numpy(design.actuator_layout),
            "sensor_positions": torch.from_numpy(design.sensor_layout),
            "widths": design.widths,
            **({"zones": design.actuators.zone_numbers} if design.actuators.zones else {}),
            "horizon": float(self.original.problem.horizon),
            "period": design.period * self.task.dt,
            "set_points": self.task.set_points.names,
            **{name: None if law is None else law._asdict() for name, law in laws.items()},
            **design.network.stored(self._surroundings(level, basis, holds_sensors=True)),
            **self.sensing.stored(level),
        }
        return Controller(parts, design.network.own_module)

    def _surroundings(self, reading_level: Tensor, basis: Basis, holds_sensors: bool) -> Surroundings:
        known = partial(self.driving.as_the_controller_knows, basis)
        positions = partial(self.driving.positions, holds_sensors)
        estimated = 0 if self.design.linear is None else self.design.linear.memory_size
        return Surroundings(reading_level, self.progress, self.clock, estimated, known, positions)

    def _integrator(self, reading_level: Tensor) -> Integrator | None:
        if (table := self.design.integrator) is None:
            return None
        return Integrator.of(table, self.sensing.level_seen(reading_level), self.task.domain.dtype)

    def _gains_to_run(self, reading_level: Tensor) -> Gains | None:
        """Return the linear gains multiplied out. That can take a fifth of an update, so they are cached."""
        if (linear := self.design.linear) is None:
            return None
        if linear.reads_sensors and self.task.stepping.level is not None:  # their shifts follow the sensors
            return self._by_step(self._linear_gains(reading_level))
        versions = [(buffer.data_ptr(), buffer._version) for buffer in linear.buffers()]
        versions.append((self._tells_filter, 0))
        if self._kept_gains[0] != versions:
            with torch.inference_mode(False):
                gains = self._by_step(self._linear_gains(reading_level.clone()))
                self._kept_gains = versions, gains and gains.multiplied_out()
        return self._kept_gains[1]

    def _by_step(self, gains: Gains | None) -> Gains | None:
        """Give gains one row for each of this task's steps, where those are not the steps of training."""
        return gains if gains is None or self.is_as_trained else gains.at(self.progress)

    def _linear_gains(self, reading_level: Tensor) -> Gains | None:
        if (linear := self.design.linear) is None:
            return None
        return linear.gains(self.sensing.level_seen(reading_level), self.task.domain.dtype, self._tells_filter)

    @property
    def _tells_filter(self) -> bool:
        return (self.driving.trained or self).design.tells_filter
