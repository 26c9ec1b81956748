"""Tell from a quiet run what the loop does when it is left alone.

A forced motion is the same in both twins, whereas an oscillation that feeds itself has a phase of its own in each.
"""

import math
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.evaluation.long_run import HORIZONS
from codesign.evaluation.stability.quiet_run import QuietRun
from codesign.rollouts.growth import HEADROOM, RUNAWAY

MOST_VALUES = 256
"""How many of the state's values are followed."""
FAINT = 1e-3
"""The share of the usual size below which a motion counts as rest. Rounding errors stay well under it."""
STEADY, GONE = 0.9, 0.25
"""The shares of a motion that are left after six horizons if it does not fade, and if it plainly does."""
HUNTING = 0.01
"""The share of its usual size from which the motion of a number in the controller's memory counts."""
SWINGS = 3.0
"""How often a value must cross its range to oscillate."""


class Kind(Enum):
    """From the worst to the best."""

    RUNS_AWAY = "runs away"
    OSCILLATES = "oscillates"
    DRIFTS_AWAY = "drifts away"
    UNSETTLED = "does not settle"
    FORCED = "follows its forcing"
    FADES = "slowly comes to rest"
    RESTS = "comes to rest"


class Motion(NamedTuple):
    """The worst that any rollout does."""

    kind: Kind
    rows: list[int]
    """The rollouts that do it."""
    is_slowing: list[bool]
    """Of every rollout."""
    is_at_rest: list[bool]
    frequency: float = 0.0
    """Of an oscillation, in cycles per unit of time."""
    repeats: bool = False
    """Whether that oscillation is periodic, as noise is not."""


def motion_of(run: QuietRun) -> Motion:
    states, sizes = run.paths.states[1:].flatten(2), run.sizes.state.flatten().to(run.paths.states)
    peaks = torch.stack([(own.abs() / sizes).amax((0, 2)) for own in states.chunk(HORIZONS)]).cpu()
    followed = slice(None, None, 1 if len(sizes) <= MOST_VALUES else 2 * (len(sizes) // MOST_VALUES) + 1)
    later = (states[run.loop.task.steps :, :, followed] / sizes[followed]).cpu().double()
    own, apart = _amplitudes(later), _amplitudes(later[:, ::2] - later[:, 1::2])
    kinds = [_kind(peaks[:, row], own[row], apart[row // 2], later[:, row]) for row in range(len(own))]
    worst = min(kinds, key=list(Kind).index)
    rows = [row for row, kind in enumerate(kinds) if kind is worst]
    if worst not in (Kind.RUNS_AWAY, Kind.OSCILLATES) and (hunting := hunting_rows(run)):
        worst, rows, later = Kind.OSCILLATES, hunting, _controller_values(run)
    is_slowing = [last < before or last < FAINT for _, before, last in own]
    motion = Motion(worst, rows, is_slowing, [kind is Kind.RESTS for kind in kinds])
    if worst is not Kind.OSCILLATES:
        return motion
    values = _liveliest(later[:, rows[0]])
    return motion._replace(frequency=_cycles_per_step(values) / run.loop.task.dt, repeats=_repeats(values))


def hunting_rows(run: QuietRun) -> list[int]:
    """Return the rollouts whose commands or memory keep up an oscillation, however little the field moves."""
    values = _controller_values(run)
    own, apart = _amplitudes(values), _amplitudes(values[:, ::2] - values[:, 1::2])
    return [row for row in range(len(own)) if _feeds_itself(own[row], apart[row // 2], values[:, row])]


def command_swing(run: QuietRun, rows: list[int]) -> float:
    """Return the largest amplitude of a command in the last horizon of those rollouts."""
    last = run.paths.commands[-run.loop.task.steps :, rows]
    return (last.amax(0) - last.amin(0)).max().item() / 2


def _controller_values(run: QuietRun) -> Tensor:
    """Return the commands and the memory past the horizon, scaled so that FAINT is where each begins to count."""
    paths, steps = run.paths, run.loop.task.steps
    sizes = torch.cat([run.sizes.commands, run.sizes.memory * HUNTING / FAINT], dim=1)
    return torch.cat([paths.commands[steps:], paths.memories[0][steps:]], dim=2).cpu() / sizes.float()


def _feeds_itself(own: list[float], apart: list[float], history: Tensor) -> bool:
    return _lasts(own) and _lasts(apart) and _swings(_liveliest(history))


def _kind(peaks: Tensor, own: list[float], apart: list[float], history: Tensor) -> Kind:
    """Judge a rollout by its peak in each horizon, and by its own motion and that relative to its twin."""
    halfway, before, last = peaks[[HORIZONS // 2 - 1, -2, -1]].tolist()
    is_far = last > HEADROOM * max(1, peaks[0].item()) and last > 1.05 * before
    if not last <= RUNAWAY or (is_far and last > 8 * halfway and last > 1.4 * before):  # faster than t³
        return Kind.RUNS_AWAY
    if own[-1] < FAINT:
        return Kind.RESTS
    if _feeds_itself(own, apart, history):
        return Kind.OSCILLATES
    if is_far:
        return Kind.DRIFTS_AWAY
    if own[-1] < GONE * own[0]:
        return Kind.FADES
    is_shared = apart[-1] < min(FAINT, own[-1] / 100) or apart[-1] < GONE * apart[0]
    return Kind.FORCED if is_shared and _swings(_liveliest(history)) else Kind.UNSETTLED


def _amplitudes(histories: Tensor) -> list[list[float]]:
    """Return each rollout's largest standard deviation of any value, in each third of (steps, batch, values)."""
    return histories.unflatten(0, (3, -1)).std(1).amax(2).T.tolist()


def _lasts(amplitudes: list[float]) -> bool:
    """Tell whether a motion stays: it hardly fades, or by Aitken's extrapolation it tends to over half of its size."""
    first, middle, last = amplitudes
    earlier, later = first - middle, middle - last
    levels_off = earlier > 2 * abs(later) and later**2 / (earlier - later) < last / 2 and last > STEADY * middle
    return last >= FAINT and (last > STEADY * first or levels_off)


def _liveliest(history: Tensor) -> Tensor:
    """Return the value that moves most in the last two thirds of a (steps, values) history, about its mean."""
    history = history[len(history) // 3 :]
    values = history[:, history.std(0).argmax()]
    return values - values.mean()


def _swings(values: Tensor) -> bool:
    return bool(values.diff().abs().sum() >= SWINGS * (values.max() - values.min()))


def _cycles_per_step(values: Tensor) -> float:
    length = 16 * len(values)
    return int(torch.fft.rfft(values * torch.hann_window(len(values)), length).abs().argmax()) / length


def _repeats(values: Tensor) -> bool:
    """Tell whether the last third of the values is much like some stretch that ended before it began."""
    length = math.ceil(len(values) / 3)
    stretches = values[:-length].unfold(0, length, 1)
    return bool(torch.cosine_similarity(stretches, values[None, -length:]).max() > 0.97)


def is_asked_for(run: QuietRun, row: int) -> bool:
    """Tell whether a stretch of a rollout's last motion has under half the state cost of resting at its own mean.

    By Jensen's inequality no steady target can ask for that. One that moves with t can, and so can a running cost.
    """
    task, noise = run.loop.task, run.paths.noise
    length, last = math.ceil(task.steps / 2), run.paths.states[-3 * task.steps :, row]
    shifts = torch.linspace(0, len(last) - length, 128, device=last.device).long().unique()
    stretches = last[shifts + torch.arange(length, device=last.device)[:, None]]
    states = torch.cat([stretches, stretches.mean(0).expand_as(stretches)], dim=1)
    signals = noise.signals[-1, row].expand(length, states.shape[1], -1)
    parameters = {name: own[row].expand(states.shape[1]) for name, own in noise.parameters.items()}
    costs = task.state_cost(states, task.steps - length + 1, signals, None, parameters).sum(0)
    moving, resting = (own.min().item() for own in costs.chunk(2))
    return moving < resting - abs(resting) / 2
