"""Recovers a task's matrices by probing its simulator, which also tells whether it is linear."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from codesign.control.task import Task
from codesign.spde.profiles.expressions import DRAWS
from codesign.spde.stepping.simulator import PlantSimulator, Simulator
from codesign.spde.uncertainty import Ensemble

MAX_UNKNOWNS = 2500
MAX_STORED_NUMBERS = 1 << 27
INITIAL_SAMPLES = 1 << 13


class NoBaseline(Exception):
    """The problem has no exact optimum that can be computed here; the message says why."""


class TooLarge(NoBaseline):
    """It is linear and its matrices are constant, so a smaller model can stand for it."""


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
    to_state: Tensor | None = None
    """The task's flat state is  to_state z + rest[step].  None is the identity."""
    rest: Tensor | None = None
    """None is zero."""

    def readout(self, probes: Tensor) -> Tensor:
        """(..., unknowns) rows that read the task's state, as rows that read z."""
        return probes if self.to_state is None else probes @ self.to_state

    def reduced(self, order: int, pushes: Tensor | None = None, probes: Tensor | None = None) -> "LinearModel":
        """The model on the directions that are both easy to reach and costly: quick, for ranking layouts.

        `pushes` holds (count, forcing) fields that actuators can make; by default they can make any.
        What the (count, unknowns) `probes` of sensors read is kept too.
        """
        if len(self.quadratic) <= order:
            return self
        into, back = self._balancing(order, pushes, probes)
        return LinearModel(
            self.dt,
            each(self.transition, lambda matrix: into @ matrix @ back),
            each(self.forcing, lambda matrix: into @ matrix),
            each(self.noise_covariance, lambda matrix: into @ matrix @ into.T),
            self.offset @ into.T,
            back.T @ self.quadratic @ back,
            self.linear @ back,
            self.constant,
            into @ self.initial_mean,
            into @ self.initial_moment @ into.T,
            back if self.to_state is None else self.to_state @ back,
            self.rest,
        )

    def _balancing(self, order: int, pushes: Tensor | None, probes: Tensor | None) -> tuple[Tensor, Tensor]:
        """The maps into and back from the leading coordinates of balanced truncation."""
        middle = len(self.transition) // 2
        driven = self.forcing[middle] if pushes is None else self.forcing[middle] @ pushes.T
        sources = (driven @ driven.T, self.initial_moment, self.offset.T @ self.offset, self.noise_covariance[middle])
        reach = torch.stack([source / source.trace() for source in sources if source.trace() > 0]).sum(0)
        transition, steps = _tamed(self.transition[middle], len(self.transition)), len(self.transition)
        reach, cost = _summed(reach, transition, steps), self.quadratic
        if probes is not None:  # together the readings count as much as the cost, whatever their units
            rows = self.readout(probes)
            sizes = (rows @ reach * rows).sum(1)
            rows = rows[sizes > 0] / sizes[sizes > 0, None].sqrt()
            cost = cost + rows.T @ rows * (cost * reach).sum() / max(len(rows), 1)
        return balance(reach, _summed(cost, transition.T, steps), order)


def each(matrices: list[Tensor], change: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """Steps that share a matrix share the changed one."""
    done = {key: change(matrix) for key, matrix in {id(matrix): matrix for matrix in matrices}.items()}
    return [done[id(matrix)] for matrix in matrices]


def balance(reach: Tensor, effect: Tensor, order: int, least: float = 1e-9) -> tuple[Tensor, Tensor]:
    """The maps into and back from the coordinates in which two Gramians are equal, diagonal and largest."""
    reach_root, effect_root = _root(reach), _root(effect)
    left, sizes, right = torch.linalg.svd(effect_root.T @ reach_root, full_matrices=False)
    order = min(order, int((sizes > least * sizes[:1]).sum()))
    scale = sizes[:order].rsqrt()
    return (effect_root @ left[:, :order] * scale).T, reach_root @ right[:order].T * scale


def _summed(source: Tensor, transition: Tensor, steps: int) -> Tensor:
    """Σ Aᵏ source Aᵏᵀ. Each pass doubles the steps that are summed."""
    for _ in range(math.ceil(math.log2(steps))):
        source = source + transition @ source @ transition.T
        transition = transition @ transition
    return source


def _tamed(transition: Tensor, steps: int) -> Tensor:
    """Without its growth, which control will take away, and which would hide every other direction."""
    vector = torch.ones(len(transition), dtype=torch.float64).cumsum(0).sin()
    growths = []
    for _ in range(2 * steps):
        vector = transition @ (vector / vector.norm().clamp(min=1e-300))
        growths.append(vector.norm().clamp(min=1e-300).log())
    return transition / torch.stack(growths[steps:]).mean().exp().clamp(min=1)


def _root(gramian: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(gramian)
    kept = values > 1e-15 * values[-1]
    return vectors[:, kept] * values[kept].sqrt()


@torch.no_grad()
def linearize(task: Task, probes_plants: bool = False, most_unknowns: int = MAX_UNKNOWNS) -> LinearModel:
    """The exact model of a float64 task on the CPU. The probes are huge, so a plant is spared them unless asked."""
    simulator = task.simulator
    if isinstance(simulator, Ensemble):
        raise NoBaseline("its parameters are uncertain")
    if isinstance(simulator, PlantSimulator) and not probes_plants:
        raise NoBaseline("the plant is a black box")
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
    too_large = f"the state has {unknowns:,} values, over the limit of {MAX_UNKNOWNS:,}"
    is_constant = all(_agree(responses[0], *pair) for pair in zip(responses, offsets, strict=True))
    if unknowns > most_unknowns and is_constant and isinstance(simulator, Simulator):
        raise TooLarge(too_large)
    if unknowns > MAX_UNKNOWNS:
        raise NoBaseline(too_large)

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


def _start(simulator: Simulator | PlantSimulator) -> tuple[Tensor, Tensor]:
    """The initial state's first two moments; for a random one, from quasi-random draws."""
    draws = quasi_random_draws(INITIAL_SAMPLES)
    states = simulator.reset(draws[:16]).flatten(1)
    if (states != states[0]).any():
        states = simulator.reset(draws).flatten(1)
    return states.mean(0), states.T @ states / len(states)


def quasi_random_draws(count: int) -> Tensor:
    uniform = torch.quasirandom.SobolEngine(DRAWS, scramble=True, seed=0).draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-12, 1 - 1e-12))
