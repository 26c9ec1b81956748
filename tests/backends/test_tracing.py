"""Traced functions against PyTorch itself, and users' terms that cannot be traced."""

import math
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from codesign.backends.native.kernel import Kernel
from codesign.backends.shared import Shared
from codesign.backends.unsupported import Unsupported
from codesign.primitives import RowMap
from codesign.profiles.expressions import UNARY, evaluate
from codesign.rollouts.rollout import rollout
from codesign.spde import Nagumo
from tests.helpers import custom, task_of

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

WIDTH = 18
MATRIX = torch.randn(6, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def written_in_place(u):
    result = torch.zeros_like(u)
    inner = result[:, 1:-1]
    inner += u[:, 2:] - u[:, :-2]
    result[:, 0] = 3.0
    return result.mul_(u).clamp_(-1, 2)


def as_complex(u):
    q = torch.complex(u[:, :9], u[:, 9:])
    return torch.view_as_real((1 - 2j) * q.abs() ** 2 * q - q.conj() / 3 + q**2 + (q / 2).exp()).flatten(1)


FUNCTIONS = {
    "in place": written_in_place,
    "complex": as_complex,
    "moves": lambda u: torch.cat([u.roll(2, 1), u.flip(1)[:, ::3], u[:, [4, 4, 1]]], dim=1),
    "padding": lambda u: torch.nn.functional.pad(u, (1, 2), value=7.0),
    "differences": lambda u: torch.gradient(u, spacing=0.5, dim=1)[0] + u.diff(prepend=u[:, :1]),
    "products": lambda u: (MATRIX[:3, :3].to(u) @ u.view(-1, 3, 6) @ MATRIX.to(u)).flatten(1),
    "sparse products": lambda u: (u.view(-1, 3, 6) @ MATRIX.diag().diag().to(u)).flatten(1),
    "sums": lambda u: u - u.mean(1, keepdim=True) * u.view(-1, 3, 6).sum(1).repeat(1, 3),
    "logic": lambda u: torch.where((u > 0) & ~(u >= 1) | (u == u[:, :1]), u.sigmoid(), 2 / (1 + u * u)),
    "linear maps": lambda u: torch.fft.irfft(1j * torch.fft.rfft(u.cumsum(1)), WIDTH),
    "own matrices": lambda u: (u.view(-1, 3, 6) @ u.view(-1, 6, 3)).flatten(1),
    "extremes": lambda u: u.view(-1, 2, 9).amax(2) - u.amin(1, keepdim=True) * u.norm(dim=1, keepdim=True),
    "both precisions": lambda u: ((u.double() + 1e6) ** 2 - 1e12).to(u.dtype),
}


def samples(dtype, batch=21):
    return torch.randn(batch, WIDTH, dtype=dtype, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_traced_function_gives_what_pytorch_does(name, dtype):
    torch.testing.assert_close(RowMap(FUNCTIONS[name])(samples(dtype)), FUNCTIONS[name](samples(dtype)))


def combined(parts):
    unary = st.builds("{}({})".format, st.sampled_from(UNARY), parts)
    binary = st.builds("({} {} {})".format, parts, st.sampled_from(["+", "-", "*", "/", "<", ">=", "^"]), parts)
    choices = st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts)
    return unary | binary | choices | st.builds("where({}, {}, {})".format, parts, parts, parts)


@given(st.recursive(st.sampled_from(["u", "x", "0.5", "u^3", "(u % 0.7)"]), combined, max_leaves=4))
def test_any_expression_does_too_with_its_infinities_and_nans(expression):
    def function(u):
        return u + evaluate(expression, {"u": u, "x": torch.linspace(-1, 1, WIDTH, dtype=u.dtype)})

    values = samples(torch.float64, batch=3)
    torch.testing.assert_close(RowMap(function)(values), function(values), equal_nan=True)


@pytest.mark.parametrize(
    "function", [lambda u: u - u.mean(0), lambda u: u.sort(1).values, lambda u: u * u[0, 0].item()]
)
def test_what_cannot_be_traced_is_refused(function):
    with pytest.raises(Unsupported):
        RowMap(function)(samples(torch.float32))


TERMS = {
    "time in tensors": (True, lambda u, t: u * (t > 0.035) - t),
    "time in Python": (False, lambda u, t: u * math.sin(40 * t)),
    "a branch on time": (False, lambda u, t: None if t < 0.035 else -u),
    "a branch on the state": (False, lambda u, t: -u if u.max() > 1.5 else u),
    "a transform": (True, lambda u, t: torch.fft.irfft(0.5 * torch.fft.rfft(u), u.shape[-1])),
    "NumPy": (False, lambda u, t: torch.from_numpy(u.numpy() ** 2)),
    "its own random numbers": (False, lambda u, t: u * torch.rand(u.shape, dtype=u.dtype)),
}


@pytest.mark.parametrize("name", TERMS)
@torch.no_grad()
def test_a_users_term_is_traced_only_where_that_changes_nothing(name, monkeypatch):
    is_traced, term = TERMS[name]
    system = custom(lambda domain: domain.laplacian, initial=1.0, nonlinear=lambda _, u, t, domain: term(u, t))
    task = task_of(system, 1.0, 17, 0.1, 0.01)
    noise, results = task.noise.sample((0,), range(5)), []
    assert (rollout(task, noise).state_cost is not None) == is_traced
    for native in "10":
        monkeypatch.setenv("SPDE_CODESIGN_NATIVE", native)
        torch.manual_seed(0)
        results.append(rollout(task, noise).states)
    torch.testing.assert_close(*results)


@torch.no_grad()
def test_a_coefficient_that_is_changed_later_takes_effect():
    system = Nagumo(alpha=-0.5)
    task, fresh = (task_of(own, 1.0, 17, 0.1, 0.01) for own in (system, Nagumo(alpha=2.0)))
    noise = task.noise.sample((0,), range(2))
    before = rollout(task, noise).states
    system.alpha = 2.0
    assert torch.equal(rollout(task, noise).states, rollout(fresh, noise).states)
    assert not torch.equal(rollout(task, noise).states, before)


RATES = {"decay": 1.0}


class Holder:
    def __init__(self, rate):
        self.rate = rate


def _closure():
    rates = [1.0]
    return lambda: rates[0]


# Each is what the equation holds, how its term reads the rate from that, and how the rate changes in place.
HELD = {
    "dict": (lambda: {"a": {"b": 1.0}}, lambda own: own["a"]["b"], lambda own: own["a"].update(b=5.0)),
    "list": (lambda: [[1.0]], lambda own: own[0][-1], lambda own: own[0].append(5.0)),
    "array": (lambda: np.ones(3), lambda own: float(own[1]), lambda own: own.fill(5.0)),
    "tensor's data": (lambda: [torch.ones(1)], lambda own: own[0], lambda own: own[0].data.fill_(5.0)),
    "object": (lambda: Holder(1.0), lambda own: own.rate, lambda own: setattr(own, "rate", 5.0)),
    "namespace": (lambda: SimpleNamespace(rate=1.0), lambda own: own.rate, lambda own: setattr(own, "rate", 5.0)),
    "network": (torch.nn.PReLU, lambda own: own.weight.detach(), lambda own: own.weight.data.fill_(5.0)),
    "closure": (_closure, lambda own: own(), lambda own: own.__closure__[0].cell_contents.insert(0, 5.0)),
    "global": (lambda: None, lambda own: RATES["decay"], lambda own: RATES.update(decay=RATES["decay"] + 4)),
}


@pytest.mark.parametrize("name", HELD)
@torch.no_grad()
def test_a_value_that_changes_in_place_takes_effect_and_nothing_else_makes_a_new_trace(name, monkeypatch):
    make, read, change = HELD[name]
    system = custom(lambda domain: domain.laplacian, initial=1.0, nonlinear=lambda own, u, t, _: -read(own.held) * u)
    system.held = make()
    task = task_of(system, 1.0, 17, 0.1, 0.01)
    noise = task.noise.sample((0,), range(2))
    before, again = rollout(task, noise), rollout(task, noise)
    assert again.state_cost is not None and len(task.kernels) == 1
    change(system.held)
    after = rollout(task, noise).states
    monkeypatch.setenv("SPDE_CODESIGN_NATIVE", "0")
    torch.testing.assert_close(after, rollout(task, noise).states)
    assert not torch.allclose(after, before.states)


@pytest.mark.parametrize("index", [lambda step: step, lambda step: (step,)], ids=["alone", "in a tuple"])
def test_the_step_picks_its_row_of_a_table(index):
    values, given = torch.ones(6, 3, 6, dtype=torch.float64), Shared(MATRIX)
    kernel = Kernel.of(lambda step, rows: [rows * MATRIX[index(step)]], [values], given)
    (result,) = kernel.new_outputs(6, 3)
    kernel.bind(given, [values], [result])(0, 6)
    assert torch.equal(result, values * MATRIX[:, None])
