"""The pathwise update in JAX, as one jitted function, and the search for its fastest settings.

It draws antithetic and stressed noise, rolls out the network beside the linear feedback, differentiates through the
solver in the weights and the positions, and takes a Shampoo step. It leaves out logging, validation, checkpoints, the
clipping of gradients and the spacing of actuators.
"""

import os
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.jax_optimizers import adam, shampoo
from benchmarks.jax_system import F32, Arrays
from benchmarks.pathwise.jax_equations import Layout, first_states
from benchmarks.pathwise.jax_rollouts import Folded, Rollouts, folded

jax.config.update("jax_enable_x64", True)

Settings = dict[str, Any]
COMPILER_OPTIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "wide vectors": {"xla_cpu_prefer_vector_width": 512},
    "wide vectors, no thread pool": {"xla_cpu_prefer_vector_width": 512, "xla_cpu_multi_thread_eigen": False},
}
CHOICES: dict[str, tuple[Any, ...]] = {
    "shards": (2, 1),
    "compiler": tuple(COMPILER_OPTIONS),
    "backward": ("by hand", "by hand, summed in the loop", "kept", "recomputed"),
    "rollouts last": (False, True),
    "solver": ("matrices", "structure"),
    "generator": ("threefry2x32", "rbg"),
    "unroll": (1, 2),
}
"""The search starts from the first value of each."""
TRIALS = 7


class Update:
    """Makes one update at each call, and returns the mean objective of its ordinary rollouts."""

    def __init__(self, task: Arrays, settings: Settings) -> None:
        self.task, self.settings, self.rollouts = task, settings, Rollouts(task, settings)
        self.mesh = Mesh(np.array(jax.devices()[: settings["shards"]]), ("shard",))
        self.jit = partial(jax.jit, compiler_options=COMPILER_OPTIONS[settings["compiler"]])
        self.step = self.jit(self._step, donate_argnums=0)
        self.key = jax.random.key(0, impl=settings["generator"])
        matrices, fractions = task["matrices"], task["fractions"]
        moments = [(0 * matrix, *[0 * (matrix.T @ matrix)] * 2) for matrix in matrices]
        start = jax.tree.map(np.array, (0, matrices, moments, fractions, (0 * fractions,) * 3))
        self.state = jax.device_put(start, NamedSharding(self.mesh, PartitionSpec()))

    def __call__(self) -> float:
        self.state, objective = self.step(self.state)
        return float(objective)

    def disagreement(self) -> dict[str, float]:
        """Return the relative differences from our loss and gradients, on our noise."""
        task, sample = self.task, self.task["sample"]

        def given(key: None, pairs: Any) -> tuple[Any, Any]:
            return jnp.asarray(sample["starts"])[pairs], self.rollouts.layout.of(jnp.asarray(sample["noise"])[:, pairs])

        differentiate = jax.jit(partial(self._differentiate, draw=given, key=None))
        loss, _, (of_matrices, of_fractions) = differentiate(task["matrices"], task["fractions"])
        own = {"loss": loss, "weights": np.concatenate(list(map(np.ravel, of_matrices))), "positions": of_fractions}
        return {key: float(np.linalg.norm(own[key] - sample[key]) / np.linalg.norm(sample[key])) for key in own}

    def trial(self, design: Folded) -> Callable[[], float]:
        """Return a function that times the part of an update which the settings change. That compiles sooner."""
        gradient = self.jit(partial(self._over_shards, draw=self._drawn))
        design = jax.device_put(design, NamedSharding(self.mesh, PartitionSpec()))

        def seconds() -> float:
            start = time.perf_counter()
            jax.block_until_ready(gradient(design, self.key))
            return time.perf_counter() - start

        seconds()
        return seconds

    def _drawn(self, key: Any, pairs: Any) -> tuple[Any, Any]:
        """Draw the first states and the forcing of the numbered pairs. Stressed ones meet stronger noise."""
        task, layout, nodes = self.task, self.rollouts.layout, len(self.task["points"])
        for_starts, for_noise = jax.random.split(jax.random.fold_in(key, pairs[0]))
        strengths = jnp.where(2 * pairs < task["stressed"], F32(task["stress"]), 1)
        starts = first_states(task, for_starts, len(pairs))
        starts *= strengths[:, None] if np.ptp(task["sample"]["starts"], axis=0).any() else 1
        if "roots" in task:
            rows = jax.random.normal(for_noise, (task["steps"] * len(pairs), nodes), F32)
            noise = layout.of(Layout(False).along_axes(rows, task["roots"]).reshape(task["steps"], len(pairs), nodes))
        else:
            noise = jax.random.normal(for_noise, (task["steps"], *layout.of(starts).shape), F32)
        return starts, noise * layout.of(strengths[:, None] * task["noise_scale"])

    def _differentiate(self, matrices: Any, fractions: Any, draw: Callable[..., Any], key: Any) -> tuple[Any, Any, Any]:
        """Return the loss, the mean objective, and the loss's gradients in the matrices and the fractions."""
        design, through_folding = jax.vjp(partial(folded, self.task), matrices, fractions)
        loss, mean, gradient = self._over_shards(design, key, draw)
        return loss, mean, through_folding(gradient)

    def _over_shards(self, design: Folded, key: Any, draw: Callable[..., Any]) -> tuple[Any, Any, Folded]:
        task, count = self.task, len(self.task["shares"]) // 2 // self.settings["shards"]

        def of_shard(design: Folded, key: Any) -> Any:
            pairs = count * jax.lax.axis_index("shard") + jnp.arange(count)
            (starts, noise), both = draw(key, pairs), jnp.tile(2 * pairs, 2)
            shares, starts = jnp.asarray(task["shares"])[both], self.rollouts.layout.of(jnp.tile(starts, (2, 1)))
            gradient, objectives = self.rollouts.gradient(design, starts, noise, shares)
            mean = jnp.where(both >= task["stressed"], shares, 0) @ objectives
            return jax.lax.psum((shares @ objectives, mean, gradient), "shard")

        everywhere = PartitionSpec()
        sharded = jax.shard_map(of_shard, mesh=self.mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)
        return sharded(design, key)

    def _step(self, state: Any) -> Any:
        task, (step, matrices, moments, wished, position_moments) = self.task, state
        step, cells = step + 1, task["lengths"] / task["cell"]
        key = jax.random.fold_in(self.key, step)
        _, mean, (of_matrices, of_fractions) = self._differentiate(
            matrices, jnp.round(wished * cells) / cells, self._drawn, key
        )
        warmed = jnp.minimum(step / 20, 1)
        directions, moments = zip(
            *(shampoo(g / mean, own, step) for g, own in zip(of_matrices, moments, strict=True)), strict=True
        )
        matrices = [own - F32(warmed * task["policy_lr"]) * way for own, way in zip(matrices, directions, strict=True)]
        direction, position_moments = adam(of_fractions / mean, position_moments, step)
        wished -= warmed * task["position_lr"] * direction
        wished = jnp.where(task["periodic"], wished % 1, jnp.clip(wished, 0, 1))
        return (step, matrices, list(moments), wished, position_moments), mean


def fastest(task: Arrays) -> Update:
    """Try each other value of each setting in turn, and keep it if it is faster."""
    design = jax.jit(partial(folded, task))(task["matrices"], task["fractions"])
    settings = {key: values[0] for key, values in CHOICES.items()}
    best = Update(task, settings).trial(design)
    for key, (_, *others) in CHOICES.items():
        if key == "solver" and len(task["shape"]) > 1:  # a plate's dense inverse takes eight times its modes' work
            continue
        for value in others:
            rival = Update(task, settings | {key: value}).trial(design)
            if statistics.median(rival() / best() for _ in range(TRIALS)) < 1:
                best, settings[key] = rival, value
    return Update(task, settings)
