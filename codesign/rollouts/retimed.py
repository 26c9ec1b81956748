"""Run a system on another clock than its cost and its controller, which removes or delays what it states in t."""

from collections.abc import Mapping

import torch
from torch import Tensor

from codesign.control.task import Task
from codesign.profiles.parameters import Values
from codesign.spde.noise import NoiseSample
from codesign.spde.parametric.arguments import names_used
from codesign.spde.simulator import Simulator

PROBED_STEPS = 12


class RetimedTask(Task):
    """A task whose system runs so many steps late, and until then stays at t = 0. Signals keep the true time."""

    def __init__(self, task: Task, delay: int) -> None:
        vars(self).update(vars(task))
        self._on_time, self.delay = task, delay

    def simulator_at(self, values: Values) -> Simulator:
        return _Late(self._on_time.simulator_at(values), self.delay)


class _Late(Simulator):
    is_traceable = False  # a traced step could not shift the number by which it reads its tables

    def __init__(self, inner: Simulator, delay: int) -> None:
        super().__init__(inner.stepping)
        self.inner, self.delay = inner, delay

    def with_signals(self, values: Mapping[str, Tensor]) -> Simulator:
        return _Late(self.inner.with_signals(values), self.delay)

    def reset(self, draws: Tensor) -> Tensor:
        return self.inner.reset(draws)

    def step(self, state: Tensor, forcing: Tensor, step: int) -> Tensor:
        return self.inner.step(state, forcing, max(step - self.delay, 0))


def has_terms_in_time(task: Task, noise: NoiseSample) -> bool:
    """Tell whether the system depends on t other than by signals: its expressions name t, or its step changes."""
    problem = task.problem
    if problem.equation.is_black_box and not task.simulator.is_repeatable:  # a rig keeps its own time
        return False
    if names_used([problem.equation._init_args, problem.uncertain], ["t"]):
        return True
    simulator = task.in_step(task.simulator_of(noise, 0), noise.signals[0, :1])
    state, forcing = simulator.reset(noise.draws[:1]), noise.forcing[0, :1]
    steps = torch.linspace(0, task.steps - 1, min(PROBED_STEPS, task.steps)).long().tolist()
    first, *later = (simulator.step(state, forcing, step).nan_to_num() for step in steps)
    return not all(torch.equal(first, each) for each in later)
