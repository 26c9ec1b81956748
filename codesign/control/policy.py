"""The settings of the policy."""

from dataclasses import dataclass, field

from codesign.control.policies.interface import PolicyNetwork
from codesign.errors import require, require_positive

DEFAULT_MEMORY, MAX_MEMORY = 64, 512


@dataclass
class Policy:
    """A network from what is observed to the commands.

        u = network(readings, set points, memory, t) + linear feedback(readings, set points, memory, t)

    Without sensors, the readings are the state. The commands u are (batch, actuators).

    Args:
        hidden: The width of each hidden layer of the default network, which has ReLU units.
        sees_time: Whether time is an input too. With null it is, but the controller keeps it only if that pays.
        resolution: Most points per axis that it sees of a field; null is 64 in 1D, 16 in 2D, 6 in 3D.
        orthonormal: Whether it acts in an orthonormal basis of the footprints.
        pilot_scaling: Whether a pilot run scales its inputs and output, and it starts at zero output.
        linear_start: Whether it adds to the LQR or LQG controller of a linear model that is found before training.
            It needs `pilot_scaling`, positions that are searched or fixed, and without sensors no `resolution`.
        memory: Whether it remembers earlier readings; or in how many numbers. True is 64, and more where those pay.
        nonlinear_memory: Whether the network also writes to the memory, which is otherwise a linear filter of the
            readings. It needs `pilot_scaling`.
        period: The time between two samples, for which each command is held. It is a multiple of dt; null is dt.
        network: A `PolicyNetwork`, or any `nn.Module` with its `forward`, in place of the default network.

    Example:
        >>> from codesign import Policy
        >>> Policy(hidden=[32, 32], memory=True).memory_size
        64
    """

    hidden: list[int] = field(default_factory=lambda: [64, 64])
    sees_time: bool | None = None
    resolution: int | None = None
    orthonormal: bool = True
    pilot_scaling: bool = True
    linear_start: bool = True
    memory: bool | int = False
    nonlinear_memory: bool = True
    period: float | None = None
    network: PolicyNetwork | None = None

    def __post_init__(self) -> None:
        for width in self.hidden:
            require_positive(hidden=width)
        if self.period is not None:
            require_positive(period=self.period)
        require(self.resolution is None or self.resolution >= 2, "resolution", "must be at least 2.")
        require(0 <= self.memory <= MAX_MEMORY, "memory", f"must be true, false or a size up to {MAX_MEMORY}.")

    @property
    def is_local(self) -> bool:
        """Whether all actuators share one network, which each runs on its own neighbourhood."""
        return bool(getattr(self.network, "is_local", False))

    @property
    def memory_size(self) -> int:
        return DEFAULT_MEMORY if self.memory is True else int(self.memory)
