"""Keep the score function's gradient finite where the controller's own memory is unstable.

Some systems can be stabilised only by an unstable controller. The score function holds the readings fixed, which opens
the loop, so a change of the memory then grows without bound. Its effect on later steps is therefore discounted, which
trades a bias for a finite variance. See Baxter and Bartlett (2001), "Infinite-horizon policy-gradient estimation".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from codesign.control.losses import Gradient
from codesign.control.policies.feedback import Feedback
from codesign.linear.gains import Gains
from codesign.rollouts.agent import Agent
from codesign.rollouts.loop import ClosedLoop

BEARABLE_GROWTH = 100.0
"""The factor by which a change of the memory may grow over the horizon, and still be followed exactly."""


@torch.no_grad()
def memory_discount(loop: ClosedLoop, gradient: Gradient) -> float:
    """Return the factor per step that cancels the growth of the linear feedback's memory, or 1 if none is needed."""
    gains = loop.agent().feedback.linear if gradient == "score_function" else None
    if not isinstance(gains, Gains) or not (size := gains.memory_size):
        return 1.0
    transitions = gains.matrices[:: max(1, len(gains.matrices) // 8), -size:, -size:]
    radius = torch.linalg.eigvals(transitions.cpu().double()).abs().amax(1).median().item()
    return 1 / radius if radius > BEARABLE_GROWTH ** (1 / loop.task.steps) else 1.0


def discounted(agent: Agent, discount: float) -> Agent:
    """Return an agent that acts alike, but whose memory passes on only that share of a gradient at each step."""
    return agent._replace(feedback=_Discounted(**vars(agent.feedback), discount=discount))


@dataclass(frozen=True)
class _Discounted(Feedback):
    discount: float = 1.0

    def __call__(
        self, readings: Tensor, state: Tensor | None, set_points: Tensor, memory: Tensor, when: int | Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        held = memory.detach()
        return super().__call__(readings, state, set_points, held + self.discount * (memory - held), when)
