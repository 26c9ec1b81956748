"""What equations and black-box plants share, and the base class of plants."""

import numpy as np

from codesign.inputs.classes import Configurable
from codesign.spde.space.boundary import BoundarySpec


class System(Configurable):
    """Remembers its constructor's arguments, from which a checkpoint rebuilds it."""

    fields: tuple[str, ...] = ("u",)
    boundary: BoundarySpec = "neumann"
    is_complex: bool = False
    has_default_forcing: bool = True
    """Whether the last of several fields is the forced one, unless the problem names others."""


class Plant(System):
    """A system known only through `reset` and `step`: another solver, or a rig.

    States are float64 arrays (batch, fields, *grid), sampled at the grid's nodes.

    Attributes:
        fields: Names of the state's components.
        boundary: Only its kinds are used: they place the nodes and say where forcing acts.
        is_complex: Whether states and forcing are complex128 instead.
    """

    def reset(self, batch: int) -> np.ndarray:
        """The first states of `batch` rollouts."""
        raise NotImplementedError

    def step(self, state: np.ndarray, forcing: np.ndarray, t: float) -> np.ndarray:
        """The states one dt after t, with `forcing` (batch, *grid), control plus noise, held.

        Where `problem.noise` names several fields, `forcing` is (batch, those fields, *grid).
        """
        raise NotImplementedError
