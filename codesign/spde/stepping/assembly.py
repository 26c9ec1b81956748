"""The linear part of an equation as one real matrix."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from codesign.errors import under
from codesign.space import stencils
from codesign.space.domain import Domain
from codesign.space.operators import Term, discretise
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

    def times(self, factors: np.ndarray) -> "LinearPart":
        """Return the term with each row multiplied by a factor."""
        rows = stencils.diagonal(factors)
        return replace(self, matrix=rows @ self.matrix, flux=rows @ self.flux)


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
