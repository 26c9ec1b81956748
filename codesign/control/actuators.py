"""The settings of the actuators, and the base class for their dynamics."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from codesign.errors import require, require_non_negative, require_positive, suggest, under
from codesign.inputs.classes import Configurable
from codesign.spde.profiles.expressions import evaluate, names_in
from codesign.spde.space.grid import Point, Region, as_list

MAX_ACTUATORS = 256
FOOTPRINTS = ("gaussian", "indicator")

Kind = Literal["force", "flux"]


class ActuatorDynamics(Configurable):
    """What happens to commands on their way to the field, such as a lag, a rate limit or a delay.

        applied, state' = step(commands, state, dt)

    A config names a subclass under `actuators.dynamics`, as it names an equation. It is part of the plant: the
    controller still gives commands, and the control cost P prices what is applied. The classical start is designed
    without it, and training then learns the rest. There is no exact optimum to compare with.

    Example:
        >>> import torch
        >>> from codesign import ActuatorDynamics
        >>> class Lag(ActuatorDynamics):
        ...     def __init__(self, time: float = 0.1) -> None:
        ...         self.time = time
        ...
        ...     def step(self, commands, state, dt):
        ...         state = state + dt / (self.time + dt) * (commands - state)
        ...         return state, state
        >>> Lag(time=0.1).step(torch.ones(1, 2), torch.zeros(1, 2), dt=0.1)[0]
        tensor([[0.5000, 0.5000]])
    """

    def initial_state(self, commands: Tensor) -> Tensor:
        """Return the (1, ...) state before the first step, given (1, actuators) zeros. By default it is those."""
        return commands

    def step(self, commands: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """Return what is applied for this step in place of the (batch, actuators) commands, and the next state.

        Use differentiable PyTorch operations, and draw no random numbers.
        """
        raise NotImplementedError


@dataclass
class Actuators:
    """How many actuators there are, what they look like, and where they may go.

        Φ(x, t) = Σ_j u_j(t) m_j(x),      m_j(x) = exp(-|x - x_j|² / (2 width²)) by default

    The commands u are (batch, count), and the positions x_j are (count, dims), in the domain's units.

    Args:
        count: The number of actuators.
        width: A Gaussian's standard deviation or an indicator's half-width; or one per actuator.
        footprint: The shape of the field that an actuator drives: "gaussian", "indicator", or an expression in r, the
            distance over the width, such as max(1 - r^2, 0).
        positions: One starting point per actuator; null leaves it to the search.
        learn_positions: Whether positions are learned; or one flag per actuator.
        min_spacing: The least distance between two actuators. They never share a node.
        forbidden: Regions, edges included, in which no actuator's centre may lie.
        sides: Per actuator, null or the side (left, right, bottom, ...) on which it stands. On a Dirichlet side,
            its command adds to the boundary value. On any other, `kind` says how it acts.
        width_bounds: [low, high] to learn the widths between them; null keeps them fixed.
        command_limits: [low, high] for every command; null is unlimited.
        command_price: λ, which adds λ/2 ∫ |u|² dt to the control cost.
        field: The field that they drive, or one per actuator; null is the last on which noise acts.
        search: Whether to start from the best of all layouts, on a fitted model; null does if `positions` is null.
            Otherwise they start at `positions`, or at random in the middle fifth of the domain.
        dynamics: Your own ActuatorDynamics, through which the limited commands pass in turn.
        kind: For all or for each: "flux" injects a flux through its side, at the price ∫ Φ² ds. "force" is priced in
            the volume: on a grid's side it is a flux whose price depends on the grid, and on a mesh's side a source.

    Example:
        >>> from codesign import Actuators
        >>> Actuators(count=2, width=0.05, min_spacing=0.1).widths
        [0.05, 0.05]
    """

    count: int = 3
    width: float | list[float] = 0.1
    footprint: str = "gaussian"
    positions: list[Point] | None = None
    learn_positions: bool | list[bool] = True
    min_spacing: float = 0.0
    forbidden: list[Region] = dataclasses.field(default_factory=list)
    sides: list[str | None] | None = None
    width_bounds: list[float] | None = None
    command_limits: list[float] | None = None
    command_price: float = 0.0
    field: str | list[str] | None = None
    search: bool | None = None
    dynamics: list[ActuatorDynamics] = dataclasses.field(default_factory=list)
    kind: Kind | list[Kind] = "force"

    def __post_init__(self) -> None:
        require(1 <= self.count <= MAX_ACTUATORS, "count", f"must be 1 to {MAX_ACTUATORS}, not {self.count}.")
        require_non_negative(min_spacing=self.min_spacing, command_price=self.command_price)
        for key in ("width", "positions", "learn_positions", "sides", "field", "kind"):
            if isinstance(listed := getattr(self, key), list):
                message = f"has {len(listed)} entries but count is {self.count}. Give one per actuator."
                require(len(listed) == self.count, key, message)
        for key in ("width_bounds", "command_limits"):
            if (pair := getattr(self, key)) is not None:
                require(len(pair) == 2 and pair[0] < pair[1], key, "must be [low, high], with low below high.")
        for kind, side in zip(self.kinds, self.sides or [None] * self.count, strict=True):
            require(side or kind != "flux", "kind", "a flux enters through a side. Name one for it in sides.")
        if self.footprint not in FOOTPRINTS:
            with under("footprint"):
                _check_footprint(self.footprint)
        for width in self.widths:
            require_positive(width=width)
            if self.width_bounds:
                require_positive(width_bounds=self.width_bounds[0])
                inside = self.width_bounds[0] <= width <= self.width_bounds[1]
                require(inside, "width", f"{width:g} must start within width_bounds {self.width_bounds}.")

    @property
    def widths(self) -> list[float]:
        return as_list(self.width, self.count)

    @property
    def kinds(self) -> list[Kind]:
        return self.kind if isinstance(self.kind, list) else [self.kind] * self.count

    @property
    def narrowest(self) -> float:
        return min(self.width_bounds or self.widths)

    @property
    def movable(self) -> list[bool]:
        return as_list(self.learn_positions, self.count)

    @property
    def is_searched(self) -> bool:
        return any(self.movable) and (self.positions is None if self.search is None else self.search)


def _check_footprint(expression: str) -> None:
    message = f"'{expression:.40}' is no shape, nor an expression in r. {suggest(expression, FOOTPRINTS)}"
    require("r" in names_in(expression), "", message)
    values = evaluate(expression, {"r": torch.linspace(0, 100, 10001, dtype=torch.float64)})
    is_valid = not values.is_complex() and values.isfinite().all() and values.any()
    require(is_valid, "", "must be real and finite at every r from 0 on, and not all zero. Guard it with max().")
