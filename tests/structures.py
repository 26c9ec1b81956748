"""Finite-element models that scikit-fem assembles, as another program's would arrive."""

from functools import cache

import meshio
import numpy as np
import skfem
from skfem.helpers import dot, grad
from skfem.models.elasticity import lame_parameters, linear_elasticity

from codesign import Mesh
from codesign.space.mesh.cleaning import checked
from codesign.space.mesh.storage import pack
from codesign.spde.matrices.storage import pack_matrix


def packed(mesh):
    return {"file": pack(checked(mesh.p.T, mesh.t.T, {}))}


@cache
def conducting_square(refinements=3):
    """Its mesh, and its consistent mass and stiffness matrices."""
    mesh = skfem.MeshTri().refined(refinements)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    return mesh, mass, skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)


@cache
def elastic_bar(cells=8):
    """A free bar of 1 x 0.2 x 0.1 with E = 100 and ν = 0: its mesh, its matrices, and the rows at x = 0."""
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 1, cells + 1), np.linspace(0, 0.2, 3), np.linspace(0, 0.1, 3))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)
    stiffness = linear_elasticity(*lame_parameters(100.0, 0.0)).assemble(basis)
    return mesh, mass, stiffness, basis.get_dofs(lambda x: x[0] == 0).all()


def clamped_bar(**arguments):
    """The `problem` of that bar, held at x = 0 by penalties."""
    mesh, mass, stiffness, held = elastic_bar()
    stiffness = skfem.penalize(stiffness, D=held, epsilon=1e-20)
    matrices = {"mass": pack_matrix(mass, "mass"), "stiffness": pack_matrix(stiffness, "stiffness"), "order": 2}
    arguments = matrices | {"fields": ["ux", "uy", "uz"], "damping": [0.05, 0.002]} | arguments
    cost = {"weight": 1e4, "targets": [{"region": "x > 0.8", "field": "uz"}]}
    problem = {"equation": {"class_path": "MatrixModel", "init_args": arguments}, "mesh": packed(mesh), "cost": cost}
    return problem | {"horizon": 2.0, "dt": 0.1, "rho": 1e3}


def written(mesh, path):
    points = np.pad(mesh.p.T, ((0, 0), (0, 3 - len(mesh.p))))
    meshio.Mesh(points, [("triangle" if len(mesh.p) == 2 else "tetra", mesh.t.T)]).write(path)
    return Mesh(path)
