"""Check a model's matrices, and tie their rows to the nodes of a mesh."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from codesign.errors import InputError, require, under
from codesign.formats.matrices import Dofs, Stored
from codesign.space.mesh.triangulation import Triangulation

ASYMMETRY = 1e-6
"""By how much two mirrored entries may differ, as a share of their diagonals. Text files round them."""
PENALTY = 1e8
"""A row is fixed if its diagonal is so many times the rest of it together."""
NEAR = 4.0
"""Most pairs of nodes that a matrix couples must lie within so many times the local length of the edges."""


class Structure(NamedTuple):
    """The matrices by role, without the rows of fixed unknowns, and where each remaining row lies."""

    matrices: dict[str, sparse.csr_array]
    nodes: np.ndarray
    """The mesh's node, or -1 for a row that has none, such as one in the middle of an edge."""
    fields: np.ndarray
    """The number of the field."""


def structure_of(
    stored: dict[str, Stored], dofs: Dofs | None, fields: list[str], order: int, mesh: Triangulation
) -> Structure:
    """Complete and check the matrices. `fields` lists the labels that `dofs` uses, in the model's order."""
    matrices = {}
    for role, own in stored.items():
        with under(role):
            matrices[role] = _completed(_aligned(own, dofs))
    size = matrices["stiffness"].shape[0]
    for role, matrix in matrices.items():
        message = f"has {matrix.shape[0]:,} rows, but the stiffness has {size:,}. Export both from the same model."
        require(matrix.shape[0] == size, role, message)
    if dofs is not None:
        message = f"has {len(dofs.nodes):,} rows, but the matrices have {size:,}. Give one for each of theirs."
        require(len(dofs.nodes) == size, "dofs", message)
        require(
            len(set(zip(*dofs, strict=True))) == size, "dofs", "names one field of one node twice. Export it again."
        )

    nodes = _nodes(dofs, len(fields), matrices, mesh)
    numbers = np.arange(size) % len(fields) if dofs is None else np.array([*map(fields.index, dofs.fields)])
    kept = np.flatnonzero(~_is_fixed(matrices["stiffness"], matrices["mass"]))
    require(len(kept), "stiffness", "fixes every unknown. Check that it is the right file.")
    matrices = {role: matrix[kept][:, kept] for role, matrix in matrices.items()}
    _require_roles(matrices, order)
    return Structure(matrices, nodes[kept], numbers[kept])


def _aligned(stored: Stored, dofs: Dofs | None) -> sparse.coo_array:
    """Renumber a matrix that names its own rows as `dofs` does. Abaqus leaves out a row that has no entry."""
    matrix = stored.matrix
    if stored.dofs is None or dofs is None or all(map(np.array_equal, stored.dofs, dofs)):
        return matrix
    row_of = {pair: row for row, pair in enumerate(zip(*dofs, strict=True))}
    rows = np.array([row_of.get(pair, -1) for pair in zip(*stored.dofs, strict=True)])
    message = "has rows for nodes or directions that the stiffness lacks. Export both from the same model."
    require(rows.min() >= 0 and len(rows) == matrix.shape[0], "", message)
    return sparse.coo_array((matrix.data, (rows[matrix.row], rows[matrix.col])), shape=(len(row_of), len(row_of)))


def _completed(stored: sparse.coo_array) -> sparse.csr_array:
    """Mirror the entries of a matrix of which only one of each mirrored pair is stored."""
    matrix = sparse.csr_array(stored)
    matrix.eliminate_zeros()
    off_diagonal = matrix - sparse.diags_array(matrix.diagonal())
    return matrix if off_diagonal.multiply(off_diagonal.T).count_nonzero() else matrix + off_diagonal.T


def _is_fixed(stiffness: sparse.csr_array, mass: sparse.csr_array) -> np.ndarray:
    """Find the rows that hold their unknown at zero: by a huge diagonal, or by having nothing beside it."""
    diagonal = abs(stiffness.diagonal())
    beside, mass_beside = (abs(own - sparse.diags_array(own.diagonal())).sum(1) for own in (stiffness, mass))
    is_empty = (diagonal == 0) & (beside == 0) & (mass.diagonal() == 0)
    is_alone = (diagonal > 0) & (PENALTY * beside <= diagonal)
    # Where most rows are alone, they are separate oscillators or reactions, and only a huge diagonal fixes one.
    is_usual = (beside > 0).mean() < 0.5 and not mass_beside.any()
    return is_empty | (is_alone & (diagonal > PENALTY * np.median(diagonal)) if is_usual else is_alone)


def is_symmetric(matrix: sparse.csr_array) -> bool:
    differences, sizes = sparse.coo_array(matrix - matrix.T), np.sqrt(abs(matrix.diagonal()))
    return bool((abs(differences.data) <= ASYMMETRY * sizes[differences.row] * sizes[differences.col]).all())


def _require_roles(matrices: dict[str, sparse.csr_array], order: int) -> None:
    """Refuse a matrix that cannot be what it is given as."""
    mass, stiffness = matrices["mass"], matrices["stiffness"]
    advice = "Check that it is the right file, and that it is whole."
    require(is_symmetric(mass), "mass", f"is not symmetric. {advice}")
    require(mass.diagonal().min() >= 0 < mass.diagonal().max(), "mass", f"is not positive on its diagonal. {advice}")
    if order == 2:
        require(is_symmetric(stiffness), "stiffness", f"is not symmetric, as that of a structure is. {advice}")
        require(stiffness.diagonal().min() >= 0, "stiffness", f"is negative on its diagonal. {advice}")
    # A uniform motion meets all of the mass, and next to none of the stiffness.
    of_mass, of_stiffness = (own.sum() / (abs(own.diagonal()).sum() or 1) for own in (mass, stiffness))
    require(of_mass > min(0.3, of_stiffness / 4), "mass", "looks like a stiffness matrix. The two may be swapped.")


def _nodes(dofs: Dofs | None, fields: int, matrices: dict[str, sparse.csr_array], mesh: Triangulation) -> np.ndarray:
    """Find each row's node. Of the ways to count nodes, take that under which coupled rows lie closest together."""
    size, listed = matrices["mass"].shape[0], mesh.numbering
    if dofs is None:
        counts = {mesh.size: np.arange(mesh.size), listed.total: listed.rows}
        if size % fields or size // fields not in counts:
            raise InputError(
                f"is missing, and the matrices' {size:,} rows are not {fields} for each of the mesh's {listed.total:,} "
                "nodes. Name the `fields` if a node has several, or give the table if fixed rows were removed.",
                "dofs",
            )
        named, numberings = np.arange(size) // fields, [counts[size // fields]]
    else:
        named, numberings = dofs.nodes, [listed.labels, listed.rows, listed.rows + 1]
    coupled = sparse.triu(abs(matrices["stiffness"]) + abs(matrices["mass"]), k=1, format="coo")
    found = [_looked_up(named, numbering) for numbering in numberings]
    spans = [_spans(nodes[coupled.row], nodes[coupled.col], mesh) for nodes in found]
    best = min(range(len(found)), key=lambda number: (spans[number].mean().round(6), -(found[number] >= 0).sum()))
    is_dense = coupled.nnz > size**2 / 5
    is_sound = (found[best] >= 0).any() and (is_dense or np.median(spans[best]) <= NEAR)
    message = (
        "does not fit the mesh: rows that the matrices couple lie far apart. Give the mesh that they were made on."
    )
    require(is_sound, "stiffness" if dofs is None else "dofs", message)
    return found[best]


def _looked_up(named: np.ndarray, numbering: np.ndarray) -> np.ndarray:
    """Return the node that has each named number, or -1."""
    order = numbering.argsort()
    nodes = order[np.searchsorted(numbering[order], named).clip(max=len(order) - 1)]
    return np.where(numbering[nodes] == named, nodes, -1)


def _spans(first: np.ndarray, second: np.ndarray, mesh: Triangulation) -> np.ndarray:
    """Return the distances of pairs of nodes, in local lengths of an edge. Without any pair, there is one zero."""
    is_pair = (first >= 0) & (second >= 0) & (first != second)
    first, second = first[is_pair][::7], second[is_pair][::7]
    distances = np.linalg.norm(mesh.points[first] - mesh.points[second], axis=1)
    return distances / mesh.spacings[first] if len(first) else np.zeros(1)
