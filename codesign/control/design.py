"""A design: the learned positions, widths and policy."""

import numpy as np
import torch
from torch import Tensor, nn

from codesign.control.actuators import Actuators
from codesign.control.footprints import Footprints
from codesign.control.linear_feedback import LinearFeedback
from codesign.control.observer import Sensors, make_observer
from codesign.control.placement import Placement
from codesign.control.policy import Network, Policy
from codesign.control.problem import Problem
from codesign.control.wiring import wire
from codesign.errors import under
from codesign.spde.space.domain import CPU

WIDE = 0.2
"""As a share of the domain."""


class Design(nn.Module):
    """Positions and widths are float64 and free of units, so one learning rate suits any domain."""

    lengths: Tensor
    origins: Tensor
    movable: Tensor
    first_widths: Tensor

    def __init__(self, problem: Problem, actuators: Actuators, policy: Policy, sensors: Sensors, seed: int) -> None:
        super().__init__()
        self.actuators, self.policy, self.sensors = actuators, policy, sensors
        with under("problem"):
            domain, self.wiring = problem.domain(), wire(problem, actuators)
        with under("actuators"):
            self.placement = Placement(actuators, self.wiring)
            Footprints(self.placement, CPU)  # refuses widths that the grid cannot resolve
            start = self.placement.start(np.random.default_rng(seed))
        inputs = len(problem.fields.parts) * make_observer(sensors, policy.resolution, domain).points
        self.network = Network(inputs, self.wiring.command_count, policy, torch.Generator().manual_seed(seed))
        self.linear: LinearFeedback | None = None
        # It is made for one layout, the whole state and commands without limits.
        stays = actuators.is_searched or not any(actuators.movable)
        is_unhindered = not (sensors.positions or policy.resolution or actuators.command_limits)
        if policy.linear_start and policy.pilot_scaling and stays and is_unhindered:
            unknowns = len(problem.fields.parts) * domain.size
            self.linear = LinearFeedback(unknowns, problem.steps, self.wiring.command_count)

        self.register_buffer("lengths", domain.tensor(domain.grid.lengths), persistent=False)
        self.register_buffer("origins", domain.tensor(domain.grid.origins), persistent=False)
        self.register_buffer("movable", domain.tensor(actuators.movable)[:, None], persistent=False)
        self.register_buffer("first_widths", domain.tensor(actuators.widths), persistent=False)
        self.fractions = nn.Parameter(domain.tensor(self.placement.as_fractions(start)), any(actuators.movable))
        """Positions as fractions of the domain."""
        self.width_logits: nn.Parameter | None = None
        if actuators.width_bounds:
            low, high = actuators.width_bounds
            self.width_logits = nn.Parameter(torch.logit((self.first_widths - low) / (high - low), 0.05) / 10)

    @property
    def positions(self) -> Tensor:
        """(actuators, dims), in the domain's units. Fixed actuators get no gradient."""
        fractions = torch.lerp(self.fractions.detach(), self.fractions, self.movable)
        return torch.addcmul(self.origins, fractions, self.lengths)

    @property
    def widths(self) -> Tensor:
        if self.width_logits is None or self.actuators.width_bounds is None:
            return self.first_widths
        low, high = self.actuators.width_bounds
        return (low + (high - low) * torch.sigmoid(10 * self.width_logits)).clamp(low, high)

    @property
    def uses_time(self) -> bool:
        return self.network.sees_time or (self.linear is not None and self.linear.uses_time)

    def blended_widths(self, blend: float) -> Tensor:
        """The widths, with those of moving actuators taken that far toward a wide one."""
        widths, wide = self.widths, WIDE * self.placement.lengths.min()
        return widths + blend * self.movable[:, 0] * (wide - widths.detach()).clamp(min=0) if blend else widths

    @property
    def layout(self) -> np.ndarray:
        """The positions on the host; fixed ones exactly as the user wrote them."""
        layout = self.placement.from_fractions(self.fractions.detach().cpu().numpy())
        for number, point in enumerate(self.actuators.positions or []):
            if not self.actuators.movable[number]:
                layout[number] = point
        return layout

    def place(self, layout: np.ndarray) -> None:
        with torch.no_grad():
            self.fractions.copy_(torch.from_numpy(self.placement.as_fractions(layout)))

    def actuator_parameters(self) -> list[nn.Parameter]:
        return [p for p in (self.fractions, self.width_logits) if p is not None and p.requires_grad]
