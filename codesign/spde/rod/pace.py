"""Finds a rod's time scales from a twin that only bends, in a plane, and from those the substeps that it needs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor

from codesign.errors import require
from codesign.spde.stepping.elastica import swing_rates

TURN, MOST_FOR_ACCURACY = 0.35, 4
"""The radians by which the slowest swing advances in a substep, unless that takes more substeps than these."""
MOST_SUBSTEPS = 16


class Pace(NamedTuple):
    slowest: float
    """The angular frequency of the slowest swing."""
    under_loads: float
    """That of the fastest swing which the loads, being explicit, can make unstable."""

    @classmethod
    def of(cls, tables: Mapping[str, Tensor], tip_load: float, segment: float) -> "Pace":
        masses, inertias, gravity = (tables[key].cpu().numpy().ravel() for key in ("masses", "inertias", "gravity"))
        springs = tables["springs"][0, :2].amin(0).cpu().numpy()
        count = len(masses)
        levers = segment * np.tri(count)
        turns = np.eye(count) - np.eye(count, k=-1)
        inertia = levers.T * masses @ levers + np.diag(inertias)
        pulls = np.linalg.norm(gravity) * masses @ levers + segment * tip_load
        return cls(*swing_rates(inertia, turns.T * springs @ turns, pulls))

    def substeps(self, dt: float) -> int:
        longest = MOST_SUBSTEPS / (self.under_loads or 1)
        message = f"is too limp under its loads for this dt. Use a dt of at most {longest:.2g}."
        require(dt * self.under_loads <= MOST_SUBSTEPS, "", message)
        for_accuracy = min(math.ceil(dt * self.slowest / TURN), MOST_FOR_ACCURACY)
        return max(for_accuracy, math.ceil(dt * self.under_loads))
