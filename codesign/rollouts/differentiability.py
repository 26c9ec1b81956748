"""Find out whether the gradient can be taken through a system's solver."""

import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream

NUDGE, TOLERANCE = 1e-4, 1e-4
"""The step of a central difference, as a share of what noise does in one step, and by how much it may disagree."""


def is_differentiable(loop: ClosedLoop) -> bool:
    """Compare autograd with a central difference over two steps, of the states and of their cost.

    An equation that calls NumPy, detaches a value or draws random numbers fails this.
    """
    if loop.task.problem.equation.is_black_box:
        return False
    task = loop.task.exact
    simulator, noise = task.simulators[0], task.noise.sample((0, Stream.INITIALIZATION, 0), range(4))

    def outcome(strength: Tensor) -> Tensor:
        state = simulator.reset(noise.draws)
        for step, forcing in enumerate(noise.forcing[:2]):
            state = simulator.step(state, strength * forcing, step)
        return torch.stack([state.square().sum(), task.state_cost(state[None]).sum()])

    one = torch.ones((), dtype=torch.float64)
    try:
        slopes = torch.autograd.functional.jacobian(outcome, one)
        differences = (outcome(one + NUDGE) - outcome(one - NUDGE)) / (2 * NUDGE)
        rounding = 1e-14 * outcome(one).abs() / NUDGE
    except (InputError, RuntimeError):
        return False
    return bool(((slopes - differences).abs() <= TOLERANCE * differences.abs() + rounding).all())
