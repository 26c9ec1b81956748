"""The settings of the actuators, and the base class for their dynamics."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from codesign.control.symmetry import Symmetry, checked_symmetry, sets_of
from codesign.errors import require, require_non_negative, require_positive, suggest, under
from codesign.inputs.classes import Configurable
from codesign.profiles.distributions import Distribution
from codesign.profiles.expressions import evaluate, is_random, names_in
from codesign.space.grid import Point, Region, as_list

MAX_ACTUATORS = 256
FOOTPRINTS = {"gaussian": "exp(-r^2 / 2)", "indicator": "1.0 * (r <= 1)"}
"""The named footprints, with their profiles along an axis."""
RADII = torch.arange(10001, dtype=torch.float64) / 100
FAINT = 0.01

JET_FIELD = "pressure"
"""The field that a jet drives. Its equation is that of the fluid's volume."""

MUSCLES = {
    "tendon": ("angle", "offset", "winding"),
    "chamber": ("angle", "offset", "winding", "area"),
    "moment": ("angle", "tilt"),
    "couple": ("angle", "tilt"),
}
"""The kinds that an arm in space takes, each with the settings that say how it is mounted."""
MOUNTING = ("angle", "offset", "winding", "tilt", "area")
SPLINE = "spline"

Kind = Literal["force", "flux", "moment", "jet", "tendon", "chamber", "couple"]
Mounting = float | str | dict[str, Any] | list[float | str | dict[str, Any] | None] | None
Limits = list[float | None]


class ActuatorDynamics(Configurable):
    """What happens to commands on their way to the field, such as a delay or a dead band.

        applied, state' = step(commands, state, dt)

    A config names a subclass under `actuators.dynamics`, as it names an equation. It is part of the plant: the
    controller still gives commands, and the control cost P prices what is applied. The classical start is designed
    without it, and training then learns the rest. There is no exact optimum to compare with.

    Example:
        >>> import torch
        >>> from codesign import ActuatorDynamics
        >>> class Delay(ActuatorDynamics):
        ...     def step(self, commands, state, dt):
        ...         return state, commands
        >>> Delay().step(torch.ones(1, 2), torch.zeros(1, 2), dt=0.1)[0]
        tensor([[0., 0.]])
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

    The commands u are (batch, count) or (batch, zones). The positions x_j are (count, dims), in the domain's units.

    Args:
        count: The number of actuators.
        width: A Gaussian's standard deviation or an indicator's half-width; or one per actuator.
        footprint: The shape of the field that an actuator drives: "gaussian", "indicator", or an expression in r, the
            distance over the width, such as max(1 - r^2, 0). On a line, "spline" makes the commands of a field the
            values of one cubic spline, which is 0 at both ends. Tendons and chambers have their own shapes.
        positions: One starting point per actuator; null leaves it to the search.
        learn_positions: Whether positions are learned; or one flag per actuator.
        min_spacing: The least distance between two actuators. They never share a node.
        forbidden: Regions, edges included, in which no actuator's centre may lie.
        sides: Per actuator, null or the side (left, right, bottom, ...) on which it stands. On a Dirichlet side,
            its command adds to the boundary value. On any other, `kind` says how it acts.
        width_bounds: [low, high] to learn the widths between them; null keeps them fixed.
        command_limits: [low, high] for every command, or one such pair per actuator. null is no limit.
        command_price: λ, which adds λ/2 ∫ |u|² dt to the control cost.
        field: The field that they drive, or one per actuator; null is the last on which noise acts.
        search: Whether to start from the best of all layouts, on a fitted model; null does if `positions` is null.
            Otherwise they start at `positions`, or at random in the middle fifth of the domain.
        dynamics: Your own ActuatorDynamics, through which the commands pass in turn, before the lag.
        kind: For all or for each: "flux" injects a flux through its side, at the price ∫ Φ² ds. "force" is priced in
            the volume: on a grid's side it is a flux whose price depends on the grid, and on a mesh's side a source.
            "moment" is a patch that is bonded to a structure and bends it, at the price ∫ Φ² over the patch.
            "jet" blows into a flow at right angles to a wall or an obstacle, which `sides` names, at the price ∫ Φ² ds.
            On a CosseratArm, a "tendon" runs from the base to its position, and its command is its tension. A "chamber"
            reaches `width` to either side, and its command is a pressure. A "couple" is an outer moment per length.
        lag: The time constant by which what acts follows the command, for all or for each.
        rate_limit: The most that a command may change per unit of time, for all or for each; null is no limit.
        gain: The factor on what acts, for all or for each. With an expression such as uniform(0.8, 1.2), each
            actuator draws its own in each rollout, and the controller is not told.
        command: "peak" makes a command the height of its footprint. "total" makes it the footprint's integral over the
            body or the side, such as a heater's whole power in watts, wherever the actuator stands.
        overhang: Whether a footprint may reach past the edge of the part, or of its side, where it is cut off.
        symmetry: How the layout is mirrored or repeated. `count` then counts every piece.
        zones: The number of the command that drives each actuator, from 1; or "symmetric" for a command for each set.
            Every actuator of a zone gets the whole command. Limits, lags and gains are then listed per zone.
        zero_mean: Whether the commands always sum to zero, as those of opposed jets do.
        angle: On a CosseratArm, the radians from the normal toward the binormal at which a tendon or a chamber lies,
            or toward which a moment or a couple bends. With null, `fit` chooses. This and the next four are for all or
            for each: a profile, or {start, bounds} to learn one number.
        offset: The distance of a tendon or a chamber from the axis. With null, `fit` chooses a tendon's as a share of
            the radius, and a chamber lies at half the radius.
        winding: The radians that `angle` would gain from the base to the tip. With null, `fit` chooses a tendon's.
        tilt: The radians by which the axis of a moment or a couple leans toward the tangent. At π/2 it only twists.
        area: The section of a chamber.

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
    command_limits: Limits | list[Limits | None] | None = None
    command_price: float = 0.0
    field: str | list[str] | None = None
    search: bool | None = None
    dynamics: list[ActuatorDynamics] = dataclasses.field(default_factory=list)
    kind: Kind | list[Kind] = "force"
    lag: float | list[float] = 0.0
    rate_limit: float | list[float | None] | None = None
    gain: float | str | list[float | str] = 1.0
    command: Literal["peak", "total"] = "peak"
    overhang: bool = True
    symmetry: Symmetry | None = None
    zones: Literal["symmetric"] | list[int] | None = None
    zero_mean: bool = False
    angle: Mounting = None
    offset: Mounting = None
    winding: Mounting = None
    tilt: Mounting = None
    area: Mounting = None

    def __post_init__(self) -> None:
        require(1 <= self.count <= MAX_ACTUATORS, "count", f"must be 1 to {MAX_ACTUATORS}, not {self.count}.")
        require_non_negative(min_spacing=self.min_spacing, command_price=self.command_price)
        shared = {"width": self.width, "learn_positions": self.learn_positions}
        self.symmetry = checked_symmetry(self.symmetry, self.count, self.positions, **shared)
        for key in ("width", "positions", "learn_positions", "sides", "field", "kind", "zones", *MOUNTING):
            if isinstance(listed := getattr(self, key), list) and not (key == "positions" and self.symmetry):
                message = f"has {len(listed)} entries but count is {self.count}. Give one per actuator."
                require(len(listed) == self.count, key, message)
        if (pair := self.width_bounds) is not None:
            require(len(pair) == 2 and pair[0] < pair[1], "width_bounds", "must be [low, high], with low below high.")
        self._check_zones()
        self._check_response()
        for kind, side in zip(self.kinds, self.sides or [None] * self.count, strict=True):
            message = f"a {kind} enters through a side. Name one for it in sides."
            require(side or kind not in ("flux", "jet"), "kind", message)
        self._connect_jets()
        self._check_muscles()
        if self.zero_mean:
            require(self.zone_count > 1, "zero_mean", "would hold a single command at 0. Drop it, or add actuators.")
            message = "needs command_limits that let every command go both below and above 0."
            require(all(low < 0 < high for low, high in self.limits), "zero_mean", message)
        if self.footprint not in (*FOOTPRINTS, SPLINE):
            with under("footprint"):
                _check_footprint(self.footprint)
        if self.footprint == SPLINE:
            require(self.overhang, "overhang", "has no meaning for a spline, which ends with the line. Leave it out.")
        if self.command == "total":
            message = "a total needs a footprint that is nowhere negative. Use peak."
            require(self._profile.min() >= 0, "command", message)
        for width in self.widths:
            require_positive(width=width)
            if self.width_bounds:
                require_positive(width_bounds=self.width_bounds[0])
                inside = self.width_bounds[0] <= width <= self.width_bounds[1]
                require(inside, "width", f"{width:g} must start within width_bounds {self.width_bounds}.")

    def _connect_jets(self) -> None:
        if set(self.kinds) == {"jet"} and self.field is None:
            self.field = JET_FIELD
        for kind, field in zip(self.kinds, as_list(self.field or "", self.count), strict=True):
            message = f"must be {JET_FIELD} for each jet. Leave it out if all are jets."
            require(kind != "jet" or field == JET_FIELD, "field", message)

    def _check_muscles(self) -> None:
        for key in MOUNTING:
            takers = [kind for kind, keys in MUSCLES.items() if key in keys]
            is_used = getattr(self, key) is None or set(self.kinds) & set(takers)
            require(is_used, key, f"has no effect, since it belongs to the kind {' or '.join(takers)}. Drop it.")
        for number, kind in enumerate(self.kinds):
            has_area = kind != "chamber" or self.stated_for(number, "area") is not None
            require(has_area, "area", "is missing. Give the section on which a chamber's pressure acts.")
            pulls = kind != "tendon" or self.limits[self.wiring[number]][0] >= 0
            require(pulls, "command_limits", "a tendon can only pull. Give it limits such as [0, 20].")
        if not self.has_footprints:
            require(self.command == "peak", "command", "must be peak for tendons, chambers and splines.")
        if self.width_bounds and not any(self.has_widths):
            require(False, "width_bounds", "has no effect, since tendons and splines have no width. Drop it.")

    def stated_for(self, number: int, key: str) -> Any:
        stated = getattr(self, key)
        return stated[number] if isinstance(stated, list) else stated

    def _check_zones(self) -> None:
        if isinstance(self.zones, list):
            message = "must number the commands 1, 2, 3 and so on without a gap, as in [1, 1, 2]."
            require(set(self.zones) == set(range(1, self.zone_count + 1)), "zones", message)
        elif self.zones is not None:
            require(self.zones == "symmetric", "zones", "must be symmetric, or a command's number for each actuator.")
            message = "'symmetric' needs a symmetry. Give one, or list each actuator's command, as in [1, 1, 2]."
            require(self.symmetry, "zones", message)

    def _check_response(self) -> None:
        advice = f"count is {self.count}. Give one per actuator."
        if self.zones:
            advice = f"the zones number {self.zone_count}. Give one per zone."
        for key in ("lag", "rate_limit", "gain"):
            if isinstance(listed := getattr(self, key), list):
                require(len(listed) == self.zone_count, key, f"has {len(listed)} entries but {advice}")
        message = f"has {len(self._stated_limits)} pairs but {advice}"
        require(len(self._stated_limits) == self.zone_count, "command_limits", message)
        message = "must be [low, high], with low below high and null for no limit; or one such pair per actuator."
        require(all(len(pair) == 2 for pair in self._stated_limits), "command_limits", message)
        require(all(low < high for low, high in self.limits), "command_limits", message)
        for lag, rate in zip(self.lags, as_list(self.rate_limit, self.zone_count), strict=True):
            require_non_negative(lag=lag)
            if rate is not None:
                require_positive(rate_limit=rate)
        for gain in self.gains:
            message = "must be a number, or an expression without variables such as uniform(0.8, 1.2)."
            require(not names_in(gain), "gain", message)
            Distribution({"gain": gain})  # refuses an expression that cannot be drawn

    @property
    def wiring(self) -> list[int]:
        """The index of each actuator's zone. Without `zones`, each is a zone by itself."""
        if isinstance(self.zones, list):
            return [number - 1 for number in self.zones]
        sets = sets_of(self.symmetry if self.zones else None, self.count)
        return [zone for zone, own in enumerate(sets) for _ in own]

    @property
    def zone_count(self) -> int:
        return len(set(self.wiring))

    @property
    def zone_numbers(self) -> list[int]:
        """The wiring as users count it, from 1."""
        return [zone + 1 for zone in self.wiring]

    @property
    def _stated_limits(self) -> list[Limits]:
        stated: list = [None, None] if self.command_limits is None else self.command_limits
        if not any(isinstance(own, list | tuple) for own in stated):
            return [stated] * self.zone_count
        return [[None, None] if own is None else as_list(own) for own in stated]

    @property
    def limits(self) -> list[tuple[float, float]]:
        """Each zone's lowest and highest command, which may be infinite."""
        pulled = {zone for zone, kind in zip(self.wiring, self.kinds, strict=True) if kind == "tendon"}
        lowest = [0.0 if zone in pulled else -math.inf for zone in range(len(self._stated_limits))]
        pairs = zip(self._stated_limits, lowest, strict=True)
        return [(least if low is None else low, math.inf if high is None else high) for (low, high), least in pairs]

    @property
    def rate_limits(self) -> list[float]:
        return [math.inf if rate is None else rate for rate in as_list(self.rate_limit, self.zone_count)]

    @property
    def lags(self) -> list[float]:
        return as_list(self.lag, self.zone_count)

    @property
    def gains(self) -> list[float | str]:
        return self.gain if isinstance(self.gain, list) else [self.gain] * self.zone_count

    @property
    def has_command_limits(self) -> bool:
        return any(math.isfinite(limit) for pair in self.limits for limit in pair)

    @property
    def has_rate_limits(self) -> bool:
        return any(map(math.isfinite, self.rate_limits))

    @property
    def is_limited(self) -> bool:
        return self.has_command_limits or self.has_rate_limits

    @property
    def has_uncertain_gain(self) -> bool:
        return is_random(self.gain)

    @property
    def widths(self) -> list[float]:
        return as_list(self.width, self.count)

    @property
    def kinds(self) -> list[Kind]:
        return self.kind if isinstance(self.kind, list) else [self.kind] * self.count

    @property
    def has_footprints(self) -> bool:
        """Whether each drives a shape that is centred on it, and that `footprint` gives."""
        return self.footprint != SPLINE and not set(self.kinds) & {"tendon", "chamber"}

    @property
    def has_widths(self) -> list[bool]:
        return [kind == "chamber" or (kind != "tendon" and self.footprint != SPLINE) for kind in self.kinds]

    @property
    def narrowest(self) -> float:
        return min(self.width_bounds or itertools.compress(self.widths, self.has_widths), default=math.inf)

    @property
    def reach(self) -> float:
        """How far from its centre the widest footprint keeps a hundredth of its height."""
        widest, heights = max(self.width_bounds or self.widths), self._profile.abs()
        return widest * RADII[heights >= FAINT * heights.max()].max().item()

    @property
    def _profile(self) -> Tensor:
        return evaluate(FOOTPRINTS.get(self.footprint, self.footprint), {"r": RADII})

    @property
    def movable(self) -> list[bool]:
        return as_list(self.learn_positions, self.count)

    @property
    def is_searched(self) -> bool:
        return any(self.movable) and (self.positions is None if self.search is None else self.search)


def _check_footprint(expression: str) -> None:
    message = f"'{expression:.40}' is no shape, nor an expression in r. {suggest(expression, [*FOOTPRINTS, SPLINE])}"
    require("r" in names_in(expression), "", message)
    values = evaluate(expression, {"r": RADII})
    is_valid = not values.is_complex() and values.isfinite().all() and values.any()
    require(is_valid, "", "must be real and finite at every r from 0 on, and not all zero. Guard it with max().")
