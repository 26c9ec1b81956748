"""Black-box systems, which are known only through `reset` and `step`."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from codesign.errors import require
from codesign.space.domain import Domain
from codesign.spde.differences import differenced
from codesign.spde.fields import Fields
from codesign.spde.simulator import Simulator, Stepping
from codesign.spde.stepping.methods import call, require_shape
from codesign.spde.system import System


class Plant(System):
    """A system that is known only through `reset` and `step`, such as another solver or a rig.

        z' = step(z, Φ + dW / (dt √ρ), t)

    States are float64 NumPy arrays of shape (batch, fields, *grid), sampled at the grid's nodes.

    Attributes:
        fields: Names of the state's components.
        boundary: Only its kinds are used: they place the nodes and say where forcing acts.
        is_complex: Whether states and forcing are complex128 instead.

    Example:
        >>> import numpy as np
        >>> from codesign import Plant
        >>> class Leak(Plant):
        ...     def reset(self, batch):
        ...         return np.ones((batch, 1, 64))
        ...
        ...     def step(self, state, forcing, t):
        ...         return state + 0.01 * (forcing[:, None] - state)
        >>> Leak().step(Leak().reset(2), np.zeros((2, 64)), t=0.0).shape
        (2, 1, 64)
    """

    is_black_box = True

    def reset(self, batch: int) -> np.ndarray:
        """Return the first states of `batch` rollouts."""
        raise NotImplementedError

    def step(self, state: np.ndarray, forcing: np.ndarray, t: float) -> np.ndarray:
        """Return the states one dt after t. The (batch, *grid) `forcing`, control plus noise, is held meanwhile.

        Where `problem.noise` names several fields, `forcing` is (batch, those fields, *grid).
        """
        raise NotImplementedError

    def build_simulator(self, stepping: Stepping) -> Simulator:
        return PlantSimulator(self, stepping)

    def nominal_start(self, fields: Fields, domain: Domain) -> Tensor:
        return _plant_state(self, fields, domain, "reset", 1, 1)


class PlantSimulator(Simulator):
    """Steps a plant, translating between its physical NumPy states and a simulator's tensors."""

    is_traceable = False

    def __init__(self, plant: Plant, stepping: Stepping) -> None:
        super().__init__(stepping)
        self.plant = plant
        self._starts = WeakIdKeyDictionary()

    def reset(self, draws: Tensor) -> Tensor:
        """Ask the plant for first states, and where it allows that, give equal draws equal ones.

        A plant draws its own starts. Antithetic pairs, and designs that meet the same noise, must still share them.
        """
        may_share = self.is_repeatable
        states = self._call("reset", len(draws), len(draws))
        if not may_share:
            return states
        is_twin = (draws[1:] == draws[:-1]).all(1).view(-1, *[1] * (states.dim() - 1))
        states[1:] = torch.where(is_twin, states[:-1], states[1:])
        return self._starts.setdefault(draws, states)

    def adopt_first_states(self, draws: Tensor, states: Tensor) -> None:
        self._starts[draws] = states

    @cached_property
    def is_repeatable(self) -> bool:  # type: ignore[override]
        """Whether a step depends on its arguments alone, and so not on hidden state or on noise of the plant's own."""
        stepping, states = self.stepping, self._call("reset", 2, 2)
        channels = len(stepping.forced) if stepping.forced else stepping.fields.parts_per_field
        forcing = states.new_zeros(2, channels * stepping.domain.size)
        return torch.equal(self.step(states, forcing, 0), self.step(states.flip(0), forcing, 0).flip(0))

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        advance = partial(self._advance, step=step)
        return differenced(advance, state, forcing) if forcing.requires_grad else advance(state, forcing)

    def _advance(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        stepping = self.stepping
        given = (stepping.physical(state), forcing.view(len(state), -1, *state.shape[2:]))
        sent, pushed = (stepping.fields.join(values.double()).cpu().numpy().copy() for values in given)
        pushed = pushed[:, 0] if pushed.shape[1] == 1 else pushed
        return self._call("step", len(state), sent, pushed, step * stepping.dt)

    def _call(self, method: str, batch: int, *arguments: Any) -> Tensor:
        stepping = self.stepping
        state = _plant_state(self.plant, stepping.fields, stepping.domain, method, batch, *arguments)
        return stepping.relative(state.to(stepping.domain.device))


def _plant_state(plant: Plant, fields: Fields, domain: Domain, method: str, batch: int, *arguments: Any) -> Tensor:
    """Call one of the plant's methods, and check the states that it returns."""
    shape = (batch, len(fields.names), *domain.shape)
    state = call(plant, method, f"States are (batch, fields, *grid) = {shape}.", *arguments)
    require_shape(np.shape(state), shape, method)
    is_complex = np.iscomplexobj(state)
    require(fields.is_complex or not is_complex, "", f"{method}() returned complex values. Set is_complex = True.")
    return fields.split(torch.from_numpy(np.array(state, dtype=np.complex128 if is_complex else np.float64)))
