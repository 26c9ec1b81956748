"""Dirichlet values that are not known beforehand: those that actuators add to, and those that depend on the state."""

import numpy as np
import torch
from torch import Tensor

from codesign.profiles.expressions import evaluate
from codesign.space.sparse_map import SparseMap, selection
from codesign.spde.scope import Scope
from codesign.spde.simulator import Stepping
from codesign.spde.stepping.assembly import LinearPart
from codesign.spde.stepping.boundary_values import BoundaryValues


class DirichletInputs:
    """Collects those values for one step. An expression is evaluated on the state at the step's start.

    No forcing can act on a Dirichlet node, so the forcing's entries there carry the actuators' values.
    """

    def __init__(
        self, boundary: BoundaryValues, linear: LinearPart, stepping: Stepping, forced: tuple[int, ...]
    ) -> None:
        domain, is_held = stepping.domain, ~linear.free.reshape(len(stepping.fields.parts), -1)
        sources, places = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
        for channel, part in enumerate(forced if stepping.drives_boundary else ()):
            sources.append(channel * domain.size + np.flatnonzero(is_held[part]))
            places.append(part * domain.size + np.flatnonzero(is_held[part]))
        self.sources = torch.tensor(np.concatenate(sources), device=domain.device)

        self.expressions: list[tuple[str, Tensor]] = []
        is_open = is_held.copy()  # a corner takes one value only
        for entry in (entry for entry in (*boundary.known, *boundary.of_state) if entry.side is None):
            nodes = boundary.nodes_of(entry)
            nodes = nodes[is_open[entry.field, nodes]]
            is_open[entry.field, nodes] = False
            if any(entry is own for own in boundary.of_state):
                self.expressions.append((entry.profile, torch.tensor(nodes, device=domain.device)))
                places.append(entry.field * domain.size + nodes)
        spread = selection(np.concatenate(places), is_held.size).T
        self.exist = spread.shape[1] > 0
        self.to_nodes = SparseMap(spread, domain.device, domain.dtype)
        self.to_drift = SparseMap(linear.matrix @ spread, domain.device, domain.dtype)

    def __call__(self, scope: Scope, forcing: Tensor) -> tuple[Tensor, Tensor]:
        """Return, flat, what the values add to the Dirichlet nodes and to the drift of the others."""
        columns = [forcing[:, self.sources]] if len(self.sources) else []
        for expression, nodes in self.expressions:
            columns.append(
                evaluate(expression, scope.at(nodes, expression)).to(forcing).expand(len(forcing), len(nodes))
            )
        values = torch.cat(columns, dim=1)
        return self.to_nodes(values), self.to_drift(values)
