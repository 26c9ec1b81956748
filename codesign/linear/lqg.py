"""The linear-quadratic-Gaussian (LQG) controller: the LQR, acting on a Kalman filter's estimate of the state.

By the separation principle the two are designed apart, and their costs add. See Åström (1970), "Introduction to
Stochastic Control Theory".
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.linear.balanced_truncation import balance
from codesign.linear.gains import Gains
from codesign.linear.kalman import MeasuredSystem, delayed, measured_system
from codesign.linear.lqr import LQRSolution, with_endless_middle
from codesign.linear.model import each
from codesign.linear.transitions import times, transitions

NEGLIGIBLE = 1e-7
"""Hankel singular values below this share of the largest are dropped. Its square is a share of the cost."""


@np.errstate(all="ignore")  # a layout may miss a growing mode
def estimation_cost(
    solution: LQRSolution, system: MeasuredSystem, order: int, actuated: np.ndarray, read: np.ndarray
) -> Tensor:
    """Return what errors in the first `order` states add to the LQR cost, for pairs of actuator and sensor layouts."""
    total = np.zeros(len(actuated))
    for gain, hessian, (_, _, error) in zip(solution.gains, solution.hessians, system.filter(), strict=True):
        errors = error[:, :order, :order] if len(error) == 1 else error[read, :order, :order]
        total += _cost_of_errors(gain.numpy()[actuated, :, :order], hessian.numpy()[actuated], errors)
    return torch.from_numpy(total)


def _cost_of_errors(gain: np.ndarray, hessian: np.ndarray, error: np.ndarray) -> np.ndarray:
    return (times(gain, error) * (hessian @ gain)).sum((1, 2))


class LQGController:
    """The optimal controller for one layout. It sees the readings, followed by the set points.

    Its memory is the predicted deviation of the state from its mean path. With `from_start` it is that from the mean
    first state. That takes more memory, but any one step's gains then make an observer that has no steady error.
    With `is_endless`, its middle sample has the gains of a horizon without end.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        solution: LQRSolution,
        probes: Tensor,
        variances: Tensor,
        delay: int,
        to_commands: Tensor,
        from_start: bool = False,
        is_endless: bool = False,
    ) -> None:
        self.sequel: LQGController | None = None
        """The endless controller whose middle sample is to serve outside the horizon, if not this one's own."""
        solution = with_endless_middle(solution) if is_endless else solution
        model, self.samples = solution.model, solution.samples
        self.system = system = measured_system(model, probes[None], variances, delay, solution.period)
        self.readout, self.to_commands, self.set_points = system.readout[0], to_commands, model.set_points
        self.memory_size, self.reading_count, self.told = self.readout.shape[1], len(probes), model.told
        self.transitions = each(system.transition, lambda matrix: matrix.view(self.memory_size, -1))
        self._forward = transitions()
        self.gains = [system.widened(gain[0]) for gain in solution.gains]
        self.controls = each(solution.controls, lambda control: system.widened(control[0].T))
        self.hessians = [hessian[0] for hessian in solution.hessians]
        self.feedforward = [shift[0, :, 1:].T for shift in solution.shifts]
        filtered, self.objective = [], solution.objective.item()
        for gain, hessian, (correction, seen, error) in zip(self.gains, self.hessians, system.filter(), strict=True):
            filtered.append((correction[0], seen[0]))
            self.objective += _cost_of_errors(gain.numpy(), hessian.numpy(), error).item()
        if is_endless and np.isfinite((settled := system.settled())[0]).all():
            filtered[self.samples[len(filtered) // 2]] = settled[0][0], settled[1][0]
        self.corrections, self._seen = (each(own, torch.from_numpy) for own in zip(*filtered, strict=True))

        states, self.mean_drives = solution.mean_path()
        readout, rest = model.readout(probes).T, 0 if model.rest is None else (model.rest @ probes.T)
        self.mean_readings = states @ readout
        """Like the mean drives, (steps, 1 + set points, size): the mean, and its change for a unit of each."""
        self.mean_readings[:, 0] += rest
        self.mean_readings = delayed(self.mean_readings, delay)

        reference = states[:1, 0].expand_as(states[:, 0]) if from_start else states[:, 0]
        states = torch.cat([states[:, :1] - reference[:, None], states[:, 1:]], dim=1)
        waiting = [delayed(states @ readout, steps) for steps in range(1, delay + 1)]
        self.mean_memories = torch.cat([states, *waiting], dim=2)
        self.reference_readings = delayed(reference @ readout + rest, delay)
        deviations = self.mean_memories[:, 0]
        self.reference_drives = self.mean_drives[:, 0] + (torch.stack(self.gains) @ deviations[..., None])[..., 0]
        self.drifts = torch.zeros_like(deviations)
        """What moves the memory in each step, beside the memory itself and the drives' deviations."""
        for step, transition in enumerate(model.transition if from_start else ()):
            pushed = self.reference_drives[step] @ self.controls[step]
            self.drifts[step] = pushed + system.widened(transition @ reference[0] + model.offset[step] - reference[0])

    def __call__(self, seen: Tensor, memory: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """Return the physical commands, and the memory at the next sample."""
        if self.samples[step] != step:
            return seen.new_zeros(len(seen), len(self.to_commands)), memory
        drives, memory = self._respond(seen, memory, step)
        return drives @ self.to_commands, memory

    def _respond(self, seen: Tensor, memory: Tensor, step: int) -> tuple[Tensor, Tensor]:
        readings, set_points = seen.split([self.reading_count, len(self.set_points.variances)], dim=1)
        readings = readings - self.reference_readings[step]
        if self.told:
            readings = torch.cat([readings, set_points - self.told.levels], dim=1)
        innovations = readings - memory @ self.readout.T
        estimate = memory + innovations @ self.corrections[step].T
        drives = -estimate @ self.gains[step].T - (set_points - self.set_points.means[step]) @ self.feedforward[step]
        for later in self._period_from(step):
            estimate = self._forward(self.transitions[later])(estimate)
            estimate = estimate + drives @ self.controls[later] + self.drifts[later]
        return drives + self.reference_drives[step], estimate

    def _period_from(self, step: int) -> list[int]:
        """List the steps until the next sample. For any past the horizon, those of the period before stand in."""
        period = self.system.period
        return [later if later < len(self.gains) else later - period for later in range(step, step + period)]

    def compressed(self, size: int) -> Gains:
        """Reduce the controller to a memory of that size, by balanced truncation."""
        if self.sequel is None:
            return self._projected(size, *self._balanced[:2])
        within, outside = (own._projected(size, *self.sequel._balanced[:2]) for own in (self, self.sequel))
        return within.followed_by(outside)

    def _projected(self, size: int, into: Tensor, back: Tensor) -> Gains:
        into, back = pad(into, (0, 0, 0, size - len(into))), pad(back, (0, size - len(into)))  # or cut
        seen = self.reading_count + len(self.set_points.variances)
        # The response is affine, so it is read off at zero and at each unit.
        units = pad(torch.block_diag(torch.eye(seen, dtype=torch.float64), back.T), (0, 0, 1, 0))
        responses, intakes = {}, {}
        for step in set(self.samples):
            drives, memory = self._respond(units[:, :seen], units[:, seen:], step)
            responses[step], intake = torch.cat([drives, memory @ into.T], dim=1), self.controls[step]
            for later in self._period_from(step)[1:]:
                intake = intake @ self.transitions[later].T
            intakes[step] = intake @ into.T
        table, intake = (torch.stack([own[step] for step in self.samples]) for own in (responses, intakes))
        return Gains(None, table[:, 1:] - table[:, :1], table[:, 0], size, intake).times(self.to_commands)

    @property
    def hankel_values(self) -> Tensor:
        """The weight of each balanced state, from the largest down. Dropping one costs about its square."""
        return self._balanced[2]

    @cached_property
    def _balanced(self) -> tuple[Tensor, Tensor, Tensor]:
        spread = self.spread()
        into, back = balance(spread, self._importance(), self.memory_size, NEGLIGIBLE)
        return into, back, (into @ spread * into).sum(1)

    def spread(self) -> Tensor:
        """Return the memory's second moment in closed loop, summed over the steps."""
        means = self.mean_memories * pad(self.set_points.variances, (1, 0), value=1.0).sqrt()[:, None]
        total = means.flatten(0, 1).T @ means.flatten(0, 1)
        covariance = torch.zeros_like(total)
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
