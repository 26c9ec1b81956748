"""What closes the loop: sensors, a feedback and actuators."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.hardware.actuation import Actuation
from codesign.control.hardware.measurement import Measurement
from codesign.control.policies.feedback import Feedback
from codesign.control.task import Task
from codesign.rollouts.sensing import felt_by
from codesign.spde.noise import Exogenous, NoiseSample

Memory = Sequence[Tensor]
"""The controller's memory, the sensors' queue, and then the actuators' states."""
Action = tuple[Tensor, Memory, list[Tensor]]
"""The noise with the control field added, the next memory, and what is to be recorded of the step."""


class Agent(NamedTuple):
    """Reads the state, runs the feedback and drives the actuators. It records `Actuation.step`'s results."""

    measurement: Measurement
    feedback: Feedback
    actuation: Actuation
    learned: Mapping[str, Tensor] | None = None
    """The values that the design gives the problem's learned parameters."""

    def exogenous(self, task: Task, noise: NoiseSample) -> Exogenous:
        return noise.exogenous._replace(sensors=felt_by(self.measurement, task, noise))

    def first_memory(self, state: Tensor) -> Memory:
        remembered = state.new_zeros(len(state), self.feedback.memory_size)
        return remembered, self.measurement.first_queue(state), *self.actuation.at_rest(len(state))

    def act(self, state: Tensor, memory: Memory, outside: Exogenous, step: int) -> Action:
        (remembered, queue, *actuators), basis = memory, self.actuation.basis
        readings, queue = self.measurement.read(state, queue, outside.sensors)
        state = readings if self.measurement.gives_state else state
        drives, following, _ = self.feedback(readings, state, outside.set_points, remembered, step)
        remembered = self.actuation.sampled(following, remembered, step)
        records, actuators = self.actuation.step(drives, actuators, outside.gains, step)
        return torch.addmm(outside.forcing, records[-1], basis.fields), (remembered, queue, *actuators), records

    def record_count(self, noise: NoiseSample) -> int:
        return 1 if self.actuation.passes_drives(noise.gains) else 2

    def commands(self, records: Sequence[Tensor]) -> Tensor | None:
        return self.actuation.commands(records)

    def pairings(self, records: Sequence[Tensor], outside: Exogenous) -> list[Tensor]:
        """Return `Basis.pairings` of a step. Those with the noise lack gradients, which few losses need of them."""
        projections, with_noise, with_itself = self.actuation.basis.pairings(records[-1], outside.forcing)
        return [projections.detach(), with_noise.detach(), with_itself]


class NoControl(NamedTuple):
    """An agent that leaves the system to its noise."""

    learned: Mapping[str, Tensor] | None = None

    def exogenous(self, task: Task, noise: NoiseSample) -> Exogenous:
        return noise.exogenous

    def first_memory(self, state: Tensor) -> Memory:
        return ()

    def act(self, state: Tensor, memory: Memory, outside: Exogenous, step: int) -> Action:
        return outside.forcing, (), []

    def record_count(self, noise: NoiseSample) -> int:
        return 0

    def commands(self, records: Sequence[Tensor]) -> Tensor | None:
        return None

    def pairings(self, records: Sequence[Tensor], outside: Exogenous) -> list[Tensor]:
        return []
