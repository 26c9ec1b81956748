"""The linear part of an equation as one real matrix, and what its boundary values add."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from codesign.errors import require, under
from codesign.spde.equation import per_field
from codesign.spde.profiles.expressions import names_in
from codesign.spde.space import stencils, upwinding
from codesign.spde.space.boundary import is_per_field
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Term, discretise
from codesign.spde.stepping.methods import Methods


@dataclass(frozen=True)
class LinearPart:
    """A z + flux g over all parts and nodes."""

    matrix: sparse.csr_array
    flux: sparse.csr_array
    free: np.ndarray
    """False on Dirichlet nodes."""
    upwinding: list[dict[int, np.ndarray]]
    """Per field and axis, the diffusivity that was added on the faces."""
    oscillates: bool
    """Then backward Euler would damp it."""
    is_diffusive: bool
    """Whether every field's short waves die by themselves."""


def assemble(methods: Methods, domains: list[Domain]) -> LinearPart:
    """`methods` and `domains`, one per part, are float64 on the CPU. A block takes its column's boundary."""
    terms, fields = methods.linear(), methods.fields
    axes = [domain.axes for domain in domains[:: fields.parts_per_field]]
    with under("linear()"):
        blocks = [[discretise(block, axes[column]) for column, block in enumerate(row)] for row in terms]
    missing = [upwinding.missing_diffusion(terms[field][field], axes[field]) for field in range(len(terms))]
    for field, lack in enumerate(missing):
        blocks[field][field] += upwinding.added_diffusion(lack, axes[field])

    def stacked(name: str) -> sparse.csr_array:
        rows = [[getattr(block, name) for block in row] for row in blocks]
        if fields.is_complex:
            rows = [[sparse.block_array([[m.real, -m.imag], [m.imag, m.real]]) for m in row] for row in rows]
        return sparse.csr_array(sparse.block_array(rows, format="csr"))

    return LinearPart(
        stacked("matrix"),
        stacked("flux"),
        np.concatenate([stencils.free(domain.axes) for domain in domains]),
        missing,
        fields.is_complex or _oscillates(terms, blocks),
        all(_diffuses(row[field]) for field, row in enumerate(terms)),
    )


def _oscillates(terms: list[list[tuple[Term, ...]]], blocks: list[list[stencils.Affine]]) -> bool:
    """Fields that drive each other through derivatives or with opposite signs; or dispersion."""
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
        self.fields, self.domain = methods.fields, domains[0]
        count = len(self.fields.names)
        is_shared = not is_per_field(methods.equation.boundary, self.fields.names)
        self.entries = []
        for field, domain in enumerate(domains[:: self.fields.parts_per_field]):
            for index, axis in enumerate(domain.axes):
                for end, (node, condition) in enumerate(axis.ends):
                    profile = per_field(condition.value, count)[field] if is_shared else condition.value
                    side = tuple(slice(node, node + 1) if k == index else slice(None) for k in range(domain.dims))
                    number = None if condition.kind == "dirichlet" else 2 * index + end
                    if profile != 0:
                        self.entries.append((field, number, side, profile))
        self.is_steady = not any("t" in names_in(profile) for *_, profile in self.entries)

    def at(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """(parts, *grid) Dirichlet values, and (parts, sides, *grid) values of the other conditions."""
        parts, each = len(self.fields.parts), self.fields.parts_per_field
        pinned = np.zeros((parts, *self.domain.shape))
        slopes = np.zeros((parts, 2 * self.domain.dims, *self.domain.shape))
        for field, number, side, profile in self.entries:
            values = self.domain.field(profile, t, window=side)
            require(each == 2 or not values.is_complex(), "", "is complex. Set is_complex = True on the equation.")
            target = pinned if number is None else slopes[:, number]
            target[(slice(each * field, each * (field + 1)), *side)] = self.fields.split(values[None, None])[0].numpy()
        return pinned, slopes
