"""The settings of the optimizer and of its schedule."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch

from codesign.errors import InputError, require, require_non_negative, require_positive, suggest

SHAMPOO = "OneSidedShampoo"
TORCH_OPTIMIZERS = {
    name: member
    for name, member in vars(torch.optim).items()
    if isinstance(member, type) and issubclass(member, torch.optim.Optimizer) and name != "Optimizer"
}


@dataclass
class Optimization:
    """How the parameters are updated.

        rate(k) = lr · min(1, (k + 1) / warmup) · (1 + cos(π k / max_steps)) / 2      at update k

    Args:
        algorithm: OneSidedShampoo, a name from torch.optim, or the import path of any optimizer.
        options: Further arguments of that optimizer, such as betas.
        policy_lr: The network's learning rate.
        position_lr: The learning rate of positions, as a share of the length, and of widths. Once the search has
            placed all that moves, 0.3 of it is used, or 0.09 after a short race; none if the start is optimal.
        hold_positions: Updates before actuators and sensors first move. They never do if the start holds them.
        warmup: Updates over which the learning rates rise from zero.
        cosine_decay: Whether the learning rates fall to zero at trainer.max_steps.
        widening: Share of the run over which moving actuators shrink from wide footprints to their own.
            It is 0 once the search has placed the actuators.
        alternate: Update policy and actuators in turns of this many updates; 0 updates them jointly.
        settling: Share of the run, at its end, for which each position keeps to the node it has favoured.
            It needs `cosine_decay`.
        race: A factor on the trial updates that improve the candidates for the start. With 1 they are at most
            trainer.max_steps or 2,000, and fewer on a large problem. With 0, the candidates are only scored.
        parameter_lr: The learning rate of the problem's learned parameters, as a share of the way between their
            bounds. They are never held, and take no turns.
        keep_stable: Whether a stable design is preferred to any unstable one, and rare losses count against one.
            With false the objective alone decides, as may suit a task that ends with its horizon.
        coarsening: The factor by which the cells of the grid are wider in training. The step grows by as much as the
            policy's period allows. Validation and all reported figures use the problem's own grid and dt.

    Example:
        >>> from codesign import Optimization
        >>> Optimization(policy_lr=0.01, warmup=0, hold_positions=30).rates(update=0, updates=100)
        (0.01, 0.0)
    """

    algorithm: str = SHAMPOO
    options: dict[str, Any] = field(default_factory=dict)
    policy_lr: float = 1e-2
    position_lr: float = 3e-2
    hold_positions: int = 30
    warmup: int = 20
    cosine_decay: bool = True
    widening: float = 0.5
    alternate: int = 0
    settling: float = 0.15
    race: float = 1.0
    parameter_lr: float = 2e-2
    keep_stable: bool = True
    coarsening: float = 1.0

    def __post_init__(self) -> None:
        require_positive(policy_lr=self.policy_lr, position_lr=self.position_lr, parameter_lr=self.parameter_lr)
        require_non_negative(hold_positions=self.hold_positions, warmup=self.warmup, alternate=self.alternate)
        require_non_negative(race=self.race)
        require(1 <= self.coarsening < math.inf, "coarsening", f"must be 1 or more, not {self.coarsening}.")
        require(0 <= self.widening <= 1, "widening", f"is a share, from 0 to 1, not {self.widening}.")
        require(0 <= self.settling <= 0.5, "settling", f"is a share, from 0 to 0.5, not {self.settling}.")
        known = [SHAMPOO, *TORCH_OPTIMIZERS]
        if self.algorithm not in known and "." not in self.algorithm:
            raise InputError(f"'{self.algorithm}' is unknown. {suggest(self.algorithm, known)}", "algorithm")

    def width_blend(self, update: int, updates: int) -> float:
        """Return how far footprints are widened: from 1, where they feel distant targets, to 0, their true width."""
        return max(0.0, 1 - update / (self.widening * updates)) if self.widening * updates > 0 else 0.0

    def settling_window(self, updates: int) -> range | None:
        """Return the updates over which actuators show their favoured nodes, on which they then stay.

        Without decay they do not come to rest, and so favour none.
        """
        length = int(self.settling * updates) if self.cosine_decay else 0
        return range(updates - 2 * length, updates - length) if length > 0 else None

    def rate_factor(self, update: int, updates: int) -> float:
        """Return the share of the full learning rates that the warm-up and the decay leave."""
        factor = min(1.0, (update + 1) / max(self.warmup, 1))
        if self.cosine_decay and updates > 0:
            factor *= (1 + math.cos(math.pi * update / updates)) / 2
        return factor

    def rates(self, update: int, updates: int) -> tuple[float, float]:
        """Return the learning rates of the policy and of the positions. Zero means that the group rests."""
        factor = self.rate_factor(update, updates)
        learns, moves = True, update >= self.hold_positions
        if self.alternate and moves:
            moves = (update - self.hold_positions) // self.alternate % 2 == 1
            learns = not moves
        return self.policy_lr * factor * learns, self.position_lr * factor * moves
