"""Approximates geodesic distances inside a mesh, so that no actuator or sensor reaches across a gap or a hole.

They are shortest paths along the edges and a few shortcuts, found by Dijkstra's algorithm (Dijkstra, 1959, "A note on
two problems in connexion with graphs").
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from codesign.space.mesh.triangulation import Triangulation

SHORTCUT = 1.5
"""A path of two edges gets a straight shortcut if it is at most this many times as long as the shortcut."""
ZIGZAG = {2: 1.15, 3: 1.25}
"""The factor by which merely following the edges may lengthen a straight path, by the number of axes."""
CLUSTERS = 15_000
"""On a large mesh, paths lead through the centres of so many clusters of nodes."""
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
        points, clusters, graph = self._network
        ways = np.minimum(dijkstra(graph, indices=clusters[node]), APART * self.mesh.extent) / ZIGZAG[self.mesh.dims]
        straight = np.square(points - points[clusters[node]]).sum(1)
        return (ways**2 - straight).clip(min=0).astype(np.float32)[clusters]

    def _patches(self, count: int) -> np.ndarray:
        """Divide the nodes into `count` compact patches of similar size, and return each node's patch.

        This is farthest-point clustering (Gonzalez, 1985, "Clustering to minimize the maximum intercluster distance").
        """
        points, clusters, graph = self._network
        numbers, nearest = np.zeros(len(points), dtype=int), np.full(len(points), np.inf)
        for number in range(count):
            ways = dijkstra(graph, indices=nearest.argmax(), limit=nearest.max())
            numbers[ways < nearest] = number
            nearest = np.minimum(nearest, ways)
        return numbers[clusters]

    @cached_property
    def _network(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """The points through which paths lead, the one that stands for each node, and the graph that links them."""
        mesh, clusters = self.mesh, np.arange(self.mesh.size)
        points, edges = mesh.points, mesh.edges
        if mesh.is_large:
            centres, clusters = np.unique(_nearest_centres(mesh), return_inverse=True)
            ends = np.sort(clusters[edges])
            pairs = np.unique((ends[:, 0] * len(centres) + ends[:, 1])[ends[:, 0] < ends[:, 1]])
            points, edges = points[centres], np.stack(np.divmod(pairs, len(centres)), axis=1)
        return points, clusters, _with_shortcuts(points, edges)


def _nearest_centres(mesh: Triangulation) -> np.ndarray:
    """Choose CLUSTERS nodes at random, and one in each piece. Return for each node the nearest along the edges."""
    lengths = sparse.csr_matrix((mesh.edge_lengths, mesh.edges.T), shape=(mesh.size, mesh.size))
    one_of_each = np.unique(connected_components(lengths, directed=False)[1], return_index=True)[1]
    centres = np.union1d(np.random.default_rng(0).choice(mesh.size, CLUSTERS, replace=False), one_of_each)
    return dijkstra(lengths, directed=False, indices=centres, return_predecessors=True, min_only=True)[2]


def _with_shortcuts(points: np.ndarray, edges: np.ndarray) -> sparse.csr_array:
    """Return the lengths of the edges and the shortcuts, as a (points, points) matrix."""
    starts, ends = np.concatenate([edges, edges[:, ::-1]]).T
    shape = (len(points), len(points))

    def distances(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.sqrt(sum(np.square(line[first] - line[last]) for line in points.T))

    lengths = distances(starts, ends)
    onward = sparse.csr_array((lengths, (starts, ends)), shape=shape)[ends].tocoo()  # row k continues edge k
    first, last = starts[onward.row], onward.col
    is_short = lengths[onward.row] + onward.data <= SHORTCUT * distances(first, last)
    pairs = np.concatenate([starts, first[is_short]]), np.concatenate([ends, last[is_short]])
    links = sparse.csr_array((np.ones(len(pairs[0]), dtype=bool), pairs), shape=shape).tocoo()
    starts, ends = links.row.astype(np.int32), links.col.astype(np.int32)
    return sparse.csr_array((distances(starts, ends), (starts, ends)), shape=shape)


distances_in = lru_cache(maxsize=4)(Distances)
"""Returns a mesh's distances, whose caches all domains on it share."""
