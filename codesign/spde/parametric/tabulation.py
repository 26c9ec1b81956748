"""Gives the arrays that NumPy computes from a system's parameters for a whole batch at once, with gradients.

Assembly is too slow to repeat for each rollout, and users' `linear` may do anything. So it is run at a few values and
interpolated, which is exact where the arrays are polynomials in the parameters, as most are. Where they have a kink or
a jump, they are interpolated piece by piece on the host, and gradients are central differences.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.errors import InputError, require
from codesign.profiles.parameters import Values
from codesign.spde.parametric.family import Family, Point
from codesign.spde.parametric.groups import RecentlyBuilt
from codesign.spde.parametric.pieces import Piece
from codesign.spde.parametric.polynomial import Polynomial, interpolate

TOLERANCE, FLOOR = 1e-8, 1e-4
"""The relative error of an entry, and the share of its table's largest that any entry counts as."""
ROUNDING = 1e-13
MOST_NODES = 160
INSIDE = 1 - 1e-9
"""How near to its bounds a parameter is probed. At a bound of exactly 0, a term may drop out of the system."""

Tables = Mapping[str, Any]
"""Real arrays and sparse matrices, by name."""


class Probes:
    """The values at which a family is examined, as coordinates in [-1, 1] and as points.

    The first lies near the nominal values. Then each parameter goes to the two ends of its range, and then all move.
    """

    def __init__(self, family: Family) -> None:
        self.names, count = family.names, len(family.names)
        lows, highs = np.array([family.ranges[name] for name in self.names]).T
        self.middles, self.radii = (lows + highs) / 2, np.where(highs > lows, INSIDE * (highs - lows) / 2, 1e-30)
        random = np.random.default_rng(0)
        nominal = (np.array(list(family.nominal.values())) - self.middles) / self.radii
        first = nominal - np.where(nominal > 0, 1, -1) * random.uniform(0.02, 0.04, count)
        ends = [np.where(np.arange(count) == axis, end, first) for axis in range(count) for end in (-1.0, 1.0)]
        corner = random.choice([-1.0, 1.0], count)
        self.coordinates = [first, *ends]
        for joint in (*random.uniform(-1, 1, (2, count)), *([corner, -corner] if count > 1 else [])):
            with suppress(InputError):  # values that are valid one by one may not be together
                family.at(self.point(joint))
                self.coordinates.append(joint)
        self.points = list(map(self.point, self.coordinates))
        self.joint = range(1 + len(ends), len(self.points))
        """The places in the list at which all parameters have moved."""

    def point(self, coordinates: np.ndarray) -> Point:
        return dict(zip(self.names, (self.middles + self.radii * coordinates).tolist(), strict=True))

    def coordinate(self, name: str, values: Tensor) -> Tensor:
        axis = self.names.index(name)
        return (values - self.middles[axis].item()) / self.radii[axis].item()

    def ends_of(self, name: str) -> slice:
        """Return the places in the list at which only that parameter has moved."""
        first = 1 + 2 * self.names.index(name)
        return slice(first, first + 2)


class Tabulation:
    """Tables as functions of the parameters. A sparse matrix is held as the entries of a fixed pattern.

    Attributes:
        first: Each table at the first probe.
        valid_points: The probes at which there are tables.
        varying: The keys of the tables that change.
        names: The parameters with which they do.
        patterns: For each sparse table, a matrix that holds each entry's number, from 1 on.
    """

    def __init__(
        self, tabulate: Callable[[Point], Tables], family: Family, probes: Probes, most_nodes: int = MOST_NODES
    ) -> None:
        self.tabulate, self.family, self.probes, self.most_nodes = tabulate, family, probes, most_nodes
        samples = {}
        for number, point in enumerate(probes.points):
            may_fail = number in probes.joint  # values that are valid one by one may not be together
            with suppress(InputError) if may_fail else nullcontext():
                samples[number] = tabulate(point)
        self.valid_points = [probes.points[number] for number in samples]
        sparse_keys = [key for key, table in samples[0].items() if sparse.issparse(table)]
        self.patterns = {key: _pattern([own[key] for own in samples.values()]) for key in sparse_keys}
        self.first = {key: self._entries(key, table) for key, table in samples[0].items()}

        def changed(tables: Tables) -> set[str]:
            moves = {key: abs(self._entries(key, tables.get(key)) - own) for key, own in self.first.items()}
            return {key for key, own in self.first.items() if (moves[key] > ROUNDING * abs(own).max(initial=0)).any()}

        changes = {number: changed(tables) for number, tables in samples.items()}
        self.varying = sorted(set().union(*changes.values()))
        self.names = [name for axis, name in enumerate(probes.names) if changes[2 * axis + 1] | changes[2 * axis + 2]]
        self._samples = {number: self._flat(tables) for number, tables in samples.items()}
        self._firsts_on_devices: dict[torch.device, dict[str, Tensor]] = {}
        self._inner_samples = [0, *(number for number in probes.joint[:1] if number in samples)]
        self._rows = RecentlyBuilt(self._row_at)
        self._moving_axes = [probes.names.index(name) for name in self.names]
        if self.varying and self.polynomial is None:  # a parameter may matter between the ends of its range alone
            self.names = probes.names

    @property
    def is_drawn(self) -> bool:
        """Whether the tables differ from rollout to rollout. Otherwise only learning changes them."""
        return not set(self.names) <= set(self.family.learned)

    @cached_property
    def is_assembled_for_each_draw(self) -> bool:
        """Whether drawn values change the tables so roughly that not even small pieces have a polynomial."""
        if not self.varying or self.polynomial or not self.is_drawn:
            return False
        return not all(self._pieces.is_smooth_at(self.probes.coordinates[number]) for number in self._inner_samples)

    def of_rollouts(self, values: Values) -> dict[str, Tensor]:
        """Return the tables for a batch of rollouts, all of which have the same learned values."""
        return self(values if self.is_drawn else {name: own[:1] for name, own in values.items()})

    def __call__(self, values: Values) -> dict[str, Tensor]:
        """Return every table in float64, with a leading axis. That has size 1 where the rollouts share the table."""
        like = next(iter(values.values()))
        if like.device not in self._firsts_on_devices:
            with torch.inference_mode(False):
                firsts = {key: torch.tensor(own[None], device=like.device) for key, own in self.first.items()}
            self._firsts_on_devices[like.device] = firsts
        tables = self._firsts_on_devices[like.device]
        if not self.varying:
            return tables
        coordinates = torch.stack([self.probes.coordinate(name, values[name]) for name in self.names], dim=1)
        flat = self.polynomial(coordinates) if self.polynomial else self._piece_by_piece(coordinates)
        pieces = zip(self.varying, flat.split([self.first[key].size for key in self.varying], dim=1), strict=True)
        return tables | {key: piece.reshape(len(flat), *self.first[key].shape) for key, piece in pieces}

    @cached_property
    def _tolerance(self) -> np.ndarray:
        sizes = np.max(np.abs(list(self._samples.values())), axis=0)
        tables = np.split(sizes, np.cumsum([self.first[key].size for key in self.varying])[:-1])
        return TOLERANCE * np.concatenate([own + FLOOR * own.max() for own in tables])

    @cached_property
    def _pieces(self) -> Piece:
        count = len(self.probes.names)
        return Piece(self._assembled, self._tolerance, self._moving_axes, np.zeros(count), np.ones(count))

    def _assembled(self, coordinates: np.ndarray) -> np.ndarray:
        return self._flat(self.tabulate(self.probes.point(coordinates)))

    def _row_at(self, coordinates: tuple[float, ...]) -> np.ndarray:
        return (self._assembled if self.is_assembled_for_each_draw else self._pieces.at)(np.array(coordinates))

    @cached_property
    def polynomial(self) -> Polynomial | None:
        """The polynomial that serves over the whole range, if there is one."""
        probes, axes = self.probes, self._moving_axes
        checks = [(probes.coordinates[number][axes], flat) for number, flat in self._samples.items()]

        def function(node: np.ndarray) -> np.ndarray:
            coordinates = probes.coordinates[0].copy()
            coordinates[axes] = node
            for number, flat in self._samples.items():
                if (probes.coordinates[number] == coordinates).all():
                    return flat
            return self._assembled(coordinates)

        with suppress(InputError):  # a node may combine values that are only valid one by one
            return interpolate(function, checks, self._tolerance, self.most_nodes)
        return None

    def _piece_by_piece(self, coordinates: Tensor) -> Tensor:
        rows, places = np.unique(coordinates.detach().cpu().numpy(), axis=0, return_inverse=True)

        def by_rollout(by_row: list[np.ndarray]) -> Tensor:
            return torch.from_numpy(np.stack(by_row)[places.ravel()]).to(coordinates.device)

        flat = by_rollout(self._rows(list(map(tuple, rows))))
        for name in self.family.learned if coordinates.requires_grad else ():
            axis = self.names.index(name)
            own, slopes = coordinates[:, axis, None], by_rollout([self._pieces.slope(axis, row) for row in rows])
            flat = flat + (own - own.detach()) * slopes
        return flat

    def _flat(self, tables: Tables) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(self._entries(key, tables.get(key)).ravel() for key in self.varying)])

    def _entries(self, key: str, table: Any) -> np.ndarray:
        if table is None:  # its term has dropped out at these values
            return self.first[key]
        if key not in self.patterns:
            return np.asarray(table, dtype=np.float64)
        given, pattern = sparse.coo_array(table), self.patterns[key]
        is_there = given.data != 0
        entries = np.zeros(pattern.nnz)
        if is_there.any():
            numbers = pattern[given.row[is_there], given.col[is_there]]
            require(numbers.all(), "", "couples other nodes at some values of its parameters. Narrow their range.")
            np.add.at(entries, numbers - 1, given.data[is_there])
        return entries


def _pattern(matrices: list[sparse.sparray]) -> sparse.csr_array:
    union = sparse.csr_array(sum(map(abs, matrices[1:]), abs(matrices[0])))
    union.eliminate_zeros()
    union.sum_duplicates()
    return sparse.csr_array((np.arange(1, union.nnz + 1), union.indices, union.indptr), union.shape)
