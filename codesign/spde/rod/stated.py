"""Evaluates what a config states of a rod, for one set of values of the parameters or for each rollout's own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.errors import require, under
from codesign.profiles.expressions import evaluate
from codesign.profiles.profile import Span, inline_files, sample
from codesign.space.domain import Domain
from codesign.spde.rod.rotations import joined

SAMPLES = 4
"""The places in each segment at which a profile is sampled, so that a jump counts about where it lies."""


class Stated:
    """Gives float64 values, (rollouts or 1, components, places), with gradients in the parameters.

    Args:
        values: The (rollouts or 1,) values that expressions may name. Without any, each result is checked.
    """

    def __init__(self, domain: Domain, values: Mapping[str, Tensor] | None = None) -> None:
        self.domain, self.checks = domain, values is None
        self.values = {name: own.double()[:, None, None] for name, own in (values or {}).items()}
        self.length, self.segment = float(domain.lengths[0]), float(domain.cell[0])
        self._span = Span(float(domain.origins[0]), self.length, self.segment)
        self.nodes = domain.points[:, 0]
        self.middles = self.nodes[:-1] + self.segment / 2
        self.samples = self.nodes[0] + (np.arange(SAMPLES * len(self.middles)) + 0.5) * self.segment / SAMPLES

    def constant(self, values: Any) -> Tensor:
        """Return numbers on the device. They are kept, so that no update waits for their upload."""
        array = np.asarray(values, dtype=np.float64)

        def uploaded() -> Tensor:
            with torch.inference_mode(False):
                return torch.tensor(array, device=self.domain.device)

        return self.domain.remember((Stated, array.shape, array.tobytes()), uploaded)

    def number(self, key: str, stated: Any, **variables: Tensor) -> Tensor:
        with under(key):
            is_value = isinstance(stated, int | float | str) and not isinstance(stated, bool)
            require(is_value, "", f"must be a number, not {stated!r:.40}.")
            values = evaluate(stated, self.values | variables)
            require(not values.is_complex(), "", "must be real.")
        values = values.double() if values.dim() else self.constant(values.item())
        self.demand(values.isfinite(), key, "is not finite. Check each division, sqrt and log.")
        return values.reshape(*[1] * (3 - values.dim()), *values.shape)

    def vector(self, key: str, stated: Any) -> Tensor:
        require(isinstance(stated, list | tuple) and len(stated) == 3, key, "must be [x, y, z], as in [0, 0, 1].")
        return joined(*(self.number(key, own) for own in stated))

    def direction(self, key: str, stated: Any) -> Tensor:
        vector = self.vector(key, stated)
        size = torch.linalg.vector_norm(vector, dim=1, keepdim=True)
        self.demand(size > 0, key, "is zero, and so has no direction. Write it like [0, 0, 1].")
        return vector / size

    def profile(self, key: str, stated: Any, places: np.ndarray, **variables: Tensor) -> Tensor:
        if isinstance(stated := inline_files(stated), dict):
            with under(key):
                return self.constant(sample(stated, [self._span], [places]).numpy())[None, None]
        return self.number(key, stated, x=self.constant(places), **variables).expand(-1, -1, len(places))

    def profiles(self, key: str, stated: Sequence[Any], places: np.ndarray) -> Tensor:
        return joined(*(self.profile(key, own, places) for own in stated))

    def positive(self, key: str, stated: Any, places: np.ndarray) -> Tensor:
        values = self.profile(key, stated, places)
        self.demand(values > 0, key, "must be positive all along the arm.")
        return values

    def non_negative(self, key: str, stated: Any) -> Tensor:
        values = self.number(key, stated)
        self.demand(values >= 0, key, "must be 0 or more.")
        return values

    def demand(self, holds: Tensor, key: str, message: str) -> None:
        require(not self.checks or holds.all(), key, message)

    def over_segments(self, samples: Tensor) -> Tensor:
        """Integrate sampled values over each segment."""
        return self.segment * samples.unflatten(-1, (-1, SAMPLES)).mean(-1)

    def over_cells(self, samples: Tensor) -> Tensor:
        """Integrate them over the half segments on either side of each node."""
        return self.over_segments(torch.nn.functional.pad(samples, (SAMPLES // 2, SAMPLES // 2)))
