"""Tells a term that is undefined from a step that is too long."""

import torch

from codesign.rollouts.paths import Paths
from codesign.spde.stepping.simulator import Simulator

SANE = 1e12
"""Beyond this a state has blown up by itself, and whatever is computed from it may overflow."""


@torch.no_grad()
def undefined_term(paths: Paths) -> str | None:
    """A message, if the first state that is not finite came from a term with no value at a sane one."""
    task, is_broken = paths.task, ~paths.states.flatten(2).isfinite().all(2)
    if not is_broken[1:].any() or is_broken[0].any():
        return None
    step, rollout = (is_broken[1:].nonzero()[0]).tolist()
    simulator = task.simulator_of(paths.noise, rollout)
    if not isinstance(simulator, Simulator):
        return None
    state, forcing = paths.states[step, rollout, None], paths.noise.forcing[step, rollout, None]
    forcing = forcing + paths.drives[step, rollout] @ paths.basis.fields
    for substep in range(task.stepping.substeps):
        if not state.abs().max() < SANE:
            return None
        if message := _undefined_at(simulator, state, simulator.time(step, substep)):
            return message
        state = simulator.advance(state, forcing, step, substep)
    return None


def _undefined_at(simulator: Simulator, state: torch.Tensor, t: float) -> str | None:
    methods, seen = simulator.methods, simulator.seen(state)
    terms = {
        "reaction, nonlinear(),": methods.nonlinear(seen, t),
        "gain": methods.gain(seen, t),
        "diffusivity": methods.varying_diffusivity(seen, t, methods.domain.variables),
    }
    for name, values in terms.items():
        if values is None:
            continue
        is_undefined = values.isnan() if t else ~values.isfinite()  # later, an infinity is more likely an overflow
        nodes = (is_undefined | torch.zeros_like(seen[:, :1], dtype=torch.bool)).any(1).flatten().nonzero()
        if len(nodes):
            there = seen[0].flatten(1)[:, nodes[0, 0]].tolist()
            at = ", ".join(f"{part} = {value:.3g}" for part, value in zip(methods.fields.parts, there, strict=True))
            return (
                f"the {name} is not a number at {at}, t = {t:g}. Noise and control take a field anywhere, so guard "
                "the argument of each sqrt, log, power and division, as in sqrt(max(u, 0))."
            )
    return None
