"""The link between a system's own coordinates and the fields at the nodes, where those are not the same."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

UNSEEN = 1e-6
"""Combinations of modes that move the nodes by less than this share of the most cannot be told from the nodes."""


@dataclass(frozen=True, eq=False)
class Reduction:
    """States are (batch, order, modes): the amplitudes of some modes, and in a system of second order their rates.

    The forcing is the force on each mode.
    """

    shapes: np.ndarray
    """The (fields, nodes, modes) values of the modes."""
    units: np.ndarray
    """The (order, modes) amplitude, or rate, that a state of 1 stands for."""
    volumes: np.ndarray
    """The volume of each node."""
    spectrum: np.ndarray
    """Each mode's natural frequency in cycles per unit of time, or in a system of first order its rate of decay."""
    unknowns: int
    """How many modes the whole system has at most."""
    is_whole: bool
    """Whether none is left out."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.units.shape

    def rows(self, part: int) -> np.ndarray:
        """Return the (nodes, flat state) matrix that gives one part: each field in turn, and then each one's rate."""
        derivative, field = divmod(part, len(self.shapes))
        return np.hstack([self.shapes[field] * own * (number == derivative) for number, own in enumerate(self.units)])

    @property
    def to_nodes(self) -> np.ndarray:
        """The (parts * nodes, flat state) matrix that gives all parts."""
        return block_diag(*(np.concatenate(self.shapes) * own for own in self.units))

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """The (fields * nodes, modes) matrix that fits the modes to fields, by least squares over the volume."""
        roots = np.tile(np.sqrt(self.volumes), len(self.shapes))[:, None]
        return roots * np.linalg.pinv(roots * np.concatenate(self.shapes), UNSEEN).T

    @property
    def from_nodes(self) -> np.ndarray:
        """The (parts * nodes, flat state) matrix by which flat fields and rates give the state."""
        return block_diag(*(self.amplitudes / own for own in self.units))

    def loads(self, parts: list[int]) -> np.ndarray:
        """Return the (those parts * nodes, modes) forces on the modes, of a unit of force per volume at each node."""
        return np.concatenate([self.volumes[:, None] * self.shapes[part % len(self.shapes)] for part in parts])
