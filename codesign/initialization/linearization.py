"""Read the exact matrices of a linear system off its simulator, by probing it."""

import math

import torch
from torch import Tensor

from codesign.control.probing import probe_sizes
from codesign.control.task import Task
from codesign.initialization.quadratic_cost import quadratic_cost
from codesign.linear.model import LinearModel
from codesign.profiles.expressions import quasi_random_draws
from codesign.space.multifrontal import rough_solves
from codesign.spde.simulator import Simulator

MAX_UNKNOWNS = 2500
MAX_STORED_NUMBERS = 1 << 27
INITIAL_SAMPLES = 1 << 13
NUDGE = 1e-4
"""The step of a central difference, as a share of the largest state."""
ROUNDING = 1e-7
"""The share by which the responses of a linear step may disagree. A stiff plate's solve loses many digits."""


class NoExactOptimum(Exception):
    """The problem has no exact optimum that can be computed here; the message says why."""


class NotLinear(NoExactOptimum):
    """The system's responses do not add up."""

    def __init__(self, message: str = "the problem is not linear") -> None:
        super().__init__(message)


class TooLarge(NoExactOptimum):
    """The system is too large to read off, but is linear and time-invariant, so a reduced model can stand for it."""


@torch.no_grad()
@rough_solves(False)
def linearize(task: Task, probes_plants: bool = False, most_unknowns: int = MAX_UNKNOWNS) -> LinearModel:
    """Return the exact model of a float64 task on the CPU. The probes are huge, so a plant gets them only if asked."""
    if task.problem.is_uncertain:
        raise NoExactOptimum("its parameters are uncertain")
    simulator, is_black_box = task.simulator, task.problem.equation.is_black_box
    if is_black_box and not probes_plants:
        raise NoExactOptimum("the plant is a black box")
    shape, nodes, unknowns = task.stepping.shape, task.noise.size, task.problem.unknowns
    unit, sizes = probe_sizes(task.stepping)

    def advance(inputs: Tensor, step: int) -> Tensor:
        states, forcing = inputs.split([unknowns, nodes], dim=1)
        return simulator.step(states.reshape(-1, *shape), forcing.contiguous(), step).flatten(1)

    generator = torch.Generator().manual_seed(0)
    probes = sizes[:, None] * torch.randn(len(sizes), unknowns + nodes, generator=generator, dtype=torch.float64)
    offsets, responses, is_constant = [], [], True
    for step in range(task.steps):
        results = advance(torch.cat([0 * probes[:1], probes, probes + probes.roll(1, 0)]), step)
        offset, (response, of_sums) = results[:1].clone(), (results[1:] - results[:1]).chunk(2)
        if not _agree(of_sums, response + response.roll(1, 0), offset):
            raise NotLinear
        offsets.append(offset)
        responses += [response] if unknowns <= MAX_UNKNOWNS or not step else []
        is_constant = is_constant and _agree(responses[0], response, offset)
    cost = task.state_cost.nodal
    if cost.running and not (cost.running.is_steady and len(cost.quadratic.weight) == 1):  # a full matrix for each step
        most_unknowns = min(most_unknowns, math.isqrt(MAX_STORED_NUMBERS // task.steps))
    too_large = f"the state has {unknowns:,} values, over the limit of {MAX_UNKNOWNS:,}"
    if unknowns > most_unknowns and is_constant and not (is_black_box or task.problem.reduction):
        raise TooLarge(too_large)
    if unknowns > MAX_UNKNOWNS:
        raise NoExactOptimum(too_large)

    colour = task.noise.colour(torch.eye(nodes, dtype=torch.float64))
    matrices: list[tuple[Tensor, Tensor, Tensor]] = []
    changes, jacobian = 0, None
    for step, (response, offset) in enumerate(zip(responses, offsets, strict=True)):
        if jacobian is None or not _agree(probes @ jacobian, response, offset):
            if (changes := changes + 1) * 3 * unknowns**2 > MAX_STORED_NUMBERS:
                raise NoExactOptimum("its matrices change over time and are too large to hold")
            jacobian = (advance(unit * torch.eye(unknowns + nodes, dtype=torch.float64), step) - offset) / unit
            if not _agree(probes @ jacobian, response, offset):
                raise NotLinear
            shocks = colour @ jacobian[unknowns:]
            current = (jacobian[:unknowns].T.contiguous(), jacobian[unknowns:].T.contiguous(), shocks.T @ shocks)
        matrices.append(current)
    transition, forcing, covariance = map(list, zip(*matrices, strict=True))
    return LinearModel(
        task.dt,
        transition,
        forcing,
        covariance,
        torch.cat(offsets),
        *quadratic_cost(task.state_cost),
        *_start(simulator),
    )


@torch.no_grad()
@rough_solves(False)
def about_targets(task: Task, starts: Tensor, size: float) -> LinearModel:
    """Linearise a float64 task by central differences, about its targets and elsewhere about its mean first state.

    `size` is that of the largest state. The matrices are those of the horizon's middle, and the mean over any uncertain
    parameters.
    """
    cost, middle, nodes = task.state_cost, task.steps // 2, task.noise.size
    point = cost.at_targets(starts.mean(0, keepdim=True), middle).flatten()

    def advance(changes: Tensor, step: int = middle) -> Tensor:
        states, forcing = changes.split([len(point), nodes], dim=1)
        states, forcing = (point + states).view(-1, *starts.shape[1:]), forcing.contiguous()
        return task.mean_step(states, forcing, step).flatten(1)

    nudges = NUDGE * size * torch.cat([torch.ones_like(point), point.new_full([nodes], 1 / task.dt)])
    jacobian = ((advance(nudges.diag()) - advance(-nudges.diag())) / (2 * nudges[:, None])).T
    transition, forcing = (matrix.contiguous() for matrix in jacobian.split([len(point), nodes], dim=1))
    offsets = torch.cat([advance(0 * nudges[None], step) for step in range(task.steps)]) - transition @ point
    transitions, forcings, noises = (
        [matrix] * task.steps for matrix in (transition, forcing, task.noise.covariance_along(forcing))
    )
    first = starts.flatten(1)
    moments = first.mean(0), first.T @ first / len(first)
    return LinearModel(task.dt, transitions, forcings, noises, offsets, *quadratic_cost(task.state_cost), *moments)


@torch.no_grad()
@rough_solves(False)
def has_affine_step(task: Task) -> bool:
    """Tell whether the step is affine along some random lines, from small states to huge ones.

    Unlike `linearize`, this is cheap at any size and takes drawn parameters. A black box is not given such states.
    """
    if task.problem.equation.is_black_box:
        return False
    task, generator = task.exact, torch.Generator().manual_seed(0)
    sizes, unknowns = probe_sizes(task.stepping)[1][::3, None], task.problem.unknowns
    probes = sizes * torch.randn(len(sizes), unknowns + task.noise.size, generator=generator, dtype=torch.float64)
    states, forcing = torch.cat([0 * probes, probes, -2 * probes]).split([unknowns, task.noise.size], dim=1)
    simulator = task.simulator_at(task.even_sample(1)) if task.problem.named.varying else task.simulator
    for step in {0, task.steps // 2, task.steps - 1}:
        results = simulator.step(states.reshape(-1, *task.stepping.shape), forcing.contiguous(), step)
        offset, once, twice = results.flatten(1).chunk(3)
        if not ((2 * once + twice - 3 * offset).abs().amax(1) <= 1e-6 * (once.abs() + offset.abs()).amax(1)).all():
            return False
    return True


def _agree(a: Tensor, b: Tensor, offset: Tensor) -> bool:
    """Tell whether two responses agree, up to the rounding error of each row."""
    return bool(((a - b).abs().amax(1) <= ROUNDING * (b.abs().amax(1) + offset.abs().max())).all())


def _start(simulator: Simulator) -> tuple[Tensor, Tensor]:
    """Return the initial state's first two moments; for a random one, from quasi-random draws."""
    draws = quasi_random_draws(INITIAL_SAMPLES)
    states = simulator.reset(draws[:16]).flatten(1)
    if (states != states[0]).any():
        states = simulator.reset(draws).flatten(1)
    return states.mean(0), states.T @ states / len(states)
