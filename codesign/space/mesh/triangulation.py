"""Holds a mesh's nodes, cells and named groups, and computes its geometry."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from codesign.formats.meshes import cells as simplices

ROUNDING = 1e-12
"""How far below 0 a barycentric coordinate of a point in a cell may come out."""

LARGE = 50_000
"""The nodes beyond which a rollout takes seconds, so that distances are rougher and checks are fewer."""


class Surface(NamedTuple):
    """The boundary of a mesh, which consists of the facets that belong to only one cell."""

    facets: np.ndarray
    owners: np.ndarray
    """The cell that each facet belongs to."""
    normals: np.ndarray
    """Each facet's outward unit normal."""
    areas: np.ndarray


class Numbering(NamedTuple):
    """How a mesh's file counts the nodes. It may have more, such as those in the middle of edges."""

    rows: np.ndarray
    """Each node's place among the file's, from 0."""
    labels: np.ndarray
    """The number that the file gives each node."""
    total: int


@dataclass(frozen=True, eq=False)
class Triangulation:
    """A mesh of triangles or tetrahedra. Its geometry is computed on first use."""

    points: np.ndarray
    """The (nodes, dims) coordinates. Every node is a corner of some cell."""
    cells: np.ndarray
    """The (cells, dims + 1) node numbers of the triangles or tetrahedra."""
    groups: dict[str, np.ndarray]
    """The named groups, each an array of simplices of one dimension."""
    is_axisymmetric: bool = False
    """Whether x is a radius, so that cells and facets stand for the rings that they sweep out."""
    in_file: Numbering | None = None
    _located: dict[bytes, tuple[int, np.ndarray]] = field(default_factory=dict, init=False, repr=False)

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def is_large(self) -> bool:
        return self.size > LARGE

    @property
    def numbering(self) -> Numbering:
        return self.in_file or Numbering(np.arange(self.size), np.arange(self.size), self.size)

    @property
    def dims(self) -> int:
        return self.points.shape[1]

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.points, axis=0).max())

    @cached_property
    def centres(self) -> np.ndarray:
        return np.stack([line[self.cells.T].mean(0) for line in self.points.T], axis=1)

    def sweep(self, points: np.ndarray) -> np.ndarray:
        """Return the factor on volumes and areas at (..., dims) points, which is 2πx if axisymmetric and else 1."""
        return 2 * np.pi * points[..., 0].clip(min=0) if self.is_axisymmetric else np.ones(points.shape[:-1])

    def is_off_the_axis(self, group: np.ndarray) -> np.ndarray:
        """Tell which of some simplices do not lie on the axis of symmetry. Without one, none does."""
        return self.sweep(self.points[group]).max(1) > 1e-8 * self.is_axisymmetric * self.extent

    def shared_out(self, group: np.ndarray, density: Any = 1.0) -> np.ndarray:
        """Integrate each node's basis function, times a density per simplex, over a group of simplices."""
        corners = group.shape[1]
        measures = self._cell_measures if group is self.cells else simplices.measures(group, self.points)
        amounts = np.broadcast_to((density * measures / corners)[:, None], group.shape)
        if self.is_axisymmetric:
            sweeps = self.sweep(self.points)[group]
            amounts = amounts * (sweeps + sweeps.sum(1, keepdims=True)) / (corners + 1)
        return self.summed_on_nodes(group, amounts)

    def summed_on_nodes(self, corners: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Add up real or complex amounts on the nodes that an array of the same shape names."""
        if np.iscomplexobj(amounts):
            return self.summed_on_nodes(corners, amounts.real) + 1j * self.summed_on_nodes(corners, amounts.imag)
        return np.bincount(corners.ravel(), amounts.ravel(), self.size).astype(np.float64, copy=False)

    @cached_property
    def _cell_measures(self) -> np.ndarray:
        return simplices.measures(self.cells, self.points)

    @cached_property
    def flat(self) -> "Triangulation":
        """The same mesh without any symmetry."""
        return Triangulation(self.points, self.cells, self.groups) if self.is_axisymmetric else self

    @cached_property
    def cell_volumes(self) -> np.ndarray:
        return self._cell_measures * self.sweep(self.centres) if self.is_axisymmetric else self._cell_measures

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volume that each node stands for, which is the diagonal of the lumped mass matrix."""
        return self.shared_out(self.cells)

    def on_nodes(self, at_cells: np.ndarray) -> np.ndarray:
        """Average values on the cells to the nodes, weighted by volume."""
        return self.shared_out(self.cells, at_cells) / self.volumes

    @cached_property
    def inner_shares(self) -> np.ndarray:
        """The share of a small ball around each node that is inside the mesh, such as 1/2 on a straight boundary.

        In 3D it uses the formula of Van Oosterom and Strackee (1983), "The solid angle of a plane triangle".
        """
        total = np.zeros(self.size)
        for corner in range(self.dims + 1):
            rays = simplices.spans(np.roll(self.cells, -corner, axis=1), self.points)
            for ray in rays:
                ray /= np.sqrt(simplices.dots(ray, ray))
            cosines = sum(simplices.dots(*pair) for pair in itertools.combinations(rays, 2))
            half_angles = np.arctan2(abs(simplices.determinants(rays)), 1 + cosines)  # plane in 2D, solid in 3D
            total += self.summed_on_nodes(self.cells[:, corner], half_angles / (np.pi * (self.dims - 1)))
        return total

    @cached_property
    def hat_slopes(self) -> np.ndarray:
        """The (cells, corners, dims) gradients of the linear basis functions."""
        return simplices.hat_slopes(self.cells, self.points)

    @cached_property
    def edges(self) -> np.ndarray:
        """The (edges, 2) node numbers of the edges, sorted, and each with its lower number first."""
        pairs = itertools.combinations(simplices.sorted_corners(self.cells), 2)
        keys = np.sort(np.concatenate([lower * self.size + higher for lower, higher in pairs]))
        return np.stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], self.size), axis=1)

    @cached_property
    def edge_lengths(self) -> np.ndarray:
        return simplices.measures(self.edges, self.points)

    @cached_property
    def spacings(self) -> np.ndarray:
        """The mean length of each node's edges."""
        ends = self.edges.ravel()
        return np.bincount(ends, self.edge_lengths.repeat(2)) / np.bincount(ends)

    @cached_property
    def surface(self) -> Surface:
        facets = simplices.faces_of(self.cells, self.dims).reshape(-1, self.dims)
        keys = simplices.keys(facets)
        order = keys.argsort()
        is_new = np.diff(keys[order], prepend=-1, append=-1) != 0
        lone = order[is_new[:-1] & is_new[1:]]
        owners, faces = np.divmod(lone, self.dims + 1)
        slopes = simplices.hat_slopes(self.cells[owners], self.points)
        inward = slopes[np.arange(len(lone)), self.dims - faces]  # the gradient of the opposite corner's function
        normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
        return Surface(facets[lone], owners, normals, simplices.measures(facets[lone], self.points))

    @cached_property
    def sites(self) -> np.ndarray:
        """The points at which coefficients are sampled: the cells' centres, then just inside each surface facet."""
        on_facets = self.points[self.surface.facets].mean(1)
        return np.concatenate([self.centres, on_facets + 1e-4 * (self.centres[self.surface.owners] - on_facets)])

    def at_sites(self, at_nodes: np.ndarray) -> np.ndarray:
        """Interpolate values on the nodes to the `sites`."""
        return np.concatenate([at_nodes[corners].mean(1) for corners in (self.cells, self.surface.facets)])

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def nearest_nodes(self, points: np.ndarray) -> np.ndarray:
        """Return for each of (..., dims) points the closest corner of its own cell, which is never across a gap."""
        distances, nodes = self._tree.query(points)
        if (distances <= 1e-9 * self.spacings[nodes]).all():
            return np.asarray(nodes)
        return np.asarray(self.interpolation(points.reshape(-1, self.dims)).argmax(axis=1)).reshape(points.shape[:-1])

    def interpolation(self, points: np.ndarray) -> sparse.csr_array:
        """Return (points, nodes) linear interpolation weights. A point just outside is moved to the boundary."""
        distances, nodes = self._tree.query(points)
        corners = np.repeat(nodes[:, None], self.dims + 1, axis=1)
        weights = np.full(corners.shape, 1 / (self.dims + 1))
        for row in np.flatnonzero(distances > 1e-9 * self.spacings[nodes]):
            cell, shares = self.locate(points[row])
            corners[row], weights[row] = self.cells[cell], shares.clip(min=0) / shares.clip(min=0).sum()
        rows = np.arange(len(points)).repeat(self.dims + 1)
        return sparse.csr_array((weights.ravel(), (rows, corners.ravel())), shape=(len(points), self.size))

    def locate(self, point: np.ndarray) -> tuple[int, np.ndarray]:
        """Return the cell that holds a point, or comes nearest to it, and its barycentric coordinates there."""
        key = point.tobytes()
        if key not in self._located:
            nearest = self._tree.query(point, k=self.dims + 1)[1]
            starts, listed = self._cells_at_nodes
            around = np.concatenate([listed[starts[node] : starts[node + 1]] for node in nearest])
            cell, shares = self._best_of(np.unique(around), point)
            if shares.min() < -ROUNDING:
                # A cell that does better holds the point when it is enlarged about its centre by this factor.
                factor = 1 + ROUNDING - (self.dims + 1) * shares.min()
                offsets = (self.centres - point).T
                is_near = simplices.dots(offsets, offsets) <= factor**2 * self._squared_radii
                cell, shares = self._best_of(np.union1d(np.flatnonzero(is_near), [cell]), point)
            self._located[key] = cell, shares
        return self._located[key]

    def _best_of(self, cells: np.ndarray, point: np.ndarray) -> tuple[int, np.ndarray]:
        """Return the cell in which a point's lowest barycentric coordinate is highest, and its coordinates there."""
        slopes = simplices.hat_slopes(self.cells[cells], self.points)
        shares = 1 / (self.dims + 1) + np.einsum("ijk,ik->ij", slopes, point - self.centres[cells])
        best = shares.min(1).argmax()
        return int(cells[best]), shares[best].copy()

    @cached_property
    def _cells_at_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each node's cells start in a list of them, and that list."""
        starts = (self.dims + 1) * np.arange(len(self.cells) + 1)
        incidence = sparse.csr_array((np.ones(self.cells.size, dtype=bool), self.cells.ravel(), starts)).tocsc()
        return incidence.indptr, incidence.indices

    @cached_property
    def _squared_radii(self) -> np.ndarray:
        """The squared distance from each cell's centre to its farthest corner."""
        offsets = ((self.points[corners] - self.centres).T for corners in self.cells.T)
        return np.max([simplices.dots(offset, offset) for offset in offsets], axis=0)

    def refined(self) -> "Triangulation":
        """Return the mesh with every edge halved. The old nodes come first, and then the edges' midpoints."""
        points = np.concatenate([self.points, self.points[self.edges].mean(1)])
        groups = {name: simplices.halved(group, self.edges, self.size) for name, group in self.groups.items()}
        return Triangulation(points, simplices.halved(self.cells, self.edges, self.size), groups)
