"""The linear part of an equation as one real matrix, and what its boundary values add."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from codesign.errors import require, under
from codesign.spde.fields import per_field
from codesign.spde.profiles.expressions import names_in
from codesign.spde.space import stencils
from codesign.spde.space.boundary import is_per_field
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Term, discretise
from codesign.spde.stepping.methods import Methods


@dataclass(frozen=True)
class LinearPart:
    """The discretised linear term  A z + flux g  over all parts and nodes, where g holds the boundary values."""

    matrix: sparse.csr_array
    flux: sparse.csr_array
    free: np.ndarray
    """Whether each value evolves, which is false on Dirichlet nodes."""
    upwinding: list[dict[int, np.ndarray]]
    """Per field and axis, the diffusivity that was added on the faces."""
    oscillates: bool
    """Whether the linear term oscillates, in which case backward Euler would damp it."""
    is_diffusive: bool
    """Whether every field's short waves die by themselves."""


def assemble(methods: Methods, domains: list[Domain]) -> LinearPart:
    """Discretise A, given one float64 domain on the CPU per part. A block takes its column's boundary."""
    terms, fields = methods.linear(), methods.fields
    by_field = domains[:: fields.parts_per_field]
    with under("linear()"):
        blocks = [[discretise(block, by_field[column].scheme) for column, block in enumerate(row)] for row in terms]
    upwinding = []
    for field, domain in enumerate(by_field):
        added, diffusivities = domain.upwinding(terms[field][field])
        blocks[field][field] += added
        upwinding.append(diffusivities)

    def stacked(name: str) -> sparse.csr_array:
        rows = [[getattr(block, name) for block in row] for row in blocks]
        if fields.is_complex:
            rows = [[sparse.block_array([[m.real, -m.imag], [m.imag, m.real]]) for m in row] for row in rows]
        return sparse.csr_array(sparse.block_array(rows, format="csr"))

    free = np.concatenate([domain.weights.ravel() > 0 for domain in domains])
    oscillates = fields.is_complex or _oscillates(terms, blocks)
    is_diffusive = all(_diffuses(row[field]) for field, row in enumerate(terms))
    return LinearPart(stacked("matrix"), stacked("flux"), free, upwinding, oscillates, is_diffusive)


def _oscillates(terms: list[list[tuple[Term, ...]]], blocks: list[list[stencils.Affine]]) -> bool:
    """Detect dispersion, or fields that drive each other through derivatives or with opposite signs."""
    for row, column in np.ndindex(len(terms), len(terms)):
        orders = {term.order for term in terms[row][column]}
        if row == column:
            found = any(order >= 3 and order % 2 for order in orders)
        else:
            there, back = blocks[row][column].matrix, blocks[column][row].matrix
            found = bool(back.count_nonzero()) and (any(orders) or (there.diagonal() * back.diagonal() < 0).any())
        if found:
            return True
    return False


def _diffuses(terms: tuple[Term, ...]) -> bool:
    return any(term.order in (2, 4) and complex(term.number).real for term in terms)


class BoundaryValues:
    """The Dirichlet values and the Neumann or Robin values of every part."""

    def __init__(self, methods: Methods, domains: list[Domain]) -> None:
        self.fields, self.domains = methods.fields, domains
        count = len(self.fields.names)
        is_shared = not is_per_field(methods.equation.boundary, self.fields.names)
        self.entries = []
        for field, domain in enumerate(domains[:: self.fields.parts_per_field]):
            for number, side, condition in domain.conditions():
                profile = per_field(condition.value, count)[field] if is_shared else condition.value
                if profile != 0:
                    self.entries.append((field, None if condition.kind == "dirichlet" else number, side, profile))
        self.is_steady = not any("t" in names_in(profile) for *_, profile in self.entries)

    def at(self, t: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the (parts, *grid) Dirichlet values at t, and each part's (sides, *grid) other boundary values."""
        domain, each = self.domains[0], self.fields.parts_per_field
        pinned = np.zeros((len(self.domains), *domain.shape))
        slopes = [np.zeros((own.scheme.sides, *domain.shape)) for own in self.domains]
        for field, number, side, profile in self.entries:
            values = domain.field(profile, t, window=side)
            require(each == 2 or not values.is_complex(), "", "is complex. Set is_complex = True on the equation.")
            for part, share in enumerate(self.fields.split(values[None, None])[0].numpy(), start=each * field):
                target = pinned[part] if number is None else slopes[part][number]
                target[side] = share
        return pinned, slopes
