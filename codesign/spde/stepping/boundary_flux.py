"""Steps Neumann and Robin values that depend on the state, such as radiation, implicitly.

A step is affine in those values g:  z' = w + R g,  where w is the step without them. So g = G(z') is an equation on the
boundary alone. With each row of R summed into one number r, it falls apart into one equation per node, which Newton's
method solves. That sum is exact at an end of a rod, and elsewhere it overstates R, which keeps the step stable. A
second sweep, from the true R g, removes most of its error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.profiles.expressions import evaluate
from codesign.profiles.syntax import partial_derivative
from codesign.space.domain import CPU
from codesign.space.sparse_map import SparseMap
from codesign.spde.scope import Scope, state_names
from codesign.spde.simulator import Stepping
from codesign.spde.stepping.assembly import LinearPart
from codesign.spde.stepping.boundary_values import BoundaryValues

SWEEPS, NEWTON_STEPS = 2, 2
ASIDE = 1e-6
"""Slopes are taken this share beside the state, since for abs(u - a)^p * (u - a) their formula is 0 times ∞ at a."""

Response = Callable[[Tensor], Tensor]
"""The linear map from the (batch, values) boundary values g to the (batch, parts, *grid) change that they cause."""


@dataclass(frozen=True)
class _Patch:
    """One field's expression on one part of the boundary."""

    field: int
    nodes: Tensor
    expression: str


class BoundaryFlux:
    """Solves for the values of all patches, which are held side by side as (batch, values)."""

    def __init__(self, boundary: BoundaryValues, linear: LinearPart, stepping: Stepping) -> None:
        domain, self.stepping, self.names = stepping.domain, stepping, stepping.fields.names
        self.patches: list[_Patch] = []
        columns, per_diffusivity = [np.zeros(0, dtype=int)], []
        for entry in boundary.of_state:
            nodes, own = boundary.nodes_of(entry), boundary.domains[entry.field]
            if entry.side is not None and len(nodes := nodes[own.weights.ravel()[nodes] > 0]):
                self.patches.append(_Patch(entry.field, torch.tensor(nodes, device=domain.device), entry.profile))
                columns.append((boundary.first_side(entry.field) + entry.side) * domain.size + nodes)
                into_field = sparse.eye_array(len(self.names), 1, k=-entry.field)
                per_diffusivity.append(sparse.kron(into_field, own.laplacian.flux[:, entry.side * domain.size + nodes]))
        self.columns = np.concatenate(columns)
        """The places of the values among those of all sides."""
        if self.patches:
            matrices = linear.flux[:, self.columns], sparse.hstack(per_diffusivity, format="csr")
            self.to_drift, self.per_diffusivity = (
                SparseMap(matrix, domain.device, domain.dtype) for matrix in matrices
            )
            """From the values to the flat drift: through the linear part, and through a unit diffusivity."""

    def lumped(self, respond: Response, batch: int) -> list[Tensor]:
        """Return each patch's (batch, fields, nodes) response to a unit value on all patches of its field."""
        domain, responses = self.stepping.domain, {}
        for field in {patch.field for patch in self.patches}:
            units = [torch.full([len(own.nodes)], 1.0 * (own.field == field), device=CPU) for own in self.patches]
            responses[field] = respond(domain.tensor(torch.cat(units)).expand(batch, -1)).flatten(2)
        return [responses[patch.field][..., patch.nodes] for patch in self.patches]

    def __call__(self, scope: Scope, without: Tensor, respond: Response, lumped: list[Tensor]) -> Tensor:
        """Complete a step, given its result `without` these values. `scope` has its first state and its last time."""
        if not any(state_names(patch.expression, self.names) for patch in self.patches):  # they name only signals
            given = [_evaluated(patch, scope) for patch in self.patches]
            return without + respond(torch.cat(given, dim=1).to(without.dtype))
        guess, reached = scope.state, self.stepping.physical(without).to(scope.state.dtype)
        values = [guess.new_zeros(len(guess), len(patch.nodes)) for patch in self.patches]
        for _ in range(SWEEPS):
            for number, (patch, response) in enumerate(zip(self.patches, lumped, strict=True)):
                start, response = guess.flatten(2)[..., patch.nodes], response.to(guess.dtype)
                base = reached.flatten(2)[..., patch.nodes] - response * values[number][:, None]
                variables = scope.at(patch.nodes, patch.expression)
                values[number] = _solve(patch.expression, variables, self.names, base, response, start)
            state = without + respond(torch.cat(values, dim=1).to(without.dtype))
            guess = reached = self.stepping.physical(state).to(guess.dtype)
        return state


def _evaluated(patch: _Patch, scope: Scope) -> Tensor:
    values = evaluate(patch.expression, scope.at(patch.nodes, patch.expression))
    return values + scope.state.new_zeros(len(scope.state), len(patch.nodes))


def _solve(
    expression: str, variables: dict[str, Tensor], names: tuple[str, ...], base: Tensor, response: Tensor, start: Tensor
) -> Tensor:
    """Solve  g = expression(base + response g)  at each node, from near the (batch, fields, nodes) state `start`."""

    def at(values: Tensor, is_aside: bool = False) -> dict[str, Tensor]:
        state = torch.addcmul(base, response, values[:, None])
        state = state + ASIDE * (state.abs() + ASIDE) if is_aside else state
        return variables | dict(zip(names, state.unbind(1), strict=True))

    def residual(values: Tensor) -> Tensor:
        return evaluate(expression, at(values)) - values

    tiny = torch.finfo(base.dtype).tiny ** 0.5
    values = (response * (start - base)).sum(1) / (response * response).sum(1).clamp(min=tiny)
    slopes = [(number, partial_derivative(expression, name)) for number, name in enumerate(names)]
    for _ in range(NEWTON_STEPS):
        beside, miss = at(values, is_aside=True), residual(values)
        feedback = sum((response[:, number] * evaluate(own, beside) for number, own in slopes if own), 0 * miss)
        change = miss / (1 + (-feedback).relu())
        # From the cold side, Newton's step overshoots a fourth power by far. This root undoes that.
        overshoot = -residual(values + change) * miss / (miss * miss).clamp(min=tiny)
        values = values + change / overshoot.clamp(min=1).sqrt().sqrt()
    return values
