"""A design's actuators and sensors at any layout, for trying layouts that are not the design's own."""

import numpy as np
import torch
from torch import Tensor

from codesign.control.design import Design
from codesign.control.hardware.base_motion import base_acceleration
from codesign.control.hardware.footprints import Footprints
from codesign.control.hardware.measurement import Measurement, MeasurementModel
from codesign.control.hardware.ratings import Ratings
from codesign.control.policies.feedback import Feedback, Law
from codesign.control.task import Task
from codesign.linear.accelerations import BaseMotion, with_accelerations
from codesign.linear.identification import Identified
from codesign.linear.model import LinearModel
from codesign.rollouts.agent import Agent
from codesign.space.domain import CPU


class Hardware:
    """Places the design's hardware on a task in float64 on the CPU, without gradients."""

    def __init__(self, task: Task, design: Design) -> None:
        self.task, self.placement, self.widths = task, design.placement, design.widths.detach().cpu()
        self.footprints = Footprints(design.placement, CPU)
        self.measurement_model = MeasurementModel(design.sensed, None, task.domain)
        self.ratings = Ratings(design.actuators, design.actuated.command_count, design.period, task)

    def fields(self, layouts: np.ndarray) -> Tensor:
        """Return the (..., commands, channels * nodes) footprints of (..., rows, dims) layouts."""
        return self.footprints(torch.from_numpy(self.placement.actuators_of(layouts)), self.widths)

    def mean_fields(self, layouts: np.ndarray) -> Tensor:
        """Return the (..., commands, channels * nodes) footprints, times the actuators' mean gains."""
        fields, gains = self.fields(layouts), self.ratings.gains
        if not gains:
            return fields
        return fields * gains.means.T[self.placement.actuators.wiring].repeat_interleave(self.ratings.repeats, dim=0)

    def forcing(self, layouts: np.ndarray) -> Tensor:
        """Return the forcing that those footprints make."""
        return self.footprints.forcing(self.fields(layouts))

    def as_sensed(self, known: Identified) -> LinearModel:
        """Return the model with any further states that the sensors read."""
        task, sensed, model = self.task, self.measurement_model.sensed, known.model
        if not sensed.accelerometers:
            return model
        at_means = model.offset[:, :0]
        if sensed.accelerometers.from_base is not None:
            at_means = base_acceleration(task, task.signals.means.expand(task.steps, -1)[:, None], {})[:, 0]
        base = known.base or BaseMotion(at_means, at_means.new_zeros(at_means.shape[1], 0))
        is_velocity = torch.zeros(task.stepping.shape, dtype=torch.bool)
        is_velocity[1 if sensed.reduction else sensed.parts] = True
        return with_accelerations(model, is_velocity.flatten(), sensed.accelerometers.window, base)

    def agent(self, layout: np.ndarray, law: Law | None, reads_sensors: bool) -> Agent:
        """Close the loop with a feedback that gives unlimited commands, from the sensors or from the whole state."""
        measurement = Measurement(None, [])
        if reads_sensors:
            measurement = self.measurement_model(torch.from_numpy(self.placement.sensors_of(layout)))
        basis = self.footprints.basis(self.fields(layout), self.task.noise, orthonormal=False)
        feedback = Feedback(linear=law, linear_sees_state=not reads_sensors, limiter=self.ratings.limiter(basis))
        return Agent(measurement, feedback, self.ratings.actuation(basis))
