"""Each sparse solver against SciPy's."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from codesign import Grid, Mesh
from codesign.backends.native.sparse_lu import SparseLU
from codesign.space import bands, solvers
from codesign.space.dissection import dissect
from codesign.spde import Domain, Heat
from tests import meshes
from tests.helpers import make_loop, posed

KINDS = {"sparse_lu": ("1", 1000, 0), "bands": ("0", 1000, 1 << 26), "fronts": ("1", 0, 0), "fronts ": ("0", 0, 0)}


@pytest.fixture(params=KINDS)
def kind(request, monkeypatch):
    native, wide_cut, band_numbers = KINDS[request.param]
    monkeypatch.setenv("SPDE_CODESIGN_NATIVE", native)
    monkeypatch.setattr(solvers, "WIDE_CUT", wide_cut)
    monkeypatch.setattr(bands, "MAX_BAND_NUMBERS", band_numbers)
    return request.param.strip()


@pytest.mark.parametrize("shift", [3.0, 3.0 + 20j])
@pytest.mark.parametrize("mesh", [meshes.horseshoe(), meshes.uneven(7, dims=3)], ids=["2d", "3d"])
def test_it_agrees_with_scipy_and_has_its_gradient(kind, shift, mesh):
    domain = Domain(Mesh(**mesh), {"left": "dirichlet", "all": "neumann"})
    matrix, free = (shift - domain.laplacian + 5 * domain.derivative(0)).matrix, domain.weights > 0
    solver = solvers.Solver(matrix, free, domain)
    right = domain.tensor(shift * np.random.default_rng(0).normal(size=(2, domain.size))).requires_grad_()
    expected = spsolve(matrix[free][:, free].tocsc(), right.detach().numpy()[:, free].T).T
    np.testing.assert_allclose(solver(right).detach()[:, free], expected, atol=1e-10)
    used = [type(each).__name__ for each in [*solver._factors.values(), vars(solver).get("bands")] if each]
    assert used == [{"sparse_lu": "SparseLU", "bands": "Bands", "fronts": "Multifrontal"}[kind]]
    assert not solver(right)[:, ~free].any()
    assert torch.autograd.gradcheck(solver, right, fast_mode=True)


@pytest.mark.parametrize("shift", [1.0, 1e-7], ids=["mild", "beyond float32"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-5)])
def test_fronts_stay_accurate_on_a_ring_of_two_coupled_fields(monkeypatch, shift, dtype, tolerance):
    monkeypatch.setattr(solvers, "WIDE_CUT", 0)
    domain = Domain(Grid([1.0, 1.0], [18, 20]), "periodic", dtype=dtype)
    matrix = sparse.csr_array(sparse.kron([[1, 0.3], [-0.2, 1]], (shift - domain.laplacian).matrix))
    right = domain.tensor(np.random.default_rng(0).normal(size=(3, 2 * domain.size)))
    expected = spsolve(matrix.tocsc(), right.double().numpy().T).T
    found = solvers.Solver(matrix, np.full(2 * domain.size, True), domain)(right)
    np.testing.assert_allclose(found, expected, atol=tolerance * abs(expected).max())


def test_a_plates_factors_stay_thin_whatever_the_units_of_its_fields():
    laplacian = Domain(Grid([0.3, 0.3], [16, 16]), "neumann").laplacian.matrix
    bending, identity = 10 * laplacian @ laplacian, sparse.eye_array(256)
    rates = sparse.block_array([[None, identity], [-bending, -1e-5 * bending]])
    matrix = sparse.csr_array(1e-3 * rates - (3 + 1.7j) * sparse.eye_array(512))
    assert solved_in_the_kernels(matrix).lu.nnz < splu(matrix.tocsc()).nnz / 1.5


def test_a_complex_matrix_that_needs_pivoting_gets_it():
    solved_in_the_kernels(sparse.csr_array(sparse.diags_array([1j, 1e-15, 1.0], offsets=[-1, 0, 1], shape=(20, 20))))


def solved_in_the_kernels(matrix):
    """Hold the kernels' solves with a complex matrix and with its adjoint to NumPy's, and return the factors."""
    size = matrix.shape[0]
    factors, right = SparseLU(matrix, np.arange(size), size), np.random.default_rng(0).normal(size=(19, 2 * size))
    for adjoint, dense in ((False, matrix.toarray()), (True, matrix.toarray().conj().T)):
        expected = np.linalg.solve(dense, right.view(complex).T).T
        found = factors.solve(torch.from_numpy(right), adjoint).numpy().view(complex)
        np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())
    return factors


def test_dissection_cuts_a_cube_by_one_layer_of_nodes_and_keeps_every_unknown():
    domain = Domain(Mesh(**meshes.even(9, dims=3)), "neumann")
    pieces = dissect(domain.laplacian.matrix, np.arange(domain.size), domain.points)
    assert sorted(np.concatenate([piece.own for piece in pieces])) == list(range(9**3))
    assert len(pieces[-1].own) <= 81 and pieces[-1].children == 2


def test_the_pathwise_gradient_is_the_same_through_fronts(monkeypatch):
    model, gradients = posed(Heat(), [{"value": "x"}], mesh=meshes.even(27), horizon=0.05, dt=0.01, rho=1.0), []
    for wide_cut in (1000, 0):
        monkeypatch.setattr(solvers, "WIDE_CUT", wide_cut)
        loop = make_loop(model, active=0.1)
        objective = loop.run(loop.sample((0,), range(3)), "pathwise").terms().objective.sum()
        gradients.append(torch.autograd.grad(objective, [loop.design.fractions, loop.design.network.matrices[0]]))
    torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("size", [0.0, 1e-120, 1e120])
def test_float64_keeps_its_whole_range(kind, size):
    domain = Domain(Mesh(**meshes.horseshoe()), "neumann")
    solver = solvers.Solver((2 - domain.laplacian).matrix, domain.weights > 0, domain)
    np.testing.assert_allclose(solver(domain.tensor(np.full((2, domain.size), size))), size / 2, rtol=1e-8)
