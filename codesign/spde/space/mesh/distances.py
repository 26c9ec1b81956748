"""Distances inside a mesh, so that nothing reaches across a gap or a hole."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from codesign.spde.space.mesh.triangulation import Triangulation

SHORTCUT = 1.5
"""A path of two edges is straightened if it is at most this many times as long as the straight line."""
ZIGZAG = {2: 1.15, 3: 1.25}
"""By the number of axes, how much longer than a straight line a path may be merely for following the mesh."""
KEPT_NUMBERS = 1 << 25
APART = 1e3
"""In extents of the mesh, the distance between pieces that do not touch."""


class Distances:
    def __init__(self, mesh: Triangulation) -> None:
        self.mesh = mesh
        self.detours = lru_cache(maxsize=KEPT_NUMBERS // mesh.size)(self._detours)
        """For a node: what the square of the way to each node exceeds that of the straight line by."""
        self.patches = lru_cache(maxsize=2)(self._patches)

    def _detours(self, node: int) -> np.ndarray:
        ways = np.minimum(dijkstra(self._graph, indices=node), APART * self.mesh.extent) / ZIGZAG[self.mesh.dims]
        straight = np.square(self.mesh.points - self.mesh.points[node]).sum(1)
        return (ways**2 - straight).clip(min=0).astype(np.float32)

    def _patches(self, count: int) -> np.ndarray:
        """Each node's number, of that many compact patches of about one size."""
        numbers, nearest = np.zeros(self.mesh.size, dtype=int), np.full(self.mesh.size, np.inf)
        for number in range(count):
            ways = dijkstra(self._graph, indices=nearest.argmax(), limit=nearest.max())
            numbers[ways < nearest] = number
            nearest = np.minimum(nearest, ways)
        return numbers

    @cached_property
    def _graph(self) -> sparse.csr_array:
        mesh = self.mesh
        starts, ends = np.concatenate([mesh.edges, mesh.edges[:, ::-1]]).T
        edges = sparse.csr_array((np.tile(mesh.edge_lengths, 2), (starts, ends)), shape=(mesh.size, mesh.size))
        onward = edges[ends].tocoo()  # a row for each first edge
        first, last = starts[onward.row], onward.col
        straight = np.linalg.norm(mesh.points[first] - mesh.points[last], axis=1)
        is_short = np.tile(mesh.edge_lengths, 2)[onward.row] + onward.data <= SHORTCUT * straight
        pairs = np.unique(np.concatenate([starts * mesh.size + ends, (first * mesh.size + last)[is_short]]))
        starts, ends = (nodes.astype(np.int32) for nodes in np.divmod(pairs, mesh.size))
        lengths = np.linalg.norm(mesh.points[starts] - mesh.points[ends], axis=1)
        return sparse.csr_array((lengths, (starts, ends)), shape=edges.shape)


@lru_cache(maxsize=4)
def distances_in(mesh: Triangulation) -> Distances:
    return Distances(mesh)
