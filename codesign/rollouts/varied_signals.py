"""Switch off, scale or delay the signals of a sample.

A *load* is a signal that acts on the system. It rests at zero if its values reach zero, as those of a shaking or of a
wafer that may not come do, and otherwise at its mean first value, as the temperature of the air does.
"""

import torch
from torch import Tensor

from codesign.control.task import Task
from codesign.devices import upload
from codesign.spde.noise import NoiseSample

LASTING = 0.05
"""The share of its strongest value that a load must keep to the end, and the most by which it may then still move."""


def scaled(task: Task, noise: NoiseSample, name: str, factor: float) -> NoiseSample:
    """Multiply a signal's distance from its rest. A factor of 0 switches it off."""
    signals, column, rest = noise.signals.clone(), task.signals.names.index(name), task.signals.rest_of(name)
    signals[..., column] = rest + factor * (signals[..., column] - rest)
    return noise.with_signals(signals)


def delayed(task: Task, noise: NoiseSample, name: str, steps: int) -> NoiseSample:
    """Let a signal come so many steps later. Until then it keeps its first value."""
    signals, column = noise.signals.clone(), task.signals.names.index(name)
    earlier = (torch.arange(len(signals), device=signals.device) - steps).clamp(min=0)
    signals[..., column] = signals[earlier, :, column]
    return noise.with_signals(signals)


def without_loads(task: Task, noise: NoiseSample, first_step: int = 0) -> NoiseSample:
    """Switch off every load from that step on. Signals that only the cost names, such as set points, stay."""
    signals = noise.signals.clone()
    for name in task.problem.loads:
        signals[first_step:, :, task.signals.names.index(name)] = task.signals.rest_of(name)
    return noise.with_signals(signals)


def lasting_loads(task: Task) -> dict[str, float]:
    """Return the strongest last value of each load that can come to stay, as a step does and a tone does not."""
    found = {}
    for name in task.problem.loads:
        rest = task.signals.rest_of(name)
        paths = task.signals.samples[..., task.signals.names.index(name)] - rest
        last, end = paths[-1], paths[-max(2, len(paths) // 20) :]
        is_steady = (end - last).abs().amax(0) <= LASTING * last.abs()
        strongest = (last * is_steady)[(last * is_steady).abs().argmax()].item()
        if abs(strongest) > LASTING * paths.abs().max() and 2 * is_steady.sum() > len(last):
            found[name] = rest + strongest
    return found


def with_lasting_loads(task: Task, noise: NoiseSample, is_loaded: Tensor) -> NoiseSample:
    """In the rollouts that are marked on the host, hold those loads from the end of the task's horizon on."""
    signals, rows = noise.signals.clone(), upload(is_loaded.numpy(), noise.forcing.device)
    for name, value in lasting_loads(task).items():
        later = signals[task.steps :, :, task.signals.names.index(name)]
        later.masked_fill_(rows, value)
    return noise.with_signals(signals)
