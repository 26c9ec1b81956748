"""Implement one-sided Shampoo, the default optimizer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from codesign.errors import require, require_positive

MAX_COLUMNS = 1024
"""A matrix with more columns gets Adam, since its eigendecomposition would cost too much."""
EAGER_STEPS = 10
"""The preconditioner is refreshed at each of this many first steps, while it still changes fast."""
SPIKE = 4.0
"""A gradient that is not whitened is clipped to this many times its usual norm."""


class OneSidedShampoo(torch.optim.Optimizer):
    """Precondition each weight matrix by the full second moment of its gradient, on the side of its inputs.

        step = -lr m (E[gᵀg] / outputs)^(-1/2)

    Here g is the (outputs, inputs) gradient, and m and E are Adam's bias-corrected moving averages. This is Shampoo
    (Gupta, Koren and Singer 2018, "Shampoo: Preconditioned Stochastic Tensor Optimization", ICML) with only its right
    factor, whose exponent is then -1/2. A tensor with more axes counts as a matrix with a row for each output, and a
    complex number as two real ones.

    Neighbouring nodes of a field carry nearly the same value. Adam learns their mean quickly, but their differences,
    which feedback needs, slowly. Whitening the inputs evens that out. Vectors, very wide matrices and groups with
    `whiten=False` get plain Adam, with their gradient clipped to four times its usual norm.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        betas: The decay rates of the first and the second moment.
        damping: What is added to the root of the second moment, as a share of that root's largest eigenvalue.
        refresh: The number of steps between eigendecompositions.
        spike: A matrix's gradient is clipped to this many times its usual norm. A tight limit would hide the rare
            rollouts that are lost.
    """

    def __init__(
        self,
        params: Any,
        lr: float = 1e-2,
        betas: tuple[float, float] = (0.9, 0.95),
        damping: float = 2e-3,
        refresh: int = 5,
        spike: float = 20.0,
    ) -> None:
        require_positive(damping=damping, refresh=refresh, spike=spike)
        require(len(betas) == 2 and all(0 <= beta < 1 for beta in betas), "betas", "must be two numbers in [0, 1).")
        defaults = {"lr": lr, "betas": betas, "damping": damping, "refresh": refresh, "spike": spike, "whiten": True}
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        every = [(each, group) for group in self.param_groups for each in group["params"]]
        if not (reached := [(each, group) for each, group in every if each.grad is not None and each.numel()]):
            return loss
        stepping = [(_as_real(each), group) for each, group in reached]
        states = [self.state[each] for each, _ in reached]
        gradients = [_as_matrix(_as_real(each.grad)) for each, _ in reached]
        # A run of format 1 or 2 stored no `spike`, and goes on as it began.
        spikes = [group.get("spike", SPIKE) if _whitens(each, group) else SPIKE for each, group in stepping]
        stale, gradients = [], _clipped(gradients, states, spikes)
        for (parameter, group), state, gradient in zip(stepping, states, gradients, strict=True):
            _update_moments(gradient, state, group)
            if _whitens(parameter, group) and (state["step"] <= EAGER_STEPS or state["step"] % group["refresh"] == 0):
                stale.append((state, group["damping"]))
        # A matrix root, and not Adam in the eigenbasis: rounding decides the eigenvectors of a rank-deficient matrix,
        # so runs on one rank and on two would diverge.
        eigenpairs = _eigenpairs([state["square"] for state, _ in stale])
        for (state, damping), (values, vectors) in zip(stale, eigenpairs, strict=True):
            roots = values.clamp(min=0).sqrt()
            state["inverse_root"] = (vectors / (roots + damping * roots[-1] + 1e-12) @ vectors.T).to(state["mean"])
        for (parameter, group), state in zip(stepping, states, strict=True):
            _descend(parameter, state, group["lr"])
        return loss


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def _as_matrix(values: Tensor) -> Tensor:
    """Make the (outputs, inputs, *kernel) weights of a convolution a matrix with a row for each output."""
    return values.flatten(1) if values.dim() > 2 else values


def _whitens(parameter: Tensor, group: dict[str, Any]) -> bool:
    return group["whiten"] and parameter.dim() >= 2 and math.prod(parameter.shape[1:]) <= MAX_COLUMNS


def _clipped(gradients: list[Tensor], states: list[dict[str, Any]], spikes: list[float]) -> list[Tensor]:
    """Clip each gradient, since a single wild one would freeze its parameter for hundreds of updates."""
    limits = torch.stack(list(map(_squared_limit, gradients, states, spikes))).sqrt()
    norms = torch.stack(list(map(vector_norm, gradients)))
    excess = (norms / limits).nan_to_num(1, 1).clamp(min=1)  # no clipping at the first step
    return list(map(torch.div, gradients, excess.unbind()))


def _squared_limit(gradient: Tensor, state: dict[str, Any], spike: float) -> Tensor:
    """Return the moving average of (spike times the gradient's norm)², or 0 before the first step."""
    if not state:
        return gradient.new_zeros(())
    if "inverse_root" in state:
        return state["square"].trace() * (gradient.shape[0] * spike**2)
    return state["square"].sum() * spike**2


def _update_moments(gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> None:
    """Add a gradient to the moving averages, with weights that already include Adam's bias correction."""
    whiten = _whitens(gradient, group)
    if not state:
        square = gradient.new_zeros([gradient.shape[1]] * 2 if whiten else gradient.shape)
        state.update(step=0, mean=torch.zeros_like(gradient), square=square)
    step = state["step"] = state["step"] + 1
    first, second = ((1 - beta) / (1 - beta**step) for beta in group["betas"])
    state["mean"].lerp_(gradient, first)
    if whiten:
        state["square"].addmm_(gradient.T, gradient, beta=1 - second, alpha=second / len(gradient))
    else:
        state["square"].lerp_(gradient * gradient, second)


def _eigenpairs(matrices: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """Return the eigenvalues and eigenvectors of each symmetric matrix, in float64.

    On a GPU each call waits for the device, so the matrices are padded with zeros and decomposed in one batch.
    """
    if all(matrix.is_cpu for matrix in matrices):
        return [torch.linalg.eigh(matrix.double()) for matrix in matrices]
    size = max(map(len, matrices))
    padded = [torch.nn.functional.pad(matrix.double(), [0, size - len(matrix)] * 2) for matrix in matrices]
    pairs = zip(matrices, *torch.linalg.eigh(torch.stack(padded)), strict=True)
    return [(values, vectors[: len(matrix)]) for matrix, values, vectors in pairs]


def _descend(parameter: Tensor, state: dict[str, Any], rate: float) -> None:
    """Take the preconditioned step. Its norm is capped, or a stale preconditioner could make it a leap."""
    if "inverse_root" not in state:
        mean, square = (state[name].view(parameter.shape) for name in ("mean", "square"))
        parameter.addcdiv_(mean, square.sqrt() + 1e-12, value=-rate)
        return
    direction, usual_norm = (state["mean"] @ state["inverse_root"]).view(parameter.shape), math.sqrt(parameter.numel())
    parameter.addcdiv_(direction, vector_norm(direction).clamp_(min=usual_norm), value=-rate * usual_norm)
