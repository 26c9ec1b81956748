"""The loop's equilibria over its set points, gains and parameters, with the poles and the margins at each."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.evaluation.linearised_loop import Case, LinearisedLoop, PeriodMap
from codesign.evaluation.stability.motion import Motion
from codesign.evaluation.stability.quiet_run import QuietRun
from codesign.linear.margins import Margins, Response, margins
from codesign.rollouts.loop import ClosedLoop

GROWING = 1.001
"""The factor per horizon from which a mode counts as growing. One that changes by less, up or down, is neutral."""
WORK, FEWEST_SPECTRA = 1e9, 3
"""The sum of the cubed orders of all loops whose poles are found, and how many of those there may be in any case."""


@contextmanager
def linearising(loop: ClosedLoop) -> Iterator[None]:
    """Return a context that raises an InputError if a user's network fails in it. It need not be differentiable."""
    try:
        yield
    except RuntimeError as error:
        if loop.design.network.own_module is None:
            raise
        raise InputError("the network cannot be differentiated in float64, so it cannot be linearised.") from error


class Spectrum:
    """The poles of a loop's A, B and C.

    Args:
        periods: How many periods a horizon has.
    """

    def __init__(self, matrices: list[Tensor], periods: float) -> None:
        self.matrices, self.neutral_radius = matrices, GROWING ** (1 / periods)
        self.response = Response(*(own.numpy() for own in matrices))
        self.poles = self.response.poles
        radii = abs(self.poles)
        self.grows = bool(radii.max() > self.neutral_radius)
        is_neutral = (radii <= self.neutral_radius) & (radii >= 1 / self.neutral_radius)
        self.neutral = int(is_neutral.sum())
        self.radius = float(radii[~is_neutral].max(initial=0))
        """The spectral radius without the neutral modes."""

    @cached_property
    def margins(self) -> Margins:
        return margins(self.response, self.neutral_radius if self.neutral else 1.0)

    def is_that_of(self, matrices: list[Tensor]) -> bool:
        return all(torch.allclose(*pair, rtol=1e-7, atol=1e-9) for pair in zip(self.matrices, matrices, strict=True))

    def rings_at(self, cycles_per_period: float, periods: float) -> bool:
        """Tell whether a mode near that frequency keeps over half of its size for so many periods."""
        angle = abs(np.angle(np.exp(2j * math.pi * cycles_per_period)))  # as the samples see it
        lasting = self.poles[abs(self.poles) > 0.5 ** (1 / periods)]
        return bool((abs(abs(np.angle(lasting)) - angle) <= angle / 5).any())


@dataclass(frozen=True)
class Point:
    """The equilibrium of one case, whose first rollout in the quiet run is `row`."""

    row: int
    case: Case
    linear: LinearisedLoop
    spectrum: Spectrum
    creeps: bool

    @property
    def may_creep_on(self) -> bool:
        """Whether nothing is known to end a slow drift. Where every mode decays, it only takes long."""
        return self.creeps and (self.spectrum.grows or self.spectrum.neutral > 0)


class OperatingPoints:
    """Sorts the cases of a quiet run by what is found at their equilibria.

    Args:
        motion: That of the run, if it was long. A rollout whose motion fades is not leaving a distant equilibrium.
        substeps: Into how many parts the linearisation cuts each step. The equilibria do not depend on the step.
    """

    def __init__(self, run: QuietRun, motion: Motion | None, substeps: int = 1) -> None:
        self.periods = periods = PeriodMap(run)
        self.finest = periods if substeps == 1 else PeriodMap(run, substeps)
        self._spectra: list[Spectrum] = []
        self.found: list[Point] = []
        self.missing: list[int] = []
        """The rows of the cases that have no equilibrium, or whose stability changes over time."""
        self.changes_over_time = False
        for row in range(0, 2 * run.cases, 2):
            if len(self._spectra) >= max(FEWEST_SPECTRA, WORK / len(periods.sizes) ** 3):
                break
            is_slowing, is_at_rest = (motion.is_slowing[row], motion.is_at_rest[row]) if motion else (False, False)
            point = self._point(periods.case(row), row, is_slowing, is_at_rest)
            is_first_to_grow = point and point.spectrum.grows and not any(own.spectrum.grows for own in self.found)
            if point and is_first_to_grow and self._is_stable_earlier(point):
                point, self.changes_over_time = None, True
            self.found += [point] if point else []
            self.missing += [] if point else [row]
            if point and point.creeps and point.spectrum.grows:  # each such case takes long, and this one decides
                break

    @property
    def worst(self) -> Point:
        return max(self.found, key=lambda point: point.spectrum.radius)

    @property
    def fast_radius(self) -> float:
        """The largest radius of a pole above a quarter of the sample rate, where a grid's errors are largest."""
        poles = np.concatenate([point.spectrum.poles for point in self.found])
        return float(abs(poles[poles.real < 0]).max(initial=0))

    def _point(self, case: Case, row: int, is_slowing: bool, is_at_rest: bool = False) -> Point | None:
        found = self.periods.equilibrium(case, row)
        if is_at_rest and (found is None or found.is_far):  # a kink of the network can mislead the search
            found = self.periods.where_it_ends(case, row)
        if found is None:
            return None
        linear = found.linear
        if self.finest is not self.periods:
            linear = self.finest.linearised(self.finest.case(row)._replace(time=case.time), found.values)
        (a, b, c), sizes, loop = linear.closed(), self.periods.sizes, self.periods.loop
        commands = self.periods.run.sizes.commands.max()
        matrices = [self.periods.scaled(a), b * commands / sizes[:, None], c * sizes / commands]
        if not all(own.isfinite().all() for own in matrices):
            return None
        spectrum = next((own for own in self._spectra if own.is_that_of(matrices)), None)
        if spectrum is None:
            spectrum = Spectrum(matrices, loop.task.steps / loop.design.period)
            self._spectra.append(spectrum)
        if spectrum.grows and found.is_far and is_slowing:
            return None
        return Point(row, case, linear, spectrum, found.creeps)

    def _is_stable_earlier(self, point: Point) -> bool:
        """Tell whether the loop would be stable if the system were frozen at another time of the horizon."""
        case, values = point.case, self.periods.sizes
        last = self.periods.advance(case, values)
        for time in {case.time * share // 7 for share in range(7)}:
            earlier = case._replace(time=time)
            if not torch.equal(self.periods.advance(earlier, values).nan_to_num(), last.nan_to_num()):
                other = self._point(earlier, point.row, is_slowing=False)
                if other and not other.spectrum.grows:
                    return True
        return False
