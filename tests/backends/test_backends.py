"""Each backend against eager PyTorch on users' own modules, and what it declines."""

import random
import shutil

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from codesign.backends import choice
from codesign.backends.choice import Preference, preferring
from codesign.backends.compiled import runner as compiled
from codesign.backends.eager import run_eagerly
from codesign.backends.recurrence import Recurrence
from codesign.backends.shared import Shared

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

WIDTH, STEPS, BATCH = 12, 5, 19


class Function(nn.Module):
    """A function of the values and of some layers."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, values):
        return self.function(values, *self.layers)


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(context, values):
        return values.sign()

    @staticmethod
    def backward(context, gradient):
        return gradient


class Halved(torch.autograd.Function):
    """A sine with half of its gradient, which a trace of its values does not know."""

    @staticmethod
    def forward(context, values):
        context.save_for_backward(values)
        return values.sin()

    @staticmethod
    def backward(context, gradient):
        return gradient * context.saved_tensors[0].cos() / 2


def linear(function):
    return lambda: Function(function, nn.Linear(WIDTH, WIDTH))


def on_grid(shape, *layers):
    return nn.Sequential(nn.Unflatten(1, shape), *layers, nn.Flatten())


def silenced(function):
    """The function between two layers, of which the last starts at zero."""
    last = nn.Linear(WIDTH, WIDTH)
    nn.init.zeros_(last.weight)
    return Function(lambda u, first, last: last(function(first(u))), nn.Linear(WIDTH, WIDTH), last)


ACTIVATIONS = [nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.ELU(), nn.SELU(), nn.Softplus(2), nn.Mish(), nn.Hardtanh()]
TRACED = {
    "convolutions": lambda: on_grid(
        (2, 6),
        nn.Conv1d(2, 4, 3, padding=1),
        nn.Tanh(),
        nn.Conv1d(4, 2, 3, padding=2, dilation=2, groups=2, padding_mode="circular"),
    ),
    "a plane": lambda: on_grid((1, 3, 4), nn.Conv2d(1, 3, 3, stride=(1, 2), padding=1), nn.Conv2d(3, 2, 1, bias=False)),
    "pooling": lambda: on_grid((2, 6), nn.Conv1d(2, 2, 2), nn.AdaptiveAvgPool1d(3), nn.Upsample(6, mode="linear")),
    "max pooling": lambda: on_grid((2, 6), nn.Conv1d(2, 4, 1), nn.MaxPool1d(3, 2, padding=1)),
    "a layer of LSTMs": lambda: Function(
        lambda u, own: own(u.view(-1, 2, 6))[0].flatten(1), nn.LSTM(6, 6, 1, True, True)
    ),
    "a GRU": lambda: Function(lambda u, cell: cell(u[:, :5], u), nn.GRUCell(5, WIDTH)),
    "an LSTM": lambda: Function(lambda u, cell: torch.cat(cell(u, u.chunk(2, 1)), 1), nn.LSTMCell(WIDTH, 6)),
    "activations": lambda: nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.PReLU(), nn.LeakyReLU(), *ACTIVATIONS),
    "normalising": lambda: nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.LayerNorm(WIDTH), nn.Softmax(1)),
    "weights alone": linear(lambda u, own: u @ own.weight.tanh() * own.bias.exp()),
    "a weight used twice": linear(lambda u, own: own(u) @ own.weight),
    "detached values": linear(lambda u, own: own(u.detach()) * u + own.bias.detach() * own.bias),
}
ONLY_COMPILED = {
    "sorting": linear(lambda u, own: own(u).sort(1).values),
    "a gradient of its own": lambda: silenced(StraightThrough.apply),
    "no_grad": lambda: silenced(lambda u: u * torch.no_grad()(torch.sin)(u)),
}
OUTSIDER = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
ONLY_EAGER = {
    "random numbers": (linear(lambda u, own: functional.dropout(own(u), 0.5)), "random"),
    "Python's random numbers": (linear(lambda u, own: own(u) * random.random()), "random"),
    "random numbers that seldom count": (linear(lambda u, own: own(u) + (np.random.rand() < 1e-9)), "random"),
    "a list of weights": (linear(lambda u, own: own(u) * own.bias.tolist()[0]), "out of PyTorch"),
    "a branch": (linear(lambda u, own: own(u) if u.sum() > -1e9 else u), "depends on a tensor's values"),
    "a number from a weight": (linear(lambda u, own: own(u) * own.bias[0].item()), "depends on a tensor's values"),
    "NumPy": (linear(lambda u, own: own(u) * float(np.sum(own.bias.detach().numpy()))), "out of PyTorch"),
    "a parameter of someone else's": (
        lambda: Function(lambda u: u * torch.tanh(globals()["OUTSIDER"])),
        "nn.Parameter",
    ),
}


def recurrence_of(module, dtype=torch.float64):
    normal = torch.randn(STEPS + 2, BATCH, WIDTH, dtype=dtype, generator=torch.Generator().manual_seed(0))
    table = torch.linspace(1, 2, STEPS, dtype=dtype)[:, None].requires_grad_()
    first, rate = (each.clone().requires_grad_() for each in normal[:2])

    def step(number, push, rate, state):
        change = module(state) * rate * table[number]
        return [state / 2 + change / 4 + push, (change * change).sum(1) * (number * 0.1)]

    return Recurrence(step, [normal[2:]], [first], Shared((module, table)), [rate])


def outcome(run, recurrence):
    """The run's values, and the gradients of a loss that uses both its history and its results."""
    (history,), (results,), _ = run
    leaves = [each for each in [*recurrence.variables, OUTSIDER] if each.requires_grad]
    gradients = torch.autograd.grad(history.sin().sum() + results.sum(), leaves, materialize_grads=True)
    return history, results, *gradients


def chosen_for(make, backend, dtype=torch.float64):
    """Runs a module before and after its weights change, compares with eager, and returns the choice."""
    torch.manual_seed(0)
    module, choices = make().to(dtype), {}
    for _ in range(2):
        recurrence = recurrence_of(module, dtype)
        with preferring(Preference(backend, updates=10**6)):
            choice.run([recurrence], recurrence, choices, lambda: None)
            torch.manual_seed(1), random.seed(1)
            found = outcome(choice.run([recurrence], recurrence, choices, lambda: None), recurrence)
        torch.manual_seed(1), random.seed(1)
        tolerance = 1e-9 if dtype == torch.float64 else 1e-4
        for ours, expected in zip(found, outcome(run_eagerly(recurrence), recurrence), strict=True):
            assert (ours - expected).norm() <= tolerance * expected.norm()
        with torch.no_grad():
            for parameter in module.parameters():
                parameter.mul_(0.9).add_(0.01)
    (chosen,) = choices.values()
    return chosen


@pytest.mark.parametrize("name", TRACED)
@pytest.mark.parametrize(
    ("backend", "dtype"), [("native", torch.float64), ("native", torch.float32), ("compiled", torch.float64)]
)
def test_a_module_gives_what_it_does_in_eager(name, backend, dtype, uncompiled):
    chosen = chosen_for(TRACED[name], backend, dtype)
    assert (chosen.backend, chosen.refusals) == (backend, ())


@pytest.mark.parametrize("name", ONLY_COMPILED)
def test_what_the_kernels_would_get_wrong_is_left_to_the_others(name, uncompiled):
    chosen = chosen_for(ONLY_COMPILED[name], "auto")
    assert chosen.backend == "eager"
    assert chosen.refusals[0].startswith("native: ")
    assert chosen_for(ONLY_COMPILED[name], "compiled").backend == "compiled"


@pytest.mark.parametrize("saturating", [torch.tanh, lambda u: torch.sigmoid(2 * u)], ids=["tanh", "sigmoid"])
@pytest.mark.parametrize(("inner", "backend"), [(torch.sin, "native"), (Halved.apply, "eager")], ids=["right", "wrong"])
def test_saturation_in_the_first_steps_neither_refuses_a_gradient_nor_hides_a_wrong_one(saturating, inner, backend):
    pushes = torch.rand(STEPS, BATCH, WIDTH, generator=torch.Generator().manual_seed(0))
    pushes[:2] += 7.3  # where float32 holds a bit or two of the slope
    weights = torch.linspace(0.1, 0.2, WIDTH).requires_grad_()

    def step(_, push, state):
        return [state, saturating(push + inner(weights * push) / 4)]

    recurrence = Recurrence(step, [pushes], [torch.zeros(BATCH, 1)], Shared([weights]))
    with preferring(preference := Preference()):
        choice.run([recurrence], recurrence, {}, lambda: None)
    assert preference.outcome()["name"] == backend
    assert ("many times slower" in (preference.warning() or "")) == (backend == "eager")


@pytest.mark.parametrize("name", ONLY_EAGER)
def test_what_no_trace_can_hold_runs_eagerly_and_says_why(name, uncompiled):
    make, reason = ONLY_EAGER[name]
    chosen = chosen_for(make, "compiled")
    assert chosen.backend == "eager"
    assert [refusal.partition(":")[0] for refusal in chosen.refusals] == ["compiled", "native"]
    assert reason in chosen.refusals[0]


@pytest.mark.parametrize("backend", ["native", "compiled"])
def test_carried_values_that_change_places_keep_their_gradients(backend, uncompiled):
    first = [torch.full((2, 1), value, requires_grad=True) for value in (1.0, 2.0)]
    recurrence = Recurrence(lambda _, push, a, b: [b, a, a * push], [torch.ones(3, 2, 1)], first, Shared())
    with preferring(preference := Preference(backend)):
        (results,) = choice.run([recurrence], recurrence, {}, lambda: None).results
    assert preference.warning() is None
    assert [each[0].item() for each in torch.autograd.grad(results.sum(), first)] == [2, 1]


@pytest.mark.parametrize(
    ("device", "updates", "last"),
    [
        ("cpu", 10**6, "compiled: it is no faster than eager on a CPU"),
        ("meta", 10, "compiled: the run is too short to repay compiling"),
        ("meta", 10**6, compiled.CompiledRunner),
    ],
)
def test_auto_compiles_only_a_long_run_off_the_cpu(device, updates, last):
    assert list(Preference(updates=updates).candidates(100, True, torch.zeros(1, device=device)))[1:] == [last]


def test_a_step_that_keeps_changing_is_not_compiled_for_ever(uncompiled):
    recurrence, preference, backends = recurrence_of(TRACED["a GRU"]().double()), Preference("compiled"), []
    with preferring(preference):
        for _ in range(choice.MOST_COMPILATIONS + 1):
            choice.run([recurrence], recurrence, {}, lambda: None)
            backends.append(preference.outcome()["name"])
    assert backends == ["compiled"] * choice.MOST_COMPILATIONS + ["native"]
    assert preference.warning() == "the backend is native, and not compiled (compiled: the step keeps changing)."


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_compiler_itself_keeps_values_and_gradients():
    assert chosen_for(TRACED["a GRU"], "compiled").backend == "compiled"
