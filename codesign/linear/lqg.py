"""The linear-quadratic-Gaussian (LQG) controller: the LQR, acting on a Kalman filter's estimate of the state.

By the separation principle the two are designed apart, and their costs add. See Åström (1970), "Introduction to
Stochastic Control Theory".
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.linear.balanced_truncation import balance
from codesign.linear.gains import Gains
from codesign.linear.kalman import MeasuredSystem, delayed, measured_system
from codesign.linear.lqr import LQRSolution
from codesign.linear.model import LinearModel, each

NEGLIGIBLE = 1e-7
"""Hankel singular values below this share of the largest are dropped. Its square is a share of the cost."""


def estimation_cost(solution: LQRSolution, system: MeasuredSystem, actuated: Tensor, read: Tensor) -> Tensor:
    """Return what estimation errors add to the LQR cost, for pairs of an actuator layout and a sensor layout."""
    total = torch.zeros(len(actuated), dtype=torch.float64)
    for gain, hessian, (_, _, error) in zip(solution.gains, solution.hessians, system.filter(), strict=True):
        gain, order = gain[actuated], gain.shape[-1]
        total += (gain @ error[read, :order, :order] * (hessian[actuated] @ gain)).sum((1, 2))
    return total


class LQGController:
    """The optimal controller for one layout. Its memory is the predicted deviation of the state from its mean."""

    def __init__(
        self,
        model: LinearModel,
        solution: LQRSolution,
        probes: Tensor,
        variances: Tensor,
        delay: int,
        to_commands: Tensor,
    ) -> None:
        self.system = system = measured_system(model, probes[None], variances, delay)
        self.readout, self.to_commands = system.readout[0], to_commands
        self.memory_size = self.readout.shape[1]
        self.transitions = [matrix.view(self.memory_size, -1) for matrix in system.transition]
        self.gains = [system.widened(gain[0]) for gain in solution.gains]
        self.controls = each(solution.controls, lambda control: system.widened(control[0].T))
        self.hessians = [hessian[0] for hessian in solution.hessians]
        self.corrections, self._seen = zip(*((gain[0], seen[0]) for gain, seen, _ in system.filter()), strict=True)
        states, self.mean_drives = solution.mean_path(model)
        means = states @ model.readout(probes).T
        self.mean_readings = delayed(means if model.rest is None else means + model.rest @ probes.T, delay)

    def __call__(self, readings: Tensor, memory: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """Return the physical commands and the next memory."""
        drives, memory = self._deviations(readings - self.mean_readings[step], memory, step)
        return (drives + self.mean_drives[step]) @ self.to_commands, memory

    def _deviations(self, readings: Tensor, memory: Tensor, step: int) -> tuple[Tensor, Tensor]:
        estimate = memory + (readings - memory @ self.readout.T) @ self.corrections[step].T
        drives = -estimate @ self.gains[step].T
        return drives, estimate @ self.transitions[step].T + drives @ self.controls[step]

    def compressed(self, size: int) -> Gains:
        """Reduce the controller to a memory of that size, by balanced truncation."""
        into, back = balance(self.spread(), self._importance(), size, NEGLIGIBLE)
        into, back = pad(into, (0, 0, 0, size - len(into))), pad(back, (0, size - len(into)))
        readings = len(self.readout)
        units = torch.block_diag(torch.eye(readings, dtype=torch.float64), back.T)
        unit_readings, unit_memories = units[:, :readings], units[:, readings:]
        responses = [self._deviations(unit_readings, unit_memories, step) for step in range(len(self.gains))]
        matrices = torch.stack([torch.cat([drives, memory @ into.T], dim=1) for drives, memory in responses])
        shifts = pad(self.mean_drives, (0, size)) - (self.mean_readings[:, None] @ matrices[:, :readings])[:, 0]
        intake = torch.stack(self.controls) @ into.T
        return Gains(None, matrices, shifts, size, intake).times(self.to_commands)

    def spread(self) -> Tensor:
        """Return the memory's covariance in closed loop, summed over the steps."""
        total = covariance = torch.zeros(self.memory_size, self.memory_size, dtype=torch.float64)
        for step, (correction, seen) in enumerate(zip(self.corrections, self._seen, strict=True)):
            closed = self.transitions[step] - self.controls[step].T @ self.gains[step]
            covariance = closed @ (covariance + correction @ seen) @ closed.T
            total = total + covariance
        return total

    def _importance(self) -> Tensor:
        """Return what an error in the memory costs until the readings correct it, summed over the steps."""
        total = cost = torch.zeros(self.memory_size, self.memory_size, dtype=torch.float64)
        for step in reversed(range(len(self.gains))):
            gain, transition = self.gains[step], self.transitions[step]
            kept = torch.eye(self.memory_size, dtype=torch.float64) - self.corrections[step] @ self.readout
            cost = kept.T @ (gain.T @ self.hessians[step] @ gain + transition.T @ cost @ transition) @ kept
            total = total + cost
        return total
