"""The forces on a model's modes from loads and from base motion."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.errors import require, under
from codesign.profiles.expressions import evaluate, names_in, scalar
from codesign.profiles.syntax import separated
from codesign.space.domain import CPU, Domain
from codesign.spde.batch_domain import for_batch
from codesign.spde.fields import per_field
from codesign.spde.reduction import Reduction


def constant_force(system: Any, reduction: Reduction, participation: np.ndarray, on_host: Domain) -> np.ndarray:
    """Check all loads, and return the (modes,) force of those that do not change with time."""
    force, fields = np.zeros(reduction.shape[1]), len(reduction.shapes)
    with under("load"):
        for field, profile in enumerate(per_field(system.load, fields)):
            require(not (values := on_host.field(profile, 0.0)).is_complex(), "", "must be real.")
            force += 0 if "t" in names_in(profile) else values.numpy() @ reduction.loads([field])
    with under("base_acceleration"):
        for size, forces in zip(per_field(system.base_acceleration, fields), participation, strict=True):
            require(not (value := evaluate(size, {"t": scalar(0.0)})).is_complex(), "", "must be real.")
            force -= 0 if "t" in names_in(size) else value.item() * forces
    return force


class MovingLoads:
    """The loads that change with time. Most are fixed shapes times a size, and then need no work at the nodes."""

    def __init__(self, system: Any, reduction: Reduction, participation: np.ndarray, domain: Domain) -> None:
        self.domain, on_host, fields = domain, domain.to(CPU, torch.float64), len(reduction.shapes)
        self.shaped: list[tuple[str, Tensor]] = []
        self.at_nodes: list[tuple[Any, Tensor]] = []
        for field, profile in enumerate(per_field(system.load, fields)):
            if "t" in names_in(profile):
                self._add_load(profile, reduction.loads([field]), on_host)
        for size, forces in zip(per_field(system.base_acceleration, fields), participation, strict=True):
            if "t" in names_in(size):
                self.shaped.append((str(size), domain.tensor(-forces[None])))

    def _add_load(self, profile: Any, to_modes: np.ndarray, on_host: Domain) -> None:
        products = separated(profile, on_host.variables) if isinstance(profile, str) else None
        if products is None:
            self.at_nodes.append((profile, self.domain.tensor(to_modes)))
        for size, shape in products or ():
            self.shaped.append((size, self.domain.tensor(on_host.field(shape).numpy()[None] @ to_modes)))

    def added_to(self, forcing: Tensor, t: float, values: Mapping[str, Tensor]) -> Tensor:
        """Add them to the forces on the modes, given the (batch, 1) values of the signals and the parameters."""
        for size, forces in self.shaped:
            forcing = forcing + self.domain.tensor(evaluate(size, {"t": scalar(t), **values})) * forces
        for profile, to_modes in self.at_nodes:
            forcing = forcing + for_batch(self.domain, values).field(profile, t).reshape(-1, len(to_modes)) @ to_modes
        return forcing
