"""Every way to store a model's matrices gives the same model."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import skfem
from scipy import linalg, sparse

from codesign import Mesh
from codesign.errors import InputError
from codesign.spde import Domain, MatrixModel
from tests.structures import conducting_square, elastic_bar, written

FIELDS = ["ux", "uy", "uz"]


@pytest.fixture
def bar():
    mesh, mass, stiffness, held = elastic_bar(4)
    free = np.setdiff1d(np.arange(mass.shape[0]), held)
    matrices = {"mass": mass[free][:, free], "stiffness": stiffness[free][:, free]}
    values, vectors = linalg.eigh(matrices["stiffness"].toarray(), matrices["mass"].toarray())
    first = np.zeros(mass.shape[0])
    first[free] = vectors[:, 0]
    return written(mesh, "bar.vtu"), matrices, free, np.sqrt(values[:10]) / (2 * np.pi), first.reshape(-1, 3).T


def assert_is_the_bar(bar, mesh=None, **arguments):
    own, _, _, frequencies, first = bar
    reduction = MatrixModel(order=2, **arguments).reduction(Domain(mesh or own, "neumann"))
    np.testing.assert_allclose(reduction.spectrum[:10], frequencies, rtol=1e-6)
    shape = reduction.shapes[..., 0]
    np.testing.assert_allclose(shape * (first * shape).sum() / (shape**2).sum(), first, atol=1e-5 * abs(first).max())


def entries(matrix):
    stored = sparse.coo_array(sparse.csc_array(matrix))
    return zip(stored.row, stored.col, stored.data, strict=True)


def as_deck(mesh, labels):
    lines = ["*NODE", *(f"{label}, {x}, {y}, {z}" for label, (x, y, z) in zip(labels, mesh.p.T, strict=True))]
    lines += ["*ELEMENT, TYPE=C3D4", *(", ".join(map(str, [k + 1, *labels[own]])) for k, own in enumerate(mesh.t.T))]
    Path("bar.inp").write_text("\n".join(lines))
    return Mesh("bar.inp")


WRITERS = {
    "general.mtx": lambda path, matrix: scipy.io.mmwrite(path, matrix, symmetry="general", precision=17),
    "symmetric.mtx": lambda path, matrix: scipy.io.mmwrite(path, sparse.tril(matrix), symmetry="symmetric"),
    "upper.mtx": lambda path, matrix: scipy.io.mmwrite(path, sparse.triu(matrix), symmetry="general"),
    "dense.mtx": lambda path, matrix: scipy.io.mmwrite(path, matrix.toarray()),
    "sparse.npz": lambda path, matrix: sparse.save_npz(path, sparse.tril(matrix, format="csc")),
    "dense.npz": lambda path, matrix: np.savez(path, matrix.toarray()),
    "one.mat": lambda path, matrix: scipy.io.savemat(path, {"anything": matrix, "size": 3}),
    "three.txt": lambda path, matrix: Path(path).write_text(
        "".join(f"{i + 1} {j + 1} {value:.16e}\r\n".replace("e", "D") for i, j, value in entries(matrix)), "utf-16"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("first_node", [0, 1])
def test_each_format_with_the_fixed_rows_removed(bar, name, first_node):
    _, matrices, free, *_ = bar
    for role, matrix in matrices.items():
        WRITERS[name](f"{role}_{name}", matrix)
    table = [f"{row // 3 + first_node};{FIELDS[row % 3] if first_node else row % 3}" for row in free]
    Path("dofs.csv").write_text("\n".join(["node;field", *table, ""]), "utf-8-sig")
    assert_is_the_bar(bar, mass=f"mass_{name}", stiffness=f"stiffness_{name}", dofs="dofs.csv")


@pytest.mark.parametrize("fixing", ["penalty", "identity", "rows alone", "zeros"])
def test_fixed_rows_that_stay_are_taken_out(bar, fixing):
    _, mass, stiffness, held = elastic_bar(4)
    kept = sparse.diags_array(1.0 * ~np.isin(np.arange(mass.shape[0]), held))
    ones = sparse.eye_array(mass.shape[0]) - kept
    mass, stiffness = {
        "penalty": (mass, stiffness + 1e36 * ones),
        "identity": (kept @ mass @ kept + ones, kept @ stiffness @ kept + ones),
        "rows alone": (mass, skfem.enforce(stiffness, D=held)),
        "zeros": (kept @ mass @ kept, kept @ stiffness @ kept),
    }[fixing]
    scipy.io.savemat("model.mat", {"M": mass, "K": stiffness, "other": 2 * mass})
    assert_is_the_bar(bar, mass="model.mat", stiffness="model.mat:K", fields=FIELDS)


def test_abaqus_and_calculix_name_their_rows_by_the_decks_own_numbers(bar):
    mesh, mass, stiffness, held = elastic_bar(4)
    labels = 7 + 3 * np.random.default_rng(0).permutation(mesh.nvertices)
    deck, penalty = as_deck(mesh, labels), sparse.diags_array(1e36 * np.isin(np.arange(mass.shape[0]), held))
    for name, matrix in {"MASS2.mtx": mass, "STIF2.mtx": stiffness + penalty}.items():
        lines = (
            f"{labels[i // 3]},{i % 3 + 1}, {labels[j // 3]},{j % 3 + 1}, {v:.15e}"
            for i, j, v in entries(sparse.tril(matrix))
        )
        Path(name).write_text("\n".join(["** exported", *lines]))
    assert_is_the_bar(bar, deck, mass="MASS2.mtx", stiffness="STIF2.mtx")

    _, matrices, free, *_ = bar
    Path("job.dof").write_text("".join(f"{labels[row // 3]}.{row % 3 + 1}\n" for row in free))
    for name, matrix in zip(("job.mas", "job.sti"), matrices.values(), strict=True):
        Path(name).write_text("".join(f"{i + 1} {j + 1} {v:.13e}\n" for i, j, v in entries(sparse.triu(matrix))))
    assert_is_the_bar(bar, deck, mass="job.mas", stiffness="job.sti")
    assert MatrixModel("job.mas", "job.sti", order=2).fields[:4] == ("ux", "uy", "uz", "ux_rate")
    Path("job.sti").write_text("".join(Path("job.sti").read_text().splitlines(keepends=True)[:-40]))
    with pytest.raises(InputError, match=r"stiffness: job.sti is cut short"):
        MatrixModel("job.mas", "job.sti", order=2)


def test_lanczos_finds_the_dense_solvers_modes_with_rigid_and_massless_ones(monkeypatch):
    from codesign.spde.matrices import eigenmodes

    _, mass, stiffness, _ = elastic_bar(8)
    lumped = sparse.csr_array(sparse.diags_array(np.asarray(mass.sum(1)).ravel() * (np.arange(mass.shape[0]) % 7 > 0)))
    dense = eigenmodes.slowest_modes(sparse.csr_array(stiffness), lumped, 12)
    monkeypatch.setattr(eigenmodes, "MOST_DENSE", 0)
    few = eigenmodes.slowest_modes(sparse.csr_array(stiffness), lumped, 12)
    assert len(dense.values) == lumped.count_nonzero()
    assert not few.values[:6].any()
    np.testing.assert_allclose(few.values, dense.values[:12], rtol=1e-7)
    np.testing.assert_allclose(few.vectors, dense.vectors[:, :12], atol=1e-3)


def skewed(matrix):
    return matrix + 0.1 * sparse.triu(matrix, 1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (lambda m, k: {"mass": m[1:, 1:]}, "mass: has 80 rows, but the stiffness has 81"),
        (lambda m, k: {"mass": m[1:, 1:], "stiffness": k[1:, 1:]}, "dofs: is missing, and the matrices' 80 rows"),
        (lambda m, k: {"mass": m[1:]}, "mass: is 80 by 81, and must be square"),
        (lambda m, k: {"mass": skewed(m)}, "mass: is not symmetric"),
        (lambda m, k: {"mass": -m}, "mass: is not positive"),
        (lambda m, k: {"mass": m - sparse.diags_array(0.8 * m.diagonal())}, "mass: is not positive definite"),
        (lambda m, k: {"mass": k, "stiffness": m}, "may be swapped"),
        (lambda m, k: {"stiffness": skewed(k), "order": 2}, "stiffness: is not symmetric"),
        (lambda m, k: {"stiffness": k - 30 * m, "order": 2}, "stiffness: is not positive"),
        (lambda m, k: {"stiffness": k * np.nan}, "stiffness: has an entry that is not finite"),
        (lambda m, k: {"damping": [1, 2]}, "damping: belongs to a model of second order"),
        (lambda m, k: {"damping": [1, 2, 3], "order": 2}, "damping: must be a matrix, or"),
        (lambda m, k: {"dofs": list(range(80))}, "dofs: has 80 rows, but the matrices have 81"),
        (lambda m, k: {"dofs": [0, *range(80)]}, "dofs: names one field of one node twice"),
        (lambda m, k: {"dofs": np.random.default_rng(0).permutation(81)}, "dofs: does not fit the mesh"),
        (lambda m, k: {"mass": "missing.mtx"}, "mass: cannot read missing.mtx"),
        (lambda m, k: {"mass": 1.0}, "mass: must be a file or a matrix"),
    ],
)
def test_matrices_that_are_not_what_they_claim_are_refused(changes, words):
    mesh, mass, stiffness = conducting_square()
    with pytest.raises(InputError, match=words):
        model = MatrixModel(**{"mass": mass, "stiffness": stiffness} | changes(mass, stiffness))
        model.reduction(Domain(written(mesh, "square.vtu"), "neumann"))


@pytest.mark.parametrize("name", ["general.mtx", "sparse.npz", "one.mat"])
def test_a_file_that_is_cut_short_never_passes(name):
    WRITERS[name](name, conducting_square()[1])
    Path(name).write_bytes(Path(name).read_bytes()[:-300])
    with pytest.raises(InputError, match="is cut short, or is no matrix"):
        MatrixModel(name, name)
