"""Steps a flow. Only its streamfunction and its temperature are carried on, and all other fields follow from those."""

import copy
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.errors import under
from codesign.profiles.expressions import DRAWS
from codesign.space.domain import CPU
from codesign.space.sparse_map import Blocks
from codesign.spde.flow.drivers import drivers_of
from codesign.spde.flow.layers import unresolved_layers
from codesign.spde.flow.momentum import Momentum
from codesign.spde.flow.outputs import Outputs
from codesign.spde.flow.stages import MOST_COURANT, Advance, Stages
from codesign.spde.flow.staggering import Matrix, Staggering
from codesign.spde.flow.stream import StreamSpace
from codesign.spde.simulator import Simulator, Stepping

if TYPE_CHECKING:
    from codesign.spde.equations.incompressible_flow import IncompressibleFlow


class FlowSimulator(Simulator):
    signals: Mapping[str, Tensor] | None = None
    """Those of the one step for which it serves."""

    def __init__(self, flow: "IncompressibleFlow", stepping: Stepping) -> None:
        super().__init__(stepping)
        like: Any = stepping.domain
        self.flow, self.grid = flow, Staggering(like.to(CPU, torch.float64), flow.sides)
        space, heat = StreamSpace(self.grid), flow.heat_transport(self.grid)
        self.given = given = drivers_of(flow, stepping, space, heat)
        self.momentum = momentum = Momentum(space, given, flow.viscosity, like)
        self.stages = Stages(momentum, heat, given, flow.buoyancy, stepping.dt, like)
        self.outputs = Outputs(flow.outputs, self.stages, given, like)
        self.is_open = like.tensor(1.0 * (self.grid.obstructed.gaps > 0)) if self.grid.obstructed else None
        self.mean_flow = _mean_flow(space, like) if self.grid.has_mean_flow else None
        lift = space.lift @ given.slot("inflow_x", "inflow_y")
        self.projecting = Blocks(
            like, *(momentum.tests @ own for own in (*momentum.pushing, -self.grid.inertia @ lift))
        )
        self.projected = Blocks(like, momentum.tests.T, lift)
        self.reset(like.tensor(0.0).new_zeros(2, DRAWS))  # this shows a faulty profile now, and fills the caches

    def with_signals(self, values: Mapping[str, Tensor]) -> "FlowSimulator":
        other = copy.copy(self)
        other.signals = values
        return other

    def reset(self, draws: Tensor) -> Tensor:
        with under("initial"):
            stated = self.flow.initial_state(self.stepping.domain, draws)
        return self.admit(stated)

    def admit(self, physical: Tensor) -> Tensor:
        """Take the part of the velocity that has no divergence and meets the boundary."""
        values = self.stepping.relative(physical).flatten(2)
        forcing = values.new_zeros(len(values), len(self.stepping.forced or ()) * self.grid.nodes)
        inputs = self._inputs(forcing, 0.0, 0)
        stream = self.projected(self.momentum.solve(self.projecting(values[:, 0], values[:, 1], inputs)), inputs)
        temperature = self.stages.meeting_the_boundary(self._temperature(values), inputs)
        ahead = self.stages(stream, temperature, inputs, inputs)  # the forces need the fluid's acceleration
        return self._state(ahead._replace(stream=stream, temperature=temperature), inputs)

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        values, stages = state.flatten(2), self.stages
        means = torch.zeros_like(values[:, 0, :2])
        if self.mean_flow:
            means = self.mean_flow(values[:, 0], values[:, 1], values[:, -1])
        stream, temperature = torch.cat([values[:, -1], means], dim=1), self._temperature(values)
        forcing = forcing if self.stepping.forced else forcing[:, :0]
        for number in range(stages.count):
            t = (step * stages.count + number) * stages.substep
            midway, ending = (self._inputs(forcing, t + share * stages.substep, step) for share in (0.5, 1))
            stream, temperature, *_ = reached = stages(stream, temperature, midway, ending)
        if self.given.moving:
            reached = reached._replace(temperature=stages.meeting_the_boundary(temperature, ending))
        return self._state(reached, ending)

    def explain_failure(self, state: Tensor, forcing: Tensor, step: int) -> str | None:
        longest = MOST_COURANT * self.grid.domain.finest
        return (
            f"the flow blows up, since it is too fast for its step: dt = {self.stepping.dt:g} suits speeds under "
            f"{longest / self.stepping.dt:.3g}. Lower dt to {longest:.3g} over the top speed, or limit the commands."
        )

    def warnings(self) -> Iterator[str]:
        first = self.reset(self.stepping.domain.tensor(np.zeros((1, DRAWS))))
        return unresolved_layers(self.flow, self.grid.domain, first[0].cpu().numpy())

    def _temperature(self, values: Tensor) -> Tensor:
        return values[:, 2] if self.stages.heat else values[:, 0, :0]

    def _state(self, reached: Advance, inputs: Tensor) -> Tensor:
        motion = self.momentum.motion(reached.stream, inputs)
        velocity = [own if self.is_open is None else own * self.is_open for own in (motion.u, motion.v)]
        fields = [*velocity, reached.temperature, *self.outputs(reached, motion, inputs), reached.stream[:, :-2]]
        return torch.cat(fields, dim=1).view(len(inputs), *self.stepping.shape)

    def _inputs(self, forcing: Tensor, t: float, step: int) -> Tensor:
        return self.given.inputs(forcing, t, self.stepping.mean_loads(step) if self.signals is None else self.signals)


def _mean_flow(space: StreamSpace, like: Any) -> Blocks:
    """Return the map from u, v and the streamfunction to the part of the velocity that the last one leaves out."""
    shares = Matrix((~space.is_held / (~space.is_held).sum())[None])
    nothing, nodes = 0 * shares, space.grid.nodes
    from_stream = sparse.vstack([shares @ own[:, :nodes] for own in space.grid.velocities])
    return Blocks(like, sparse.vstack([shares, nothing]), sparse.vstack([nothing, shares]), -from_stream)
