"""Small meshes, as the `mesh` section of a config."""

import numpy as np
import skfem
from scipy.spatial import Delaunay

from codesign.space.mesh.cleaning import checked
from codesign.space.mesh.storage import pack


def stated(points, cells, **settings):
    used, cells = np.unique(cells, return_inverse=True)
    return {"file": pack(checked(points[used], cells.reshape(-1, points.shape[1] + 1), {})), **settings}


def of_skfem(mesh, **settings):
    return stated(mesh.p.T, mesh.t.T, **settings)


def box(*lines, without=None, **settings):
    """On the product of those coordinates, less the cells whose centres pass the test `without`."""
    mesh = (skfem.MeshTri if len(lines) == 2 else skfem.MeshTet).init_tensor(*lines)
    is_kept = np.full(mesh.nelements, True) if without is None else ~without(*mesh.p[:, mesh.t].mean(1))
    return stated(mesh.p.T, mesh.t.T[is_kept], **settings)


def even(points, dims=2, **settings):
    return box(*[np.linspace(0, 1, points)] * dims, **settings)


def uneven(points, dims=2, grading=1.0, **settings):
    """The unit square or cube, with its inner nodes shaken, and crowded toward x = 0 by a power."""
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, points)] * dims, indexing="ij"), -1).reshape(-1, dims)
    shaken = lattice + (lattice % 1 > 0) * np.random.default_rng(0).uniform(-0.25, 0.25, lattice.shape) / points
    shaken[:, 0] = shaken[:, 0] if grading == 1 else (grading ** shaken[:, 0] - 1) / (grading - 1)
    return stated(shaken, Delaunay(shaken).simplices, **settings)


def horseshoe(columns=21, **settings):
    """Two arms, 0.2 wide and 0.02 apart, which meet only at x < 0.2."""
    rows = np.concatenate([np.linspace(0, 0.2, 5), np.linspace(0.22, 0.42, 5)])
    return box(np.linspace(0, 1, columns), rows, without=lambda x, y: (x > 0.2) & (abs(y - 0.21) < 0.01), **settings)


def measures(mesh, as_stored=False):
    """Each group's volume, area, length or count. With `as_stored`, a set of nodes is always counted."""
    groups = mesh.triangulation.groups
    is_counted = {name: as_stored and group.shape[1] == 1 for name, group in groups.items()}
    return {name: len(groups[name]) if is_counted[name] else mesh.regions.select(name).weights.sum() for name in groups}
