"""Finds the substeps that keep short waves stable under explicit derivatives, as a CFL condition would.

Power iteration finds the small wave that the explicit terms change most. A substep passes if it does not amplify that
wave even with those terms exaggerated, or if they hardly change it. This needs no knowledge of the terms.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.spde.stepping.equation_simulator import EquationSimulator

MARGIN, SLIGHT = 1.5, 0.25
"""The factor by which the explicit terms are exaggerated, and the change of a wave that counts as hardly any."""
ITERATIONS = 10
MOST_PROBES = 100
"""How many states of a long horizon are probed. The margin covers those in between."""
CALM = 10.0
"""Rollouts are probed only while they stay within so many times their reach, and so not as they run away."""


class StepTooLong(InputError):
    """The explicit terms need more substeps than are allowed."""


def substeps_for_waves(
    simulator: EquationSimulator, start: Tensor, goals: Tensor, forcing: Tensor, reach: Tensor, most: int
) -> int:
    """Return the simulator's own substeps if they are enough, and otherwise the next count to try.

    Args:
        start: The first states of some rollouts.
        goals: Those states with the targets reached, and without any history.
        reach: How far each part of the state can be expected to go.
    """
    substeps = simulator.stepping.substeps
    for t, state in _probed_states(simulator, start, goals, forcing, reach):
        change, amplification = _worst_wave(simulator, t, state, reach)
        if change > SLIGHT and amplification > 1:
            wanted = math.ceil(substeps * max(MARGIN * change / 2, 1.25))  # a change of 2 flips a wave at its size
            if substeps < most:
                return min(wanted, most)
            raise StepTooLong(
                f"is too long for the explicit derivatives on this grid, even in {most} substeps. "
                "A second derivative that is written as a diffusivity sets no such limit.",
                "dt",
            )
    return substeps


def part_sizes(values: Tensor) -> Tensor:
    """Return each part's root mean square."""
    return values.transpose(0, 1).flatten(1).square().mean(1).sqrt()


def _probed_states(
    simulator: EquationSimulator, start: Tensor, goals: Tensor, forcing: Tensor, reach: Tensor
) -> Iterator[tuple[float, Tensor]]:
    yield 0.0, goals
    present = simulator.stepping.fields.without_history
    state, bound = start, CALM * (reach + part_sizes(present(start))).max()
    for step, push in enumerate(forcing):
        if step % math.ceil(len(forcing) / MOST_PROBES) == 0:
            yield step * simulator.stepping.dt, present(state)
        state = simulator.step(state, push, step)
        if not part_sizes(present(state - start)).max() <= bound:
            return
    yield len(forcing) * simulator.stepping.dt, present(state)


def _worst_wave(simulator: EquationSimulator, t: float, state: Tensor, reach: Tensor) -> tuple[float, float]:
    """Return the share by which a substep's explicit terms change that wave, and what the whole substep makes of it."""
    sizes = 1e-6 * (reach + part_sizes(state)).clamp(min=1e-3 * reach.max().item() or 1.0)
    sizes, base = sizes.view(-1, *[1] * (state.dim() - 2)), simulator.reaction(state, t)
    image = torch.randn(state.shape, generator=torch.Generator().manual_seed(0), dtype=state.dtype)
    for _ in range(ITERATIONS):
        wave = image / image.norm().clamp(min=1e-300)
        rates = simulator.reaction(state + sizes * wave, t) - base  # type: ignore[operator]
        image = (simulator.response(rates.flatten(1)) / sizes).nan_to_num(0, 0, 0)
    flat = (sizes * wave).flatten(1)
    kept = simulator.propagate(flat, 0 * flat, 0 * flat[0]).view_as(wave) / sizes
    return image.norm().item(), (kept + MARGIN * image).norm().item()
