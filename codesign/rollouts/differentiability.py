"""Find out whether the gradient can be taken through a system's solver."""

import torch
from torch import Tensor

from codesign.control.losses import Gradient
from codesign.errors import InputError, require
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream

NUDGES, TOLERANCE = (1e-4, 1e-2, 1.0), 1e-4
"""The steps of central differences, as shares of what noise does in one step, and by how much one may disagree.

Curvature spoils the long ones. The rounding of a stiff solve spoils the short ones, where the noise is faint.
"""
MOST_DIFFERENCES = 128
"""The most numbers of state and forcing together for which a plant is differentiated by finite differences."""


def possible_gradients(loop: ClosedLoop) -> list[Gradient]:
    """List the gradients that the system allows, with the one to prefer first."""
    task = loop.task
    if not task.problem.equation.is_black_box:
        if not loop.design.placement.sets_values:
            return ["pathwise", "score_function"] if _is_differentiable(loop) else ["score_function"]
        message = "an actuator on a Dirichlet side needs an equation that autograd can differentiate. Use torch alone."
        require(_is_differentiable(loop), "model.actuators.sides", message)
        return ["pathwise"]
    is_small = task.problem.unknowns + task.noise.size <= MOST_DIFFERENCES
    return ["pathwise", "score_function"] if is_small and task.simulator.is_repeatable else ["score_function"]


def _is_differentiable(loop: ClosedLoop) -> bool:
    """Compare autograd with a central difference over two steps, of the states and of their cost.

    An equation that calls NumPy, detaches a value or draws random numbers fails this.
    """
    task = loop.task.exact
    source = task.noise if task.forced.all_have_noise else task.exploring(loop.exploration).noise
    simulator, noise = task.simulator, source.sample((0, Stream.INITIALIZATION, 0), range(4))

    def outcome(strength: Tensor) -> Tensor:
        state = simulator.reset(noise.draws)
        for step, forcing in enumerate(noise.forcing[:2]):
            state = simulator.step(state, strength * forcing, step)
        return torch.stack([state.square().sum(), task.state_cost(state[None]).sum()])

    def agrees(slopes: Tensor, nudge: float) -> bool:
        differences = (outcome(one + nudge) - outcome(one - nudge)) / (2 * nudge)
        rounding = 1e-14 * outcome(one).abs() / nudge
        return bool(((slopes - differences).abs() <= TOLERANCE * differences.abs() + rounding).all())

    one = torch.ones((), dtype=torch.float64)
    try:
        slopes = torch.autograd.functional.jacobian(outcome, one)
        return any(agrees(slopes, nudge) for nudge in NUDGES)
    except (InputError, RuntimeError):
        return False
