"""Steps a planar inextensible rod, as a chain of straight segments with a spring and a mass at each node.

The unknowns are the segments' angles. A substep is the midpoint rule for the nodes' Cartesian momenta, projected on
the motions that the chain allows at a predicted midpoint. That is one linear solve, and it balances kinetic and elastic
energy exactly whatever the prediction, as the energy-momentum methods of Simo and Tarnow (1992) do, "The discrete
energy-momentum method. Conserving algorithms for nonlinear elastodynamics". The loads are explicit, and a step ends by
making up for the work that this missed.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.linalg import eigvalsh
from torch import Tensor

from codesign.errors import require, under
from codesign.profiles.expressions import DRAWS
from codesign.space.domain import CPU, Domain
from codesign.space.grid_domain import GridDomain
from codesign.space.solvers import solve_definite
from codesign.space.sparse_map import row_products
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

    direction: Tensor
    loads: Tensor
    inertia: Tensor
    springs: Tensor
    stilling: Tensor
    turning: Tensor
    fixed: Tensor
    at_tip: Tensor
    at_rest: Tensor

    def __init__(self, arm: Any, stepping: Stepping, substeps: int = 0) -> None:
        super().__init__(stepping)
        self.domain, self.initial, domain = stepping.domain, arm.initial, stepping.domain.to(CPU, torch.float64)
        message = "only a bending moment can force it. Leave out actuators.field, and give problem.noise as a number."
        require(stepping.forced in (None, (2,), (3,)), "", message)
        tables, tensor = tables_of(arm, domain), self.domain.tensor
        self.substeps = substeps or substeps_for(tables, stepping.dt)
        self.substep = h = stepping.dt / self.substeps
        levers, to_angles, to_curvatures = _chain(domain)
        self.to_angles, self.to_curvatures, self.levers = map(tensor, (to_angles, to_curvatures, levers.T))
        self.from_moments = tensor(h * domain.weights[:, None] * to_curvatures.T)
        matrices = self.matrices({key: torch.tensor(own) for key, own in tables.items()})
        vars(self).update({key: tensor(own) for key, own in matrices.items()})
        self.reset(tensor(np.zeros((1, DRAWS))))

    def matrices(self, tables: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Turn the arm's float64 tables into those of a substep. They may have a leading axis of rollouts."""
        h, inertia, springs, dampers = (
            self.substep,
            tables["inertia"],
            tables["springs"],
            self.substep * tables["dampers"],
        )
        # The midpoint rule lets an overdamped rate flip its sign for ever. This stops that, and leaves slow ones alone.
        stilling = dampers @ torch.linalg.solve_ex(*torch.broadcast_tensors(2 * inertia + dampers, dampers)).result
        return {
            "direction": tables["direction"],
            "loads": h * tables["loads"],
            "inertia": inertia,
            "springs": h * springs,
            "stilling": stilling,
            "turning": 2 * inertia + h * tables["drag"],
            "fixed": h**2 / 2 * springs + dampers + stilling,
            "at_tip": 1 / tables["tip_rigidity"] * tables["is_tip"],
            "at_rest": STILL**2 / self.stepping.dt**2 * inertia.sum((-2, -1))[..., None],
        }

    def reset(self, draws: Tensor) -> Tensor:
        with under("initial"):
            bends = [self.domain.field(own, draws=draws) for own in per_field(self.initial, 2)]
            require(not any(own.is_complex() for own in bends), "", "must be real.")
        angles = bends[0] @ self.to_angles + self.direction
        return torch.stack([angles.cos() @ self.levers, angles.sin() @ self.levers, *bends], dim=1)

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        h, direction, pushes = self.substep, self.direction, forcing @ self.from_moments
        bends, rates = state[:, 2] @ self.to_angles, state[:, 3] @ self.to_angles
        cos, sin = (bends + direction).cos(), (bends + direction).sin()
        along_x, along_y = -sin * rates, cos * rates  # how fast each segment's unit vector moves
        missed_work = -self._work_of_loads(cos, sin)
        for _ in range(self.substeps):
            middle = bends + direction + h / 2 * rates
            cos, sin = middle.cos(), middle.sin()
            momenta = cos * row_products(along_y, self.inertia) - sin * row_products(along_x, self.inertia)
            pulls = cos * self.loads[..., 1, :] - sin * self.loads[..., 0, :]
            stilled = row_products(cos * along_y - sin * along_x, self.stilling)
            impulses = 2 * momenta + pulls + pushes - row_products(bends, self.springs) + stilled
            rates = solve_definite(torch.addcmul(self.fixed, _alignments(cos, sin), self.turning), impulses)
            bends, along_x, along_y = bends + h * rates, -2 * sin * rates - along_x, 2 * cos * rates - along_y
            missed_work = missed_work - pulls * rates

        cos, sin = (bends + direction).cos(), (bends + direction).sin()
        rates = self._allowed_rates(cos, sin, along_x, along_y, missed_work + self._work_of_loads(cos, sin))
        curvatures = torch.addcmul(bends @ self.to_curvatures, forcing, self.at_tip)  # the tip carries only its muscle
        return torch.stack([cos @ self.levers, sin @ self.levers, curvatures, rates @ self.to_curvatures], dim=1)

    def _work_of_loads(self, cos: Tensor, sin: Tensor) -> Tensor:
        return (cos * self.loads[..., 0, :] + sin * self.loads[..., 1, :]) / self.substep

    def _allowed_rates(self, cos: Tensor, sin: Tensor, along_x: Tensor, along_y: Tensor, work: Tensor) -> Tensor:
        """Return the rates of turning nearest to those velocities, scaled to their kinetic energy plus that work."""
        momenta_x, momenta_y = row_products(along_x, self.inertia), row_products(along_y, self.inertia)
        momenta = cos * momenta_y - sin * momenta_x
        rates = solve_definite(_alignments(cos, sin) * self.inertia, momenta)
        whole = (along_x * momenta_x + along_y * momenta_y + 2 * work).sum(1, keepdim=True).clamp(min=0)
        allowed = (rates * momenta).sum(1, keepdim=True)
        return rates * ((whole + self.at_rest) / (allowed + self.at_rest)).sqrt()


def _alignments(cos: Tensor, sin: Tensor) -> Tensor:
    """Return the cosine of the angle between each two segments."""
    return torch.addcmul(cos[:, None] * cos[..., None], sin[:, None], sin[..., None])


def tables_of(arm: Any, domain: Domain) -> dict[str, np.ndarray]:
    """Return all that the arm's arguments decide, for the segments' angles. `domain` is float64 on the CPU."""
    is_line = isinstance(domain, GridDomain) and domain.dims == 1 and not domain.grid.symmetry
    require(is_line and domain.geometry.order == 2, "", "needs a plain 1D grid, whose x runs along the arm.")
    require(domain.size <= MOST_POINTS, "", f"takes at most {MOST_POINTS} points. 17 to 33 are usually enough.")
    levers, _, to_curvatures = _chain(domain)
    lengths, is_tip = domain.weights, 1.0 * (np.arange(domain.size) == domain.size - 1)
    rigidities, masses = _means(arm, "stiffness", domain), _means(arm, "mass", domain) * lengths + arm.tip_mass * is_tip
    springs = to_curvatures * (lengths * rigidities) @ to_curvatures.T
    return {
        "direction": np.full(1, float(arm.direction)),
        "loads": np.outer(arm.gravity, masses @ levers) + domain.cell * arm.tip_load[:, None],
        "inertia": levers.T * masses @ levers,
        "springs": springs,
        "dampers": arm.kelvin_voigt * springs,
        "drag": arm.viscous * levers.T * lengths @ levers,
        "tip_rigidity": rigidities[-1:],
        "is_tip": is_tip,
    }


def _chain(domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the segments' levers on the nodes, and the matrices from the nodes' curvatures to angles and back."""
    is_beyond = 1.0 * (np.arange(domain.size)[:, None] > np.arange(domain.size - 1))  # (nodes, segments)
    to_angles = domain.weights[:, None] * (1 - is_beyond)
    return domain.cell * is_beyond, to_angles, np.linalg.pinv(to_angles)  # which leaves the tip's own half cell out


def _means(arm: Any, key: str, domain: Domain) -> np.ndarray:
    with under(key):
        means = domain.cell_means(getattr(arm, key), harmonic=key == "stiffness")
        require(np.isrealobj(means) and (means > 0).all(), "", "must be positive all along the arm.")
    return means


def swing_rates(inertia: np.ndarray, springs: np.ndarray, pulls: np.ndarray) -> tuple[float, float]:
    """Return the angular frequency of a chain's slowest swing, and the fastest at which its loads beat its springs."""
    slowest = math.sqrt(eigvalsh(springs + np.diag(pulls), inertia)[0])
    return slowest, math.sqrt(max(eigvalsh(np.diag(pulls) - springs, inertia)[-1], 0))


def substeps_for(tables: Mapping[str, np.ndarray], dt: float) -> int:
    """Count the substeps that resolve the slowest swing, and in which the loads, being explicit, are stable."""
    slowest, fastest = swing_rates(tables["inertia"], tables["springs"], np.hypot(*tables["loads"]))
    message = f"is too limp under its loads for this dt. Use a dt of at most {MOST_SUBSTEPS / (fastest or 1):.2g}."
    require(dt * fastest <= MOST_SUBSTEPS, "", message)
    return max(min(math.ceil(dt * slowest / TURN), MOST_FOR_ACCURACY), math.ceil(dt * fastest))
