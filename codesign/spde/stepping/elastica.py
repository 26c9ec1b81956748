"""Steps a planar inextensible rod, as a chain of straight segments with a spring and a mass at each node.

The unknowns are the segments' angles. A substep is the midpoint rule for the nodes' Cartesian momenta, projected on
the motions that the chain allows at a predicted midpoint. That is one linear solve, and it balances kinetic and elastic
energy exactly whatever the prediction, as the energy-momentum methods of Simo and Tarnow (1992) do, "The discrete
energy-momentum method. Conserving algorithms for nonlinear elastodynamics". The loads are explicit, and a step ends by
making up for the work that this missed.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg import eigvalsh
from torch import Tensor

from codesign.errors import require, under
from codesign.space.domain import CPU
from codesign.space.grid_domain import GridDomain
from codesign.space.solvers import solve_definite
from codesign.spde.fields import per_field
from codesign.spde.simulator import Simulator, Stepping

FIELDS = ("position_x", "position_y", "curvature", "curvature_rate")
MOST_POINTS = 129
TURN, MOST_FOR_ACCURACY = 0.1, 8
"""The radians by which the slowest swing advances in a substep, unless that takes more substeps than these."""
MOST_SUBSTEPS = 64
STILL = 1e-5
"""An arm that turns by fewer radians in a step counts as at rest, so that no energy is divided by zero."""


class ElasticaSimulator(Simulator):
    """Simulates a SoftArm. A step reads only the curvature and its rate, and the positions follow from those."""

    def __init__(self, arm: Any, stepping: Stepping) -> None:
        super().__init__(stepping)
        domain = stepping.domain.to(CPU, torch.float64)
        is_line = isinstance(domain, GridDomain) and domain.dims == 1 and not domain.grid.symmetry
        require(is_line and domain.geometry.order == 2, "", "needs a plain 1D grid, whose x runs along the arm.")
        require(domain.size <= MOST_POINTS, "", f"takes at most {MOST_POINTS} points. 17 to 33 are usually enough.")
        message = "only a bending moment can force it. Leave out actuators.field, and give problem.noise as a number."
        require(stepping.forced in (None, (2,), (3,)), "", message)
        self.arm, tensor, (spacing,) = arm, stepping.domain.tensor, domain.cell
        lengths, rigidities, masses = domain.weights, *(self._means(key, domain) for key in ("stiffness", "mass"))
        masses = masses * lengths + arm.tip_mass * (np.arange(domain.size) == domain.size - 1)

        is_beyond = 1.0 * (np.arange(domain.size)[:, None] > np.arange(domain.size - 1))  # (nodes, segments)
        levers, to_angles = spacing * is_beyond, lengths[:, None] * (1 - is_beyond)
        to_curvatures = np.linalg.pinv(to_angles)  # which leaves the tip's own half cell out
        springs = to_curvatures * (lengths * rigidities) @ to_curvatures.T
        inertia, drag = levers.T * masses @ levers, arm.viscous * levers.T * lengths @ levers
        loads = np.outer(arm.gravity, masses @ levers) + spacing * arm.tip_load[:, None]

        self.substeps = _substeps(stepping.dt, inertia, springs, np.hypot(*loads))
        self.substep = h = stepping.dt / self.substeps
        dampers = h * arm.kelvin_voigt * springs
        # The midpoint rule lets an overdamped rate flip its sign for ever. This stops that, and leaves slow ones alone.
        stilling = dampers @ np.linalg.solve(2 * inertia + dampers, dampers)
        self.to_angles, self.to_curvatures, self.levers = map(tensor, (to_angles, to_curvatures, levers.T))
        self.from_moments, self.loads = tensor(h * lengths[:, None] * to_curvatures.T), tensor(h * loads)
        self.inertia, self.springs, self.stilling = map(tensor, (inertia, h * springs, stilling))
        self.turning, self.fixed = tensor(2 * inertia + h * drag), tensor(h**2 / 2 * springs + dampers + stilling)
        self.at_tip = tensor((np.arange(domain.size) == domain.size - 1) / rigidities)
        self.at_rest = float(STILL**2 * inertia.sum() / stepping.dt**2)
        self.reset(tensor(np.zeros((1, 16))))

    def _means(self, key: str, domain: Any) -> np.ndarray:
        with under(key):
            means = domain.cell_means(getattr(self.arm, key), harmonic=key == "stiffness")
            require(np.isrealobj(means) and (means > 0).all(), "", "must be positive all along the arm.")
        return means

    def reset(self, draws: Tensor) -> Tensor:
        with under("initial"):
            bends = [self.stepping.domain.field(own, draws=draws) for own in per_field(self.arm.initial, 2)]
            require(not any(own.is_complex() for own in bends), "", "must be real.")
        angles = bends[0] @ self.to_angles + self.arm.direction
        return torch.stack([angles.cos() @ self.levers, angles.sin() @ self.levers, *bends], dim=1)

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        h, direction, pushes = self.substep, self.arm.direction, forcing @ self.from_moments
        bends, rates = state[:, 2] @ self.to_angles, state[:, 3] @ self.to_angles
        cos, sin = (bends + direction).cos(), (bends + direction).sin()
        along_x, along_y = -sin * rates, cos * rates  # how fast each segment's unit vector moves
        missed_work = -self._work_of_loads(cos, sin)
        for _ in range(self.substeps):
            middle = bends + direction + h / 2 * rates
            cos, sin = middle.cos(), middle.sin()
            momenta = cos * (along_y @ self.inertia) - sin * (along_x @ self.inertia)
            pulls = cos * self.loads[1] - sin * self.loads[0]
            stilled = (cos * along_y - sin * along_x) @ self.stilling
            impulses = 2 * momenta + pulls + pushes - bends @ self.springs + stilled
            rates = solve_definite(torch.addcmul(self.fixed, _alignments(cos, sin), self.turning), impulses)
            bends, along_x, along_y = bends + h * rates, -2 * sin * rates - along_x, 2 * cos * rates - along_y
            missed_work = missed_work - pulls * rates

        cos, sin = (bends + direction).cos(), (bends + direction).sin()
        rates = self._allowed_rates(cos, sin, along_x, along_y, missed_work + self._work_of_loads(cos, sin))
        curvatures = torch.addcmul(bends @ self.to_curvatures, forcing, self.at_tip)  # the tip carries only its muscle
        return torch.stack([cos @ self.levers, sin @ self.levers, curvatures, rates @ self.to_curvatures], dim=1)

    def _work_of_loads(self, cos: Tensor, sin: Tensor) -> Tensor:
        return (cos * self.loads[0] + sin * self.loads[1]) / self.substep

    def _allowed_rates(self, cos: Tensor, sin: Tensor, along_x: Tensor, along_y: Tensor, work: Tensor) -> Tensor:
        """Return the rates of turning nearest to those velocities, scaled to their kinetic energy plus that work."""
        momenta_x, momenta_y = along_x @ self.inertia, along_y @ self.inertia
        momenta = cos * momenta_y - sin * momenta_x
        rates = solve_definite(_alignments(cos, sin) * self.inertia, momenta)
        whole = (along_x * momenta_x + along_y * momenta_y + 2 * work).sum(1, keepdim=True).clamp(min=0)
        allowed = (rates * momenta).sum(1, keepdim=True)
        return rates * ((whole + self.at_rest) / (allowed + self.at_rest)).sqrt()


def _alignments(cos: Tensor, sin: Tensor) -> Tensor:
    """Return the cosine of the angle between each two segments."""
    return torch.addcmul(cos[:, None] * cos[..., None], sin[:, None], sin[..., None])


def _substeps(dt: float, inertia: np.ndarray, springs: np.ndarray, pulls: np.ndarray) -> int:
    """Count the substeps that resolve the slowest swing, and in which the loads, being explicit, are stable."""
    slowest = math.sqrt(eigvalsh(springs + np.diag(pulls), inertia)[0])
    fastest = math.sqrt(max(eigvalsh(np.diag(pulls) - springs, inertia)[-1], 0))
    message = f"is too limp under its loads for this dt. Use a dt of at most {MOST_SUBSTEPS / (fastest or 1):.2g}."
    require(dt * fastest <= MOST_SUBSTEPS, "", message)
    return max(min(math.ceil(dt * slowest / TURN), MOST_FOR_ACCURACY), math.ceil(dt * fastest))
