"""What a user's own policy network implements."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from codesign.inputs.classes import Configurable


class Shapes(NamedTuple):
    """The sizes of what a network takes and returns, without the batch."""

    readings: tuple[int, ...]
    """(fields, *points). The points are the sensors, or the nodes that the policy sees."""
    signals: int
    commands: int


class PolicyNetwork(nn.Module, Configurable):
    """The base class of a network that takes the default one's place, under `model.policy.network`.

        commands = limited(network(readings, signals, memory, t) + linear feedback)

    Readings are (batch, fields, *points), signals (batch, set points), the memory (batch, memory_size), and t is
    (batch,) and runs from 0 to 1 over the horizon. A pilot run scales readings, signals and commands to sizes near 1.
    The last layer starts at zero, so that training begins from the linear start.

    Attributes:
        memory_size: How many numbers it keeps from one sample to the next. They start at zero. `build` may set it.
        is_local: Whether each actuator runs it on its own neighbourhood, with its own memory. The batch then has a
            row for each actuator of each rollout, and the trained weights serve any count of actuators.
        reach: How far a neighbourhood extends to each side. None is 1.5 times the mean spacing in training.
        points: How many points a neighbourhood has along each axis. None is 9 in 1D, 5 in 2D and 3 in 3D.

    Example:
        >>> import codesign, math, torch
        >>> class Linear(codesign.PolicyNetwork):
        ...     def build(self, shapes):
        ...         self.layer = torch.nn.Linear(math.prod(shapes.readings), shapes.commands)
        ...
        ...     def forward(self, readings, signals, memory, t):
        ...         return self.layer(readings.flatten(1)), memory
        >>> codesign.fit("heat", {"model.policy.network": Linear()})  # doctest: +SKIP
    """

    memory_size: int = 0
    is_local: bool = False
    reach: float | None = None
    points: int | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> "PolicyNetwork":
        made: Any = super().__new__(cls, *args, **kwargs)
        nn.Module.__init__(made)  # so that a subclass need not call it
        return made

    def __init__(self) -> None:
        pass

    # A copy keeps its layers and weights, and is not constructed anew.
    __reduce__ = object.__reduce__  # type: ignore[assignment]

    def build(self, shapes: Shapes) -> None:
        """Make the layers. It is called on a fresh copy, with PyTorch's random numbers seeded by the run's seed.

        Args:
            shapes: `shapes.readings` is (fields, *points). `shapes.signals` and `shapes.commands` are counts.
        """

    def forward(self, readings: Tensor, signals: Tensor, memory: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (batch, commands) commands and the (batch, memory_size) next memory."""
        raise NotImplementedError("it has no forward(readings, signals, memory, t)")
