"""The record of how training starts, and what follows from it for the optimizer."""

import math
import sys
from dataclasses import asdict, dataclass, replace
from typing import Any

from codesign.control.design import Design
from codesign.control.losses import Gradient
from codesign.control.optimization import Optimization
from codesign.control.policy import Policy

POSITION_RATE_SHARE = 0.3
"""The share of `position_lr` at which positions move once the search has placed them. A race that settles them
lowers it once more."""
OPTIMAL_OUTPUT_SHARE = 0.005
"""The share of its usual output that the network gets beside an optimal feedback, where large steps only add noise."""
OPTIMAL_GAP = 0.005
"""The largest measured gap at which a design is called optimal."""
NEAR_OPTIMUM, FEWEST_UPDATES, USUAL_UPDATES, MOST_UPDATES = 100, 400, 500, 2000
"""The lengths of a run whose settings leave that open. One that starts at an equation's optimum makes no updates."""
PLAN = "plan"
FEWEST_FOR_OTHER_NETWORKS = 1000
"""The rates and the optimizer are tuned for the default network. Another may gain too slowly for the race to see."""


def updates_after(useful_updates: int, is_precise: bool, policy: Policy) -> int:
    """Choose the length of a run from the number of updates for which the race's winner kept gaining.

    Only a race with a precise gradient, one through the solver, can show that little is left to gain.
    """
    fewest = FEWEST_UPDATES if is_precise else USUAL_UPDATES
    fewest = fewest if policy.network is None else FEWEST_FOR_OTHER_NETWORKS
    return min(max(2 * useful_updates, fewest), MOST_UPDATES)


@dataclass(frozen=True)
class Start:
    """What was found before the first update. Checkpoints and design.json hold it.

    Attributes:
        from_linear_model: Whether a linear model chose the feedback, or the positions that are left to the search.
        feedback: The linear feedback to which the network adds: "LQR", "LQG", "static output feedback" or None.
            A "plan" is a feedforward that sampling has found.
        is_optimal: Whether the problem proved linear, so that training has next to nothing to add to that feedback.
        holds_positions: Whether positions and widths stay, because their gradient would be useless.
        search_is_complete: False if the search for positions stopped at its work limit.
        gradient: How the loss is differentiated, unless the settings say.
        state_bound: The size to which states are clipped in training, so that rollouts which run away stay finite.
        stress: The factor on the noise of a few training rollouts, from which the policy learns rare states.
        memory_discount: The share of the score function's gradient that an unstable memory passes on at each step.
        candidates: How many designs were compared on the real system.
        race_updates: How many updates went into improving them.
        updates_needed: The length of the run, if neither trainer.max_steps nor trainer.max_epochs sets it.
        hedged_pushes: The unknown pushes for which the best classical design was made, as a share of its commands.
        hedged_price: The share of its objective by which its commands were priced higher than they are.
    """

    from_linear_model: bool = False
    feedback: str | None = None
    is_optimal: bool = False
    holds_positions: bool = False
    search_is_complete: bool = True
    gradient: Gradient = "score_function"
    state_bound: float | None = None
    stress: float = 1.0
    memory_discount: float = 1.0
    candidates: int = 0
    race_updates: int = 0
    updates_needed: int = USUAL_UPDATES
    hedged_pushes: float = 0.0
    hedged_price: float = 0.0

    def optimization(self, settings: Optimization, design: Design) -> Optimization:
        """Return the settings in force. A start that is known to be good needs no means to escape from it."""
        placement = design.placement
        if not ((self.from_linear_model or self.holds_positions) and placement.searched):
            return settings
        if self.holds_positions:
            return replace(settings, widening=0.0, hold_positions=sys.maxsize)
        if len(placement.searched) < sum(placement.movable):
            return replace(settings, widening=0.0) if design.actuators.is_searched else settings
        has_settled = self.race_updates and self.updates_needed <= USUAL_UPDATES and not design.learned
        share = POSITION_RATE_SHARE ** (2 if has_settled else 1)
        return replace(settings, widening=0.0, position_lr=settings.position_lr * share)

    def overrides(self, settings: Optimization, design: Design) -> dict[str, str]:
        """Say, by its key, what becomes of each optimizer setting that this start overrides."""
        used = self.optimization(settings, design)
        keys = [key for key in ("position_lr", "widening") if getattr(used, key) != getattr(settings, key)]
        if used.hold_positions != settings.hold_positions:
            return {key: f"{key} has no effect" for key in ("position_lr", "hold_positions", *keys)}
        return {key: f"{key} is {getattr(used, key):g}, not {getattr(settings, key):g}" for key in keys}

    def record(self, settings: Optimization, design: Design, updates: int, gaps: dict[str, Any]) -> dict[str, Any]:
        """Return the start as design.json has it. There it is optimal only if its measured gap shows that."""
        gap, error = gaps.get("policy_gap", math.inf), gaps.get("policy_gap_stderr", 0.0)
        shown_gap = gap if self.is_optimal and gap - 2 * error <= OPTIMAL_GAP else None
        notes = self._notes(settings, design, updates, shown_gap)
        return asdict(self) | {"is_optimal": shown_gap is not None, "notes": notes}

    def _notes(self, settings: Optimization, design: Design, updates: int, gap: float | None) -> list[str]:
        """Describe the start in sentences, with every setting that did not do what it says."""
        notes = []
        if self.candidates > 1:
            notes.append(f"The best of {self.candidates} candidates was kept, after {self.race_updates} trial updates.")
        optimal = "" if gap is None else f", which is optimal to within {max(gap, 0.0):.2%}"
        if self.is_optimal and not updates:
            notes.append(f"The design is a linear model's {self.feedback}{optimal}. It got no updates.")
        elif self.feedback == PLAN:
            notes.append(
                "Training began from commands over time that were planned by sampling. The network adds to them."
            )
        elif self.feedback:
            network = "takes very small steps" if self.is_optimal else "adds to it"
            notes.append(f"Training began from a linear model's {self.feedback}{optimal}. The network {network}.")
        elif design.takes_plan and design.linear is not None:
            notes.append("No commands that were planned over time saved enough, so training began without a plan.")
        elif design.policy.linear_start:
            reason = design.linear_start_obstacle or "a design without one did better on the real system"
            notes.append(f"There is no linear start, since {reason}.")
        if self.feedback and (self.hedged_pushes or self.hedged_price):
            ways = ["trusts its sensors more"] * bool(self.hedged_pushes) + ["acts more gently"] * bool(
                self.hedged_price
            )
            notes.append(f"To be robust, that feedback {' and '.join(ways)} than the model alone would have it.")
        if overrides := self.overrides(settings, design):
            changes = "they stayed there" if self.holds_positions else "; ".join(overrides.values())
            notes.append(f"The search chose the positions, so {changes}.")
        if not self.search_is_complete:
            notes.append("The search stopped early at its work limit, so better positions may exist.")
        return notes
