"""Recovers a task's matrices by probing its simulator, which also tells whether it is linear."""

from dataclasses import dataclass

import torch
from torch import Tensor

from codesign.control.task import Task
from codesign.spde.profiles.expressions import DRAWS
from codesign.spde.stepping.simulator import Simulator

MAX_UNKNOWNS = 2500
MAX_STORED_NUMBERS = 1 << 27
INITIAL_SAMPLES = 1 << 13


class NoBaseline(Exception):
    """The problem has no exact optimum that can be computed here; the message says why."""


@dataclass(frozen=True)
class LinearModel:
    """z' = A z + G (Φ + noise) + c, at a cost z'ᵀ Q z' - 2 qᵀ z' + k, for flat float64 states.

    Lists hold one entry per step; steps with equal matrices share them.
    """

    dt: float
    transition: list[Tensor]
    """A."""
    forcing: list[Tensor]
    """G."""
    noise_covariance: list[Tensor]
    offset: Tensor
    """c."""
    quadratic: Tensor
    """Q."""
    linear: Tensor
    """q."""
    constant: float
    """Σ k."""
    initial_mean: Tensor
    initial_moment: Tensor
    """E[z zᵀ] at the start."""

    def reduced(self, order: int) -> "LinearModel":
        """The model on the directions that affect the cost most: quick, for ranking layouts."""
        if len(self.quadratic) <= order:
            return self
        reach = torch.zeros_like(self.quadratic)
        for transition in reversed(self.transition):
            reach = self.quadratic + transition.T @ reach @ transition
        kept = torch.linalg.eigh(reach).eigenvectors[:, -order:]

        def project(matrices: list[Tensor], both_sides: bool = True) -> list[Tensor]:
            unique = {id(matrix): matrix for matrix in matrices}
            done = {key: kept.T @ matrix @ kept if both_sides else kept.T @ matrix for key, matrix in unique.items()}
            return [done[id(matrix)] for matrix in matrices]

        return LinearModel(
            self.dt,
            project(self.transition),
            project(self.forcing, both_sides=False),
            project(self.noise_covariance),
            self.offset @ kept,
            kept.T @ self.quadratic @ kept,
            self.linear @ kept,
            self.constant,
            self.initial_mean @ kept,
            kept.T @ self.initial_moment @ kept,
        )


@torch.no_grad()
def linearize(task: Task) -> LinearModel:
    """The exact model of a float64 task on the CPU."""
    simulator = task.simulator
    if not isinstance(simulator, Simulator):
        raise NoBaseline("its parameters are uncertain" if task.problem.uncertain else "the plant is a black box")
    shape, nodes = (len(task.fields), *task.domain.shape), task.noise.size
    unknowns = shape[0] * task.domain.size
    # A probe must not drown in the rounding error of the level.
    unit = 1.0 if task.stepping.level is None else max(1.0, task.stepping.level.abs().max().item())

    def advance(inputs: Tensor, step: int) -> Tensor:
        states, forcing = inputs.split([unknowns, nodes], dim=1)
        return simulator.step(states.reshape(-1, *shape), forcing.contiguous(), step).flatten(1)

    sizes = unit * torch.logspace(-3, 6, 10, dtype=torch.float64)[:, None]
    probes = sizes * torch.randn(10, unknowns + nodes, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    offsets = [advance(0 * probes[:1], step) for step in range(task.steps)]
    responses = [advance(probes, step) - offset for step, offset in enumerate(offsets)]
    for step, (response, offset) in enumerate(zip(responses, offsets, strict=True)):
        if not _agree(advance(probes + probes.roll(1, 0), step) - offset, response + response.roll(1, 0), offset):
            raise NoBaseline("the problem is not linear")
    if unknowns > MAX_UNKNOWNS:
        raise NoBaseline(f"the state has {unknowns:,} values, over the limit of {MAX_UNKNOWNS:,}")

    colour = task.noise.colour(torch.eye(nodes, dtype=torch.float64))
    matrices: list[tuple[Tensor, Tensor, Tensor]] = []
    changes, jacobian = 0, None
    for step, (response, offset) in enumerate(zip(responses, offsets, strict=True)):
        if jacobian is None or not _agree(probes @ jacobian, response, offset):
            if (changes := changes + 1) * 3 * unknowns**2 > MAX_STORED_NUMBERS:
                raise NoBaseline("its matrices change over time and are too large to hold")
            jacobian = (advance(unit * torch.eye(unknowns + nodes, dtype=torch.float64), step) - offset) / unit
            if not _agree(probes @ jacobian, response, offset):
                raise NoBaseline("the problem is not linear")
            shocks = colour @ jacobian[unknowns:]
            current = (jacobian[:unknowns].T.contiguous(), jacobian[unknowns:].T.contiguous(), shocks.T @ shocks)
        matrices.append(current)
    transition, forcing, covariance = map(list, zip(*matrices, strict=True))
    return LinearModel(task.dt, transition, forcing, covariance, torch.cat(offsets), *_cost(task), *_start(simulator))


def _agree(a: Tensor, b: Tensor, offset: Tensor) -> bool:
    """Row by row, up to the rounding error of each row."""
    return bool(((a - b).abs().amax(1) <= 1e-10 * (b.abs().amax(1) + offset.abs().max())).all())


def _cost(task: Task) -> tuple[Tensor, Tensor, float]:
    weight, centre, floor = task.state_cost.completed_square
    return torch.diag(weight), weight * centre, ((weight * centre**2).sum() + floor.sum()).item()


def _start(simulator: Simulator) -> tuple[Tensor, Tensor]:
    """The initial state's first two moments; for a random one, from quasi-random draws."""
    uniform = torch.quasirandom.SobolEngine(DRAWS, scramble=True, seed=0).draw(INITIAL_SAMPLES, dtype=torch.float64)
    draws = torch.special.ndtri(uniform.clamp(1e-12, 1 - 1e-12))
    states = simulator.reset(draws[:16]).flatten(1)
    if (states != states[0]).any():
        states = simulator.reset(draws).flatten(1)
    return states.mean(0), states.T @ states / len(states)
