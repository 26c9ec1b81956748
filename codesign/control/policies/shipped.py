"""The networks that a config may name by their bare names."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from codesign.control.policies.interface import PolicyNetwork, Shapes
from codesign.errors import require_non_negative, require_positive


class GRUNetwork(PolicyNetwork):
    """A gated recurrent unit that keeps the memory, followed by a ReLU network.

        memory' = GRU([readings, signals], memory),      commands = layers([readings, signals, memory', t])

    The unit is that of Cho and others (2014), "Learning phrase representations using RNN encoder-decoder for
    statistical machine translation". Readings are (batch, fields, *points), and the memory is (batch, size).

    Args:
        size: How many numbers it remembers.
        hidden: The width of each hidden layer.

    Example:
        >>> from codesign import GRUNetwork, Policy
        >>> Policy(network=GRUNetwork(size=16)).network.memory_size
        16
    """

    def __init__(self, size: int = 32, hidden: list[int] = [64]) -> None:  # noqa: B006
        require_non_negative(size=size)
        for width in hidden:
            require_positive(hidden=width)
        self.memory_size, self.hidden = size, list(hidden)

    def build(self, shapes: Shapes) -> None:
        inputs = math.prod(shapes.readings) + shapes.signals
        self.cell = nn.GRUCell(inputs, self.memory_size) if self.memory_size else None
        self.layers = _perceptron([inputs + self.memory_size + 1, *self.hidden, shapes.commands])

    def forward(self, readings: Tensor, signals: Tensor, memory: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        inputs = torch.cat([readings.flatten(1), signals], dim=1)
        memory = memory if self.cell is None else self.cell(inputs, memory)
        return self.layers(torch.cat([inputs, memory, 2 * t[:, None] - 1], dim=1)), memory


class LocalNetwork(GRUNetwork):
    """One small network that every actuator runs on the field around it, so that it serves any count of actuators.

        command_j = layers([readings around actuator j, signals, memory_j, t])

    Each actuator gets (fields, *points) readings, and keeps its own memory if `size` is above 0.

    Args:
        reach: How far it sees to each side, in the domain's units; null is 1.5 times the mean spacing in training.
        points: How many points it sees along each axis; null is 9 in 1D, 5 in 2D and 3 in 3D.
        size: How many numbers each actuator remembers, in a gated recurrent unit.
        hidden: The width of each hidden layer.

    Example:
        >>> import codesign
        >>> local = {"model.policy.network": "LocalNetwork", "model.actuators.count": 8}
        >>> run = codesign.fit("kuramoto_sivashinsky", local)  # doctest: +SKIP
        >>> codesign.load(run, {"model.actuators.count": 16}).positions.shape  # doctest: +SKIP
        torch.Size([16, 1])
    """

    is_local = True

    def __init__(
        self,
        reach: float | None = None,
        points: int | None = None,
        size: int = 0,
        hidden: list[int] = [32, 32],  # noqa: B006
    ) -> None:
        super().__init__(size, hidden)
        self.reach, self.points = reach, points


def _perceptron(widths: Sequence[int]) -> nn.Sequential:
    layers = [nn.Linear(inputs, outputs) for inputs, outputs in itertools.pairwise(widths)]
    return nn.Sequential(*[each for layer in layers[:-1] for each in (layer, nn.ReLU())], layers[-1])


SHIPPED_NETWORKS = {kind.__name__: kind for kind in (GRUNetwork, LocalNetwork)}
