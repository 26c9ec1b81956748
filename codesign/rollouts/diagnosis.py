"""Find out why rollouts are not finite."""

import torch

from codesign.rollouts.paths import Paths


@torch.no_grad()
def undefined_term(paths: Paths) -> str | None:
    """Explain the first state that is not finite, if it came from a term with no value and not from growth."""
    is_broken = ~paths.states.flatten(2).isfinite().all(2)
    if not is_broken[1:].any() or is_broken[0].any():
        return None
    step, rollout = (is_broken[1:].nonzero()[0]).tolist()
    forcing = paths.noise.forcing[step, rollout, None] + paths.drives[step, rollout] @ paths.basis.fields
    simulator = paths.task.simulator_of(paths.noise, rollout)
    return simulator.explain_failure(paths.states[step, rollout, None], forcing, step)
