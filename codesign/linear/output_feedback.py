"""Static output feedback: a constant gain on the present readings, found by descent on the exact cost.

Levine and Athans (1970), "On the determination of the optimal constant output feedback gains for linear
multivariable systems", give the conditions for an optimum. With the state's covariance and its cost to go held
fixed, the cost is quadratic in the gain. Each step heads for that minimum, as in Anderson and Moore (1971),
"Linear Optimal Control", and so does not depend on the readings' units or on how alike they are.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from codesign.linear.gains import Gains
from codesign.linear.lqg import LQGController

ITERATIONS, HALVINGS = 60, 12
SETTLED = 1e-4
"""The share of the cost that a step must gain."""
RIDGE = 1e-8


class Trial(NamedTuple):
    """A gain, with its cost and the state's covariance at each step."""

    gain: Tensor
    """drives = gain @ readings."""
    excess: float
    """What it costs more than seeing the whole state."""
    covariances: list[Tensor]


def static_output_feedback(optimal: LQGController) -> Gains:
    """Find a constant gain on the readings' deviations from the LQG controller's mean path, which it keeps."""
    best = _tried(optimal, optimal.readout.new_zeros(len(optimal.gains[0]), len(optimal.readout)))
    for _ in range(ITERATIONS if 0 < best.excess < torch.inf else 0):
        before, best = best, _along(optimal, best, _direction(optimal, best))
        if not best.excess < (1 - SETTLED) * before.excess:
            break
    matrix = best.gain.T
    shifts, feedforward = (optimal.mean_drives - optimal.mean_readings @ matrix).tensor_split([1], dim=1)
    matrices = torch.cat([matrix.expand(len(shifts), -1, -1), feedforward], dim=1)
    shifts = (shifts - optimal.set_points.means[:, None] @ feedforward)[:, 0]
    return Gains(None, matrices[optimal.samples], shifts[optimal.samples]).times(optimal.to_commands)


def _tried(optimal: LQGController, gain: Tensor) -> Trial:
    system, total = optimal.system, gain.new_zeros(())
    covariances = [system.initial_covariance.view(optimal.memory_size, -1)]
    from_state, jitter = gain @ optimal.readout, gain * system.variances @ gain.T
    for step, (transition, control) in enumerate(zip(optimal.transitions, optimal.controls, strict=True)):
        miss, closed = from_state + optimal.gains[step], torch.addmm(transition, control.T, from_state)
        total += (optimal.hessians[step] * torch.addmm(jitter, miss @ covariances[-1], miss.T)).sum()
        added = torch.addmm(system.noise_covariance[step], control.T @ jitter, control)
        covariances.append(torch.addmm(added, closed @ covariances[-1], closed.T))
    return Trial(gain, total.nan_to_num(torch.inf, torch.inf, torch.inf).item(), covariances)


def _direction(optimal: LQGController, trial: Trial) -> Tensor:
    """Return the Anderson-Moore descent direction for the gain."""
    gain, readout, errors = trial.gain, optimal.readout, torch.diag(optimal.system.variances)
    from_state, to_go = gain @ readout, torch.zeros_like(trial.covariances[0])
    slope, prices, spreads = torch.zeros_like(gain), [], []
    for step in reversed(range(len(optimal.gains))):
        control, hessian = optimal.controls[step], optimal.hessians[step]
        miss, closed = from_state + optimal.gains[step], torch.addmm(optimal.transitions[step], control.T, from_state)
        seen, later = trial.covariances[step] @ readout.T, control @ to_go
        prices.append(torch.addmm(hessian, later, control.T))
        spreads.append(torch.addmm(errors, readout, seen))
        slope += torch.addmm(hessian @ miss, later, closed) @ seen + prices[-1] @ gain @ errors
        to_go = torch.addmm(miss.T @ hessian @ miss, closed.T @ to_go, closed)
    return -_inverse(torch.stack(prices).mean(0)) @ slope @ _inverse(torch.stack(spreads).sum(0))


def _inverse(matrix: Tensor) -> Tensor:
    return torch.linalg.inv_ex(matrix + RIDGE * torch.diag(matrix.diagonal())).inverse


def _along(optimal: LQGController, start: Trial, direction: Tensor) -> Trial:
    """Search along a direction, doubling or else halving the step, and return the best trial."""

    def at(length: float) -> Trial:
        return _tried(optimal, start.gain + length * direction)

    best, length = at(1.0), 1.0
    factor = 2.0 if best.excess < start.excess else 0.5
    for _ in range(HALVINGS):
        trial = at(length := length * factor)
        if best.excess < start.excess and not trial.excess < best.excess:
            break
        best = trial
    return best if best.excess < start.excess else start
