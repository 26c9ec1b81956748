"""Closed-loop rollouts in JAX, and the gradient of their weighted objectives by several backward passes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.jax_system import F32, Arrays
from benchmarks.pathwise.jax_equations import Layout, make_step


class Folded(NamedTuple):
    """The design as a step uses it. The first layer has one bias for each step."""

    weights: list[Any]
    biases: list[Any]
    fields: Any
    gram: Any


def folded(task: Arrays, matrices: list[Any], fractions: Any) -> Folded:
    """Fold the scales into the layers, and make the footprints' orthonormal basis."""
    (first, second, last), inputs = matrices, len(task["input_scale"])
    scaled, last = first[:, :inputs] / task["input_scale"], last * task["output_scale"]
    times = (2 * np.arange(task["steps"], dtype=F32)[:, None] / task["steps"] - 1) * task["sees_time"]
    biases = [first[:, -1] - scaled @ task["input_shift"] + times * first[:, -2], second[:, -1], last[:, -1]]

    offsets = task["points"] - (task["origins"] + fractions * task["lengths"])[:, None]
    offsets -= task["periodic"] * task["lengths"] * jnp.round(offsets / task["lengths"])
    footprints = jnp.exp(-0.5 * (offsets**2).sum(-1) / task["width"] ** 2)
    footprints = jnp.where(footprints > 1e-20, footprints, 0)
    priced = Layout(False).along_axes(footprints, task["precisions"]) if "precisions" in task else None
    gram = (footprints * task["weights"].ravel() if priced is None else priced) @ footprints.T
    factor = jnp.linalg.cholesky(gram + 1e-6 * jax.lax.stop_gradient(jnp.diag(gram).mean()) * jnp.eye(len(gram)))
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(gram)), lower=True)
    basis = (inverse @ footprints).astype(F32), (inverse @ gram @ inverse.T).astype(F32)
    return Folded([scaled.T, second[:, :-1].T, last[:, :-1].T], biases, *basis)


class Rollouts:
    """Rolls out antithetic pairs: the second half of the rollouts meets the opposite of the first half's noise."""

    def __init__(self, task: Arrays, settings: dict[str, Any]) -> None:
        self.task, self.backward, self.layout = task, settings["backward"], Layout(settings["rollouts last"])
        self.advance = make_step(task, self.layout, settings["solver"])
        self.scan = partial(jax.lax.scan, unroll=settings["unroll"])

    def gradient(self, design: Folded, starts: Any, noise: Any, shares: Any) -> tuple[Folded, Any]:
        """Return the gradient of  Σ shares * objectives,  and the objectives."""
        if self.backward.startswith("by hand"):
            return self._by_hand(design, starts, noise, shares)

        def loss(design: Folded) -> Any:
            objectives, _ = self._forward(design, starts, noise)
            return shares @ objectives, objectives

        return jax.grad(loss, has_aux=True)(design)

    def _forcing(self, design: Folded, drives: Any, noise: Any) -> Any:
        return jnp.concatenate([noise, -noise], self.layout.rollouts) + self.layout.times(drives, design.fields)

    def _forward(self, design: Folded, starts: Any, noise: Any) -> tuple[Any, Any]:
        task, layout = self.task, self.layout
        (w1, w2, w3), (b1, b2, b3) = design.weights, design.biases

        def step(carried: Any, given: Any) -> Any:
            (state, cost), (noise, bias, gains, shift) = carried, given
            seen = layout.along_axes(state, task["pools"])
            h1 = jax.nn.relu(layout.times(seen, w1) + layout.for_all(bias))
            h2 = jax.nn.relu(layout.times(h1, w2) + layout.for_all(b2))
            drives = layout.times(h2, w3) + layout.times(state, gains) + layout.for_all(b3 + shift)
            following = jnp.clip(
                self.advance(state, self._forcing(design, drives, noise)), -task["bound"], task["bound"]
            )
            cost += (layout.for_all(task["cost_weight"]) * self._errors(following) ** 2).sum(layout.numbers)
            return (following, cost), (state, seen if task["pools"] else None, h1, h2, drives)

        body = jax.checkpoint(step, prevent_cse=False) if self.backward == "recomputed" else step
        first = starts, jnp.zeros(starts.shape[layout.rollouts], F32)
        (last, cost), kept = self.scan(body, first, (noise, b1, task["gains"], task["shifts"]))
        effort = (layout.times(kept[-1], design.gram) * kept[-1]).sum((0, layout.numbers))
        return cost + task["dt"] / 2 * effort, (last, kept)

    def _errors(self, states: Any) -> Any:
        return states - self.layout.for_all(self.task["target"]) if self.task["target"].any() else states

    def _by_hand(self, design: Folded, starts: Any, noise: Any, shares: Any) -> tuple[Folded, Any]:
        """Run the adjoint over the kept activations, and sum the weights' gradients in the loop or after it."""
        task, layout, (w1, w2, w3) = self.task, self.layout, design.weights
        objectives, (last, kept) = self._forward(design, starts, noise)
        shares, sums_in_loop = jnp.expand_dims(shares, layout.numbers), self.backward == "by hand, summed in the loop"

        def of_weights(kept: Any, of_layers: Any) -> list[Any]:
            state, seen, h1, h2, _ = kept
            return list(map(layout.outer, (state if seen is None else seen, h1, h2), of_layers))

        def step(carried: Any, given: Any) -> Any:
            (following, adjoint, of_fields, sums), (kept, noise, gains) = carried, given
            state, _, h1, h2, drives = kept
            adjoint += 2 * shares * layout.for_all(task["cost_weight"]) * self._errors(following)
            _, pull_back = jax.vjp(self.advance, state, self._forcing(design, drives, noise))
            adjoint, of_forcing = pull_back(jnp.where(abs(following) < task["bound"], adjoint, 0))
            g3 = layout.times(of_forcing, design.fields.T) + task["dt"] * shares * layout.times(drives, design.gram)
            g2 = jnp.where(h2 > 0, layout.times(g3, w3.T), 0)
            g1 = jnp.where(h1 > 0, layout.times(g2, w2.T), 0)
            adjoint += layout.along_axes(layout.times(g1, w1.T), [pool.T for pool in task["pools"]])
            adjoint += layout.times(g3, gains.T)
            of_fields += layout.outer(drives, of_forcing)
            if not sums_in_loop:
                return (state, adjoint, of_fields, sums), (g1, g2, g3)
            sums = jax.tree.map(jnp.add, sums, of_weights(kept, (g1, g2, g3)))
            return (state, adjoint, of_fields, sums), [g.sum(layout.rollouts, keepdims=True) for g in (g1, g2, g3)]

        zeros = jax.tree.map(jnp.zeros_like, (last, design.fields, design.weights))
        (_, _, of_fields, sums), of_layers = self.scan(step, (last, *zeros), (kept, noise, task["gains"]), reverse=True)
        by_step = [g.sum(layout.rollouts) for g in of_layers]
        of_biases = [by_step[0], by_step[1].sum(0), by_step[2].sum(0)]
        of_gram = task["dt"] / 2 * layout.outer(shares * kept[-1], kept[-1])
        return Folded(sums if sums_in_loop else of_weights(kept, of_layers), of_biases, of_fields, of_gram), objectives
