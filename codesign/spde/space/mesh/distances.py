"""Approximates geodesic distances inside a mesh, so that no actuator or sensor reaches across a gap or a hole.

They are shortest paths along the edges and a few shortcuts, found by Dijkstra's algorithm (Dijkstra, 1959, "A note on
two problems in connexion with graphs").
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from codesign.spde.space.mesh.triangulation import Triangulation

SHORTCUT = 1.5
"""A path of two edges gets a straight shortcut if it is at most this many times as long as the shortcut."""
ZIGZAG = {2: 1.15, 3: 1.25}
"""The factor by which merely following the edges may lengthen a straight path, by the number of axes."""
KEPT_NUMBERS = 1 << 25
"""The most numbers that the cache of detours holds."""
APART = 1e3
"""The distance between pieces of a mesh that do not touch, in multiples of the mesh's extent."""


class Distances:
    """The distances inside one mesh. `detours` and `patches` are cached forms of the methods below."""

    def __init__(self, mesh: Triangulation) -> None:
        self.mesh = mesh
        self.detours = lru_cache(maxsize=KEPT_NUMBERS // mesh.size)(self._detours)
        self.patches = lru_cache(maxsize=2)(self._patches)

    def _detours(self, node: int) -> np.ndarray:
        """Return the squared distance inside the mesh less the squared straight one, from `node` to every node."""
        ways = np.minimum(dijkstra(self._graph, indices=node), APART * self.mesh.extent) / ZIGZAG[self.mesh.dims]
        straight = np.square(self.mesh.points - self.mesh.points[node]).sum(1)
        return (ways**2 - straight).clip(min=0).astype(np.float32)

    def _patches(self, count: int) -> np.ndarray:
        """Divide the nodes into `count` compact patches of similar size, and return each node's patch.

        This is farthest-point clustering (Gonzalez, 1985, "Clustering to minimize the maximum intercluster distance").
        """
        numbers, nearest = np.zeros(self.mesh.size, dtype=int), np.full(self.mesh.size, np.inf)
        for number in range(count):
            ways = dijkstra(self._graph, indices=nearest.argmax(), limit=nearest.max())
            numbers[ways < nearest] = number
            nearest = np.minimum(nearest, ways)
        return numbers

    @cached_property
    def _graph(self) -> sparse.csr_array:
        """The lengths of the edges and the shortcuts, as a (nodes, nodes) matrix."""
        mesh = self.mesh
        starts, ends = np.concatenate([mesh.edges, mesh.edges[:, ::-1]]).T
        edges = sparse.csr_array((np.tile(mesh.edge_lengths, 2), (starts, ends)), shape=(mesh.size, mesh.size))
        onward = edges[ends].tocoo()  # row k lists the edges that continue edge k
        first, last = starts[onward.row], onward.col
        straight = np.linalg.norm(mesh.points[first] - mesh.points[last], axis=1)
        is_short = np.tile(mesh.edge_lengths, 2)[onward.row] + onward.data <= SHORTCUT * straight
        pairs = np.unique(np.concatenate([starts * mesh.size + ends, (first * mesh.size + last)[is_short]]))
        starts, ends = (nodes.astype(np.int32) for nodes in np.divmod(pairs, mesh.size))
        lengths = np.linalg.norm(mesh.points[starts] - mesh.points[ends], axis=1)
        return sparse.csr_array((lengths, (starts, ends)), shape=edges.shape)


distances_in = lru_cache(maxsize=4)(Distances)
"""Returns a mesh's distances, whose caches all domains on it share."""
