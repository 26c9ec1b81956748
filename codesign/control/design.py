"""A design: the learned positions, widths and policy."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from codesign.control.actuators import Actuators
from codesign.control.hardware.actuation import check_dynamics
from codesign.control.hardware.connections import actuated_fields, sensed_fields
from codesign.control.hardware.footprints import Footprints
from codesign.control.hardware.placement import Placement
from codesign.control.hardware.readings import places_read, shapes_of
from codesign.control.learned import LearnedParameters
from codesign.control.policies.linear_feedback import LinearFeedback
from codesign.control.policies.neighbourhoods import Neighbourhoods
from codesign.control.policies.network import DefaultNetwork, InputSizes
from codesign.control.policies.scaled import ScaledNetwork, optional_buffer
from codesign.control.policies.wrapped import WrappedNetwork
from codesign.control.policy import Policy
from codesign.control.problem import Problem
from codesign.control.sensors import Sensors
from codesign.devices import upload
from codesign.errors import require, under
from codesign.space.domain import CPU

WIDE = 0.2
"""The width of a fully widened footprint, as a share of the domain."""
ESTIMATE_SHARE = 0.75
"""The share of the memory that holds the Kalman filter's estimate of the state."""


State = dict[str, Tensor]
"""A design's parameters and buffers, by name."""


class HostCopy(NamedTuple):
    """The fractions that were placed last, and the parameter's version just after."""

    on_host: np.ndarray
    on_device: Tensor
    version: int


class Design(nn.Module):
    """All that is learned: the positions, the widths and the policy.

    Positions and widths are float64 and free of units, so one learning rate suits any domain.
    """

    lengths: Tensor
    origins: Tensor
    movable: Tensor
    periodic: Tensor
    first_widths: Tensor
    leaders: Tensor
    turns: Tensor
    shifts: Tensor
    integrator: Tensor | None
    """The table of the integral action, if the end of training has added that."""

    def __init__(self, problem: Problem, actuators: Actuators, policy: Policy, sensors: Sensors, seed: int) -> None:
        super().__init__()
        self.actuators, self.policy, self.sensors = actuators, policy, sensors
        with under("problem"):
            domain = problem.domain()
        self.actuated = actuated_fields(problem, actuators)
        self.sensed = sensed_fields(problem, sensors, actuators)
        self.placement = Placement(actuators, self.actuated, self.sensed)
        with under("actuators"):
            Footprints(self.placement, CPU)  # refuses widths that the grid cannot resolve
        check_dynamics(actuators, self.actuated.command_count)
        start = self.placement.start(np.random.default_rng(seed))

        shapes = shapes_of(problem, self.actuated, self.sensed, policy.resolution)
        readings, set_points, commands = math.prod(shapes.readings), shapes.signals, shapes.commands
        estimated, lagged = 0, commands * any(actuators.lags)
        self.period = round((policy.period or problem.dt) / problem.dt)
        """The steps from one sample to the next."""
        self.must_settle = bool(problem.all_signals.sources or problem.is_uncertain or actuators.has_uncertain_gain)
        """Whether the steady state differs from rollout to rollout, so that the controller has to find it."""
        self._has_linear_models = problem.equation.has_linear_models
        may_use_time = policy.sees_time is not False
        self.takes_plan = problem.equation.has_contact and may_use_time
        """Whether a plan of commands over time may take the place of the linear feedback."""
        linear = None
        if policy.linear_start and not self.linear_start_obstacle:
            share = ESTIMATE_SHARE if policy.network is None else 1  # another network brings its own memory
            estimated = math.ceil(share * policy.memory_size) if sensors.exist and self._has_linear_models else 0
            inputs = readings if sensors.exist else problem.unknowns
            known = set_points if sensors.exist else set_points + lagged
            linear = LinearFeedback(inputs, known, problem.steps, commands, sensors.exist, estimated)
        self.network: ScaledNetwork
        if policy.network is None:
            tracked = lagged + commands * actuators.has_rate_limits
            sizes = InputSizes(readings, set_points, estimated, policy.memory_size - estimated, tracked)
            # A memory that outlasts the window of the gradient would be written to without regard for what follows.
            span = problem.steps // self.period if problem.cost.long_run else problem.steps
            self.network = DefaultNetwork(sizes, commands, policy, span, torch.Generator().manual_seed(seed))
        else:
            with under("policy.network"):
                self.network = WrappedNetwork(policy, shapes, actuators.count, self._neighbourhoods(problem), seed)
        self.linear = linear
        self.learned = LearnedParameters(problem)

        self.register_buffer("lengths", domain.tensor(domain.lengths), persistent=False)
        self.register_buffer("origins", domain.tensor(domain.origins), persistent=False)
        self.register_buffer("movable", domain.tensor(self.placement.movable)[:, None], persistent=False)
        self.register_buffer("periodic", domain.tensor(domain.periodic), persistent=False)
        self.register_buffer("first_widths", domain.tensor(actuators.widths), persistent=False)
        images = self.placement.images
        self.register_buffer("leaders", torch.from_numpy(images.leaders), persistent=False)
        self.register_buffer("turns", domain.tensor(images.turns), persistent=False)
        self.register_buffer("shifts", domain.tensor(images.shifts), persistent=False)
        self.register_buffer("integrator", None)
        self.fractions = nn.Parameter(domain.tensor(self.placement.as_fractions(start)), any(self.placement.movable))
        """The layout as fractions of the domain."""
        self._host_copy: HostCopy | None = None
        self.width_logits: nn.Parameter | None = None
        if actuators.width_bounds:
            low, high = actuators.width_bounds
            self.width_logits = nn.Parameter(torch.logit((self.first_widths - low) / (high - low), 0.05) / 10)

    def _neighbourhoods(self, problem: Problem) -> Neighbourhoods | None:
        if not self.policy.is_local:
            return None
        message = "a local network reads the field at places, but this system's state is modes. Give it sensors."
        require(self.sensors.exist or not problem.reduction, "", message)
        message = "a local network gives each actuator its own command. Drop actuators.zones, or use another network."
        require(not self.actuators.zones, "", message)
        domain, network = self.placement.domain, self.policy.network
        places = None if self.sensors.exist else places_read(domain, self.policy.resolution)
        reach, points = (getattr(network, name, None) for name in ("reach", "points"))
        return Neighbourhoods(domain, self.actuators.count, places, reach, points)

    def _load_from_state_dict(self, state: State, prefix: str, *others: Any) -> None:
        self.integrator = optional_buffer(state, f"{prefix}integrator", self.fractions.device)
        super()._load_from_state_dict(state, prefix, *others)

    @property
    def linear_start_obstacle(self) -> str | None:
        """The setting that rules out a linear start, in words, if there is one."""
        if not (self._has_linear_models or self.takes_plan):
            return "no small linear model stands for this system"
        if self.policy.is_local:
            return "it suits only one count of actuators, and the network is local"
        if len(self.placement.searched) < sum(self.placement.movable):
            return "it suits only one layout, and positions are learned without the search"
        if self.policy.resolution and not self.sensors.exist:
            return "it would see more of the field than policy.resolution allows"
        return None if self.policy.pilot_scaling else "policy.pilot_scaling is false, and it needs those scales"

    @property
    def positions(self) -> Tensor:
        """The actuators' (actuators, dims) positions, in the domain's units."""
        return self.placement.actuators_of(self.points)

    @property
    def sensor_positions(self) -> Tensor:
        points = self.placement.sensors_of(self.points)
        return points if self.placement.sensors_move else points.detach()

    @property
    def points(self) -> Tensor:
        """The layout on the device. Fixed ones get no gradient, and a symmetric set's goes to its leader."""
        fractions: Tensor = self.fractions
        if not all(self.placement.movable):
            fractions = torch.lerp(fractions.detach(), fractions, self.movable)
        points = torch.addcmul(self.origins, fractions, self.lengths)
        if not self.placement.images.exist:
            return points
        return (self.turns * points[self.leaders, None]).sum(-1) + self.shifts

    @property
    def held_points(self) -> Tensor:
        """The layout on the device, without any gradient."""
        return torch.addcmul(self.origins, self.fractions.detach(), self.lengths)

    @property
    def widths(self) -> Tensor:
        if self.width_logits is None or self.actuators.width_bounds is None:
            return self.first_widths
        low, high = self.actuators.width_bounds
        logits = (
            self.width_logits[self.leaders[: self.actuators.count]] if self.actuators.symmetry else self.width_logits
        )
        return (low + (high - low) * torch.sigmoid(10 * logits)).clamp(low, high)

    @property
    def uses_time(self) -> bool:
        is_timed = self.network.sees_time or self.integrator is not None
        return is_timed or (self.linear is not None and self.linear.uses_time)

    @property
    def tells_filter(self) -> bool:
        """Whether the Kalman filter is told the commands that were really given. That keeps it from winding up."""
        return self.network.has_nonlinear_memory or self.actuators.is_limited or self.integrator is not None

    @property
    def widens(self) -> bool:
        """Whether footprints may be widened to feel distant targets. An arm's muscle moves all that lies beyond it."""
        return not self.actuated.are_mounted

    def blended_widths(self, blend: float) -> Tensor:
        """Return the widths, with those of moving actuators taken the share `blend` of the way to a wide one."""
        widths, wide = self.widths, WIDE * self.placement.lengths.min()
        movable = self.movable[: len(widths), 0]
        return widths + blend * movable * (wide - widths.detach()).clamp(min=0) if blend and self.widens else widths

    @property
    def layout(self) -> np.ndarray:
        """All hardware's positions on the host, as Placement has them; fixed ones exactly as the user wrote them."""
        layout = self.placement.from_fractions(self._fractions_on_host())
        for row, point in self.placement.given.items():
            if not self.placement.movable[row]:
                layout[row] = point
        return self.placement.images.completed(layout)

    @property
    def actuator_layout(self) -> np.ndarray:
        return self.placement.actuators_of(self.layout)

    @property
    def sensor_layout(self) -> np.ndarray:
        return self.placement.sensors_of(self.layout)

    @torch.no_grad()
    def place(self, layout: np.ndarray) -> None:
        """Put all hardware at a (rows, dims) layout."""
        fractions, known, device = self.placement.as_fractions(layout), self._host_copy, self.fractions.device
        if known and known.on_device.device == device and np.array_equal(known.on_host, fractions):
            on_device = known.on_device
        else:
            on_device = upload(fractions, device)
        self.fractions.copy_(on_device)
        self._host_copy = HostCopy(fractions, on_device, self.fractions._version)

    @torch.no_grad()
    def approach(self, points: Tensor, reach: Tensor) -> None:
        """Move toward those points, the short way round, and by at most `reach` along each axis."""
        offset = points - self.held_points
        if self.placement.wraps:
            offset -= self.periodic * self.lengths * (offset / self.lengths).round()
        self.fractions.addcdiv_(offset.clamp_(-reach, reach), self.lengths)

    def note_step(self) -> None:
        """Mark the host's copy as stale after an optimizer step. Some write through `.data`, which leaves no sign."""
        self.learned.keep_within_bounds()
        self._host_copy = self._host_copy and self._host_copy._replace(version=-1)

    def _fractions_on_host(self) -> np.ndarray:
        """Return the fractions as an array, from the host's copy if it is current, since reading a device waits."""
        known = self._host_copy
        if known and not self.fractions.is_cpu and known.version == self.fractions._version:
            return known.on_host
        fractions = self.fractions.detach()
        on_host = fractions.cpu().numpy()
        if not (fractions.is_cpu or self.fractions.requires_grad):  # nothing will place them
            self._host_copy = HostCopy(on_host, fractions.clone(), self.fractions._version)
        return on_host

    def snapshot(self) -> State:
        """Return a copy of the design's state, on the CPU."""
        return {name: values.to("cpu", copy=True) for name, values in self.state_dict().items()}

    def with_state(self, state: State) -> "Design":
        """Return a copy of the design that has another state."""
        shared = (self.actuators, self.actuated, self.sensed, self.placement)
        other = copy.deepcopy(self, {id(part): part for part in shared})
        other.load_state_dict(state)
        return other

    def on(self, problem: Problem, steps_per_step: float = 1) -> "Design":
        """Return the same hardware and controller for a problem with other coordinates, or with another step."""
        policy = replace(self.policy, period=self.period * steps_per_step * problem.dt)
        sensors = replace(self.sensors, delay=round(self.sensors.delay * steps_per_step))
        other = Design(problem, self.actuators, policy, sensors, seed=0)
        other.place(self.layout)
        other.width_logits, other.learned = self.width_logits, self.learned
        other.adopt_controller(self)
        return other

    def adopt_controller(self, other: "Design") -> None:
        own, trained = self.actuators.zone_count, other.actuators.zone_count
        message = f"the controller gives {trained} commands, but these zones take {own}. List the zones that it had."
        require(own == trained, "model.actuators.zones", message)
        self.network, self.linear, self.integrator = other.network, other.linear, other.integrator
        self.sensed = self.sensed.averaging_like(other.sensed)

    def freeze_time(self) -> None:
        """Make the policy act at every step as it does outside the horizon."""
        self.network.switch_off(time=True)
        if self.linear is not None:
            self.linear.freeze()

    def hardware_parameters(self) -> list[nn.Parameter]:
        return [p for p in (self.fractions, self.width_logits) if p is not None and p.requires_grad]
