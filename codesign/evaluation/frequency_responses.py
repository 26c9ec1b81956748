"""How far a small tone in each signal moves each target, with the loop open and closed."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.signal import find_peaks
from torch import Tensor

from codesign.errors import InputError
from codesign.evaluation.linearised_loop import mean_point
from codesign.evaluation.long_run import HORIZONS
from codesign.evaluation.stability.operating_points import Spectrum, linearising
from codesign.evaluation.whole_plant import WholePlant, whole_plant
from codesign.rollouts.loop import ClosedLoop

Record = dict[str, Any]

FREQUENCIES, MOST_RESONANCES = 160, 100
"""How many frequencies are spread evenly on a log scale, and how many more may stand on each loop's sharpest poles."""
PROMINENT = 3.0
"""The decibels by which a peak must stand out, to count as a mode."""


def frequency_responses(loop: ClosedLoop, seed: int) -> Record:
    """Return the `frequencies` and the `paths` from signals to targets, or a `note` on why there are none."""
    try:
        with linearising(loop):
            plant = whole_plant(mean_point(loop, seed))
    except InputError as error:
        return {"note": str(error)}
    period, periods = loop.design.period * loop.task.dt, loop.task.steps / loop.design.period
    opened, closed = ToneResponse.opened(plant, periods), ToneResponse.closed(plant, periods)
    if closed.grows:
        return {"note": "the loop is unstable, so no tone has a steady response."}
    lowest = 1 / (HORIZONS * periods)
    cycles = np.concatenate([np.geomspace(lowest, 0.5, FREQUENCIES), opened.resonances(), closed.resonances()])
    cycles = np.unique(cycles[cycles >= lowest])
    frequencies, paths = cycles / period, []
    with_control, without = closed.gains(cycles), None if opened.grows else opened.gains(cycles)
    for column, signal in enumerate(loop.task.signals.names):
        for target, own in enumerate(with_control[..., column]):
            free = None if without is None else without[target, :, column]
            if own.any():
                paths.append({"signal": signal, "target": target + 1} | _path(frequencies, free, own))
    return {"frequencies": frequencies.tolist(), "paths": paths}


class ToneResponse(Spectrum):
    """The open or the closed loop, from the signals to the errors. Frequencies are in cycles per period."""

    def __init__(self, plant: WholePlant, transition: Tensor, inputs: Tensor, periods: float) -> None:
        errors, order = torch.cat(plant.errors), len(plant.from_signals)
        outputs = torch.nn.functional.pad(errors[:, :order], (0, len(transition) - order))
        super().__init__([transition, inputs, outputs], periods)
        self.direct, self.ends = errors[:, order:].numpy(), np.cumsum([len(own) for own in plant.errors])

    @classmethod
    def opened(cls, plant: WholePlant, periods: float) -> "ToneResponse":
        return cls(plant, plant.linear.plant[0], plant.from_signals, periods)

    @classmethod
    def closed(cls, plant: WholePlant, periods: float) -> "ToneResponse":
        return cls(plant, *plant.closed(), periods)

    def resonances(self) -> np.ndarray:
        """Return where its peaks are, which a grid would miss. An undamped pole has no finite one."""
        poles = self.poles[(self.poles.imag > 0) & (abs(self.poles) < 1 - 1e-9)]
        return np.angle(poles[np.argsort(-abs(poles))[:MOST_RESONANCES]]) / (2 * math.pi)

    def gains(self, cycles: np.ndarray) -> np.ndarray:
        """Return the (targets, frequencies, signals) RMS errors, per unit of a signal's RMS."""
        outputs = self.response(np.exp(2j * math.pi * cycles)) + self.direct
        return np.stack([np.linalg.norm(own, axis=1) for own in np.split(outputs, self.ends[:-1], axis=1)])


def _path(frequencies: np.ndarray, opened: np.ndarray | None, closed: np.ndarray) -> Record:
    if opened is None or not opened.all():
        return {"open": None, "closed": closed.tolist(), "modes": []}
    return {"open": opened.tolist(), "closed": closed.tolist(), "modes": _modes(frequencies, opened, closed)}


def _modes(frequencies: np.ndarray, opened: np.ndarray, closed: np.ndarray) -> list[Record]:
    """Compare each open peak with the highest closed response between the valleys beside it, since peaks move."""
    peaks = find_peaks(_decibels(opened), prominence=PROMINENT)[0]
    edges = [0, *peaks, len(opened) - 1]
    valleys = [low + int(opened[low : high + 1].argmin()) for low, high in pairwise(edges)]
    modes = []
    for peak, (low, high) in zip(peaks, pairwise(valleys), strict=True):
        attenuation = _decibels(opened[peak] / closed[low : high + 1].max())
        modes.append({"frequency": float(frequencies[peak]), "attenuation": float(attenuation)})
    return modes


def _decibels(gain: Any) -> Any:
    return 20 * np.log10(gain)
