"""The base class of everything that can be controlled."""

from typing import Any

from torch import Tensor

from codesign.inputs.classes import Configurable
from codesign.space.boundary import BoundarySpec
from codesign.space.domain import Domain
from codesign.spde.fields import Fields
from codesign.spde.reduction import Reduction
from codesign.spde.simulator import Simulator, Stepping
from codesign.spde.strain import Strain


class System(Configurable):
    """Dynamics as a config states them. A new kind defines `build_simulator`, and nothing else asks for its class.

    Attributes:
        has_default_forcing: Whether the last of several fields is the forced one, unless the problem names others.
        is_black_box: Whether it can only be run as it is: not differentiated, repeated, refined or probed.
        position_fields: The two fields that give each point's place in the plane, if figures should draw it there.
        has_explicit_derivatives: Whether substeps must also keep short waves stable under its explicit terms.
    """

    fields: tuple[str, ...] = ("u",)
    boundary: BoundarySpec = "neumann"
    is_complex: bool = False
    has_default_forcing: bool = True
    is_black_box: bool = False
    position_fields: tuple[str, ...] = ()

    @property
    def has_explicit_derivatives(self) -> bool:
        return False

    def capacity_profiles(self) -> dict[str, Any]:
        """Return the factor on each field's time derivative, by the key that an error names; or nothing for ones."""
        return {}

    def build_simulator(self, stepping: Stepping) -> Simulator:
        raise NotImplementedError

    def state_fields(self, domain: Domain) -> Fields:
        """Return the fields' names, and whether they are complex. `domain` is float64 on the CPU."""
        return Fields(tuple(self.fields), self.is_complex)

    def nominal_start(self, fields: Fields, domain: Domain) -> Tensor | None:
        """Return a typical (1, parts, *grid) first state in float64, or None to measure states from zero."""
        return None

    def strain(self, domain: Domain) -> Strain | None:
        """Return what patches and strain sensors meet, or None if the system has no such thing."""
        return None

    def reduction(self, domain: Domain) -> Reduction | None:
        """Return the modes in which the system is simulated, or None if that is done at the nodes."""
        return None

    def with_more_modes(self, reduction: Reduction) -> "System":
        """Return the same system with some of the modes that its reduction leaves out."""
        raise NotImplementedError
