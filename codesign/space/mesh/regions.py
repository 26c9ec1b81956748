"""Selects parts of a mesh by a group's name, by a box, or by an expression."""

import keyword
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter

import numpy as np
import torch

from codesign.errors import InputError, require, under
from codesign.formats.meshes import cells as simplices
from codesign.profiles.expressions import CONSTANTS, evaluate, names_in
from codesign.space.boundary import SIDES
from codesign.space.grid import Region, parse_box
from codesign.space.mesh.cleaning import namesake
from codesign.space.mesh.triangulation import Triangulation

SAMPLES = 256
"""The sample points in each cell that the edge of a box or of an expression's region cuts."""
BATCH = 1024
"""The cut cells that are sampled at a time."""
MAX_LISTED = 30
"""The most names of groups that an error lists."""

Test = Callable[[np.ndarray], np.ndarray]
"""A function that says whether each of (..., dims) points is inside a region."""


@dataclass(frozen=True)
class Selection:
    """The part of a mesh that a region holds, with masks of its `nodes`, `cells` and surface `facets`."""

    nodes: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    weights: np.ndarray
    """Each node's weight in an integral over the region's volume, surface or line, or in a sum over its points."""
    is_solid: bool
    """Whether the region has the mesh's own dimension."""
    test: Test | None = None
    """The exact test of a box or an expression, or None for a group."""


class Regions:
    """Resolves regions to selections of one mesh, and caches them. `defined` adds names to those of the file."""

    def __init__(self, mesh: Triangulation, defined: dict[str, Region]) -> None:
        self.mesh = mesh
        self._known: dict[str, Selection] = {}
        self.names = list(mesh.groups)
        self.sides: list[str] = []
        for name, region in defined.items():
            with under(name):
                require(name not in self.names, "", "is a group of the file already. Choose another name.")
                self._known[name] = self.select(region)
            self.names.append(name)
        self.sides = [side for side in SIDES[: 2 * mesh.dims] if side not in self.names and len(self._side(side))]
        """The sides of the bounding box on which the mesh has facets, except those whose name a group has."""

    @property
    def span(self) -> str:
        """The mesh's bounding box, as text for a message."""
        return " x ".join(f"[{line.min():.4g}, {line.max():.4g}]" for line in self.mesh.points.T)

    def select(self, region: Region | None) -> Selection:
        """Return the part of the mesh that a region holds. None means the whole mesh."""
        key = region if isinstance(region, str) else f"\0{region}"
        if key not in self._known:
            self._known[key] = self._select(region)
        return self._known[key]

    def simplices_of(self, name: str) -> np.ndarray:
        """Return the simplices of one of the file's groups. A set of nodes stands for those that join them."""
        group = self.mesh.groups[name]
        return self._spanned(group[:, 0]) if group.shape[1] == 1 else group

    def as_side(self, name: str) -> str:
        """Return the group that a name means where a boundary is asked for.

        If the file gives the name both to cells and to something thinner, such as a node set, that is the latter.
        """
        is_solid = name in self.mesh.groups and self.mesh.groups[name].shape[1] > self.mesh.dims
        thinner = [namesake(name, dims) for dims in reversed(range(self.mesh.dims)) if is_solid]
        return next((other for other in thinner if other in self.mesh.groups), name)

    def covers(self, region: Region, points: np.ndarray, share: float = 1 - 1e-6) -> np.ndarray:
        """Return whether each of (count, dims) points lies in the region.

        A point is in a group if the group's nodes have at least `share` of its interpolation weights.
        """
        selection = self.select(region)
        return selection.test(points) if selection.test else self.mesh.interpolation(points) @ selection.nodes >= share

    @cached_property
    def variable_names(self) -> list[str]:
        """The names of the groups that an expression can use as variables."""
        taken = {"x", "y", "z", "t", "draws", *CONSTANTS}
        return [
            name for name in self.names if name.isidentifier() and not keyword.iskeyword(name) and name not in taken
        ]

    def on_nodes(self, region: Region) -> np.ndarray:
        """Return the share of each node's volume in a solid region, or 1 on the nodes of a thinner one."""
        selection = self.select(region)
        return selection.weights / self.mesh.volumes if selection.is_solid else 1.0 * selection.nodes

    def on_sites(self, region: Region) -> np.ndarray:
        """Return 1 at the mesh's `sites` that belong to the region's cells, and 0 at the others."""
        cells = self.select(region).cells
        return 1.0 * np.concatenate([cells, cells[self.mesh.surface.owners]])

    def _select(self, region: Region | None) -> Selection:
        if region is None:
            return self._of_simplices(self.mesh.cells)
        if not isinstance(region, str):
            message = f"must be a name, a box or an expression, not {region!r:.40}."
            require(isinstance(region, list | tuple), "", message)
            return self._of_box(region)
        if region in self.mesh.groups:
            return self._of_simplices(self.simplices_of(region))
        if region in self.sides:
            return self._of_simplices(self._side(region))
        if not (names_in(region) and names_in(region) <= set("xyz"[: self.mesh.dims]) and {"<", ">"} & set(region)):
            raise self._unknown(region)
        return self._of_test(partial(_holds, region), region)

    def _unknown(self, name: str) -> InputError:
        names = [*self.names, *self.sides]
        listed = ", ".join(names[:MAX_LISTED]) + ", ..." * (len(names) > MAX_LISTED)
        return InputError(
            f"{name!r:.60} is no group of the mesh, which has {listed or 'none'}. "
            "Use one of them, or a comparison of the coordinates such as 'x < 0.5'."
        )

    def _side(self, name: str) -> np.ndarray:
        """Return the surface's facets that lie on one side of the bounding box."""
        axis, end = divmod(SIDES.index(name), 2)
        line, facets = self.mesh.points[:, axis], self.mesh.surface.facets
        is_on = abs(line - (line.max() if end else line.min())) <= 1e-6 * self.mesh.extent
        return facets[is_on[facets].all(1)]

    def _spanned(self, nodes: np.ndarray) -> np.ndarray:
        """Return the cells, or else the facets, or else the edges that join all those nodes; or else the nodes."""
        is_chosen = np.bincount(nodes, minlength=self.mesh.size) > 0
        for attribute in ("cells", "surface.facets", "edges"):  # each is computed only if it is needed
            candidates = attrgetter(attribute)(self.mesh)
            among = candidates[_within(candidates, is_chosen)]
            if np.count_nonzero(np.bincount(among.ravel())) == is_chosen.sum():
                return among
        return nodes[:, None]

    def _of_simplices(self, group: np.ndarray) -> Selection:
        mesh, corners = self.mesh, group.shape[1]
        nodes = np.bincount(group.ravel(), minlength=mesh.size) > 0
        cells, facets = np.zeros(len(mesh.cells), dtype=bool), np.zeros(len(mesh.surface.facets), dtype=bool)
        if corners == mesh.dims + 1:
            cells = _members(mesh.cells, group, nodes)
            facets = cells[mesh.surface.owners]
        elif corners == mesh.dims:
            facets = _members(mesh.surface.facets, group, nodes)
        weights = mesh.shared_out(group)
        if corners == 1 or not weights.any():  # points, and lines on an axis of symmetry, sweep out nothing
            weights = mesh.flat.shared_out(group)
        return Selection(nodes, cells, facets, weights, corners == mesh.dims + 1)

    def _of_box(self, region: Region) -> Selection:
        low, high = np.array(parse_box(region, self.mesh.dims)).T
        margin = 1e-7 * self.mesh.extent

        def test(points: np.ndarray) -> np.ndarray:
            lines = enumerate(np.moveaxis(points, -1, 0))
            return np.all(
                [(line >= low[axis] - margin) & (line <= high[axis] + margin) for axis, line in lines], axis=0
            )

        # Each bit marks the nodes beyond one side of the box. A cell is clear of it if all its corners share a bit.
        beyond = np.packbits(np.hstack([self.mesh.points < low, self.mesh.points > high]), axis=1)[:, 0]
        touches = np.bitwise_and.reduce(beyond[self.mesh.cells.T]) == 0
        if (low == high).all() and self.mesh.locate(low)[1].min() > -1e-6:
            weights = self.mesh.interpolation(low[None]).toarray()[0]
            return Selection(test(self.mesh.points), touches & False, self.mesh.surface.areas < 0, weights, False, test)
        return self._of_test(test, region, touches)

    def _of_test(self, test: Test, region: Region, may_touch: np.ndarray | None = None) -> Selection:
        """Select where `test` holds, integrating over the cells that its edge cuts by sampling them."""
        mesh = self.mesh
        nodes, cells = test(mesh.points), test(mesh.centres)
        at_corners = nodes[np.ascontiguousarray(mesh.cells.T)]
        is_whole = at_corners.all(0) & cells
        cut = np.flatnonzero(~is_whole & (at_corners.any(0) | cells if may_touch is None else may_touch))
        weights, shares = mesh.shared_out(mesh.cells, is_whole), _samples(mesh.dims)
        for batch in np.split(cut, range(BATCH, len(cut), BATCH)):
            samples = shares @ mesh.points[mesh.cells[batch]]
            inside = (test(samples) * mesh.sweep(samples)) @ shares / len(shares)
            weights += mesh.summed_on_nodes(mesh.cells[batch], mesh.flat.cell_volumes[batch, None] * inside)
        is_solid = bool(weights.any())
        require(is_solid or nodes.any(), "", f"{region} holds no part of the mesh, which spans {self.span}.")
        if not is_solid:
            weights = self._of_simplices(self._spanned(np.flatnonzero(nodes))).weights
        return Selection(nodes, cells, nodes[mesh.surface.facets].all(1), weights, is_solid, test)


def _within(candidates: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    """Return the rows of the simplices whose corners are all chosen."""
    rows = np.flatnonzero(is_chosen[candidates[:, 0]])
    for corners in candidates.T[1:]:
        rows = rows[is_chosen[corners[rows]]]
    return rows


def _members(candidates: np.ndarray, group: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return a mask of the simplices that are in a group, given the mask of its nodes."""
    if group is candidates:
        return np.ones(len(candidates), dtype=bool)
    is_member, rows = np.zeros(len(candidates), dtype=bool), _within(candidates, nodes)
    is_member[rows] = simplices.among(candidates[rows], group)
    return is_member


def _holds(expression: str, points: np.ndarray) -> np.ndarray:
    coordinates = dict(zip("xyz", torch.from_numpy(points).unbind(-1), strict=False))
    return (evaluate(expression, coordinates) != 0).expand(points.shape[:-1]).numpy()


def _samples(dims: int) -> np.ndarray:
    """Return evenly spread (samples, corners) barycentric coordinates: the centres of a finely refined simplex."""
    piece = Triangulation(np.eye(dims + 1), np.arange(dims + 1)[None], {})
    while len(piece.cells) < SAMPLES:
        piece = piece.refined()
    return piece.centres
