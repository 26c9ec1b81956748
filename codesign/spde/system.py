"""The base class of everything that can be controlled."""

import typing
from functools import cache
from typing import Any

from torch import Tensor

from codesign.inputs.classes import Configurable
from codesign.profiles.expressions import names_in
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
        position_fields: The fields that give each point's place in a plane or in space, where figures draw it.
        takes_signals: Whether its expressions may name signals. Its simulator then defines `with_signals`.
        takes_mounts: Whether its argument `mounts` takes muscles and gauges, each of which then has a field of its own.
        takes_delays: Whether they may use delayed(). Its simulator's states then hold the fields' `history`.
        takes_time_order: Whether its simulator follows the stepping's `time_order`.
        is_second_order: Whether its fields are displacements and then their velocities, which accelerometers need.
        base_acceleration: That of the supports from which the displacements are measured, or one for each.
        has_moving_load: Whether a load that it states changes with time. Only sensors tell a controller of that.
        has_explicit_derivatives: Whether substeps must also keep short waves stable under its explicit terms.
        inexact_arguments: The arguments that `model_error` multiplies by a drawn factor, such as a diffusivity.
        has_linear_models: Whether the start and the verdict on stability may linearise it.
        derived_fields: The fields that follow from the others, and that are read or weighed only where they are named.
        optional_fields: Those of them that it computes only if its argument `outputs` lists them.
    """

    fields: tuple[str, ...] = ("u",)
    boundary: BoundarySpec = "neumann"
    is_complex: bool = False
    has_default_forcing: bool = True
    is_black_box: bool = False
    position_fields: tuple[str, ...] = ()
    takes_signals: bool = False
    takes_mounts: bool = False
    takes_delays: bool = False
    takes_time_order: bool = False
    is_second_order: bool = False
    base_acceleration: Any = None
    has_moving_load: bool = False
    inexact_arguments: tuple[str, ...] = ()
    has_linear_models: bool = True
    derived_fields: tuple[str, ...] = ()
    optional_fields: tuple[str, ...] = ()
    _names_parameters = False
    """Whether it was built with values of the parameters that its remembered arguments name."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Put off building a system that is given an expression for a number, until a problem has its parameters."""
        made = super().__new__(cls, *args, **kwargs)
        unfilled = Unfilled(cls, made._init_args)
        return unfilled if unfilled.numbers_in_text else made

    def __reduce__(self) -> tuple[Any, ...]:
        return (Unfilled, (self._class, self._init_args)) if self._names_parameters else super().__reduce__()

    @property
    def _class(self) -> type["System"]:
        return type(self)

    @property
    def has_explicit_derivatives(self) -> bool:
        return False

    @property
    def has_contact(self) -> bool:
        """Whether it touches obstacles, so that training should start from a plan. It then has a `sensitivity`."""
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

    def check_side(self, side: str, field: str, kind: str) -> None:
        """Refuse an actuator of that kind on that side, if it would do nothing there."""

    def sensitivity(self, stepping: Stepping) -> Tensor | None:
        """Return how far a unit of each value of the forcing moves the state, where 1 is far.

        With None, the sizes of commands and of readings are taken from the free motion.
        """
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


class Unfilled(System):
    """The class and the arguments of a system that cannot be built before its parameters have values."""

    _names_parameters = True

    def __new__(cls, *_: Any) -> "Unfilled":
        return object.__new__(cls)

    def __init__(self, kind: type[System], arguments: dict[str, Any]) -> None:
        self._kind, self._init_args = kind, arguments

    @property
    def _class(self) -> type[System]:
        return self._kind

    @property
    def numbers_in_text(self) -> list[str]:
        """The arguments that are declared as numbers, and hold an expression that could only be in parameters."""

        def has_text(value: Any) -> bool:
            if isinstance(value, list):
                return any(map(has_text, value))
            return isinstance(value, str) and bool(names := names_in(value)) and names.isdisjoint("xyzt")

        declared = ((key, types_of(self._class, key)) for key in self._init_args)
        numeric = [key for key, types in declared if types & {int, float, complex} and not types & {str, Any}]
        return [key for key in numeric if has_text(self._init_args[key])]


def types_of(kind: Any, key: str) -> set[Any]:
    """Return all the plain types that occur in the hint of one of a constructor's arguments."""
    return _hinted_types(kind).get(key, set())


@cache
def _hinted_types(kind: Any) -> dict[str, set[Any]]:
    def within(hint: Any) -> set[Any]:
        parts = typing.get_args(hint)
        return set().union(*map(within, parts)) if parts else {hint} if isinstance(hint, type) or hint is Any else set()

    try:
        return {key: within(hint) for key, hint in typing.get_type_hints(kind.__init__).items()}
    except (NameError, TypeError):
        return {}
