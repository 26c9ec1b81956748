"""The training iteration of the paper's four tasks in JAX, as one jitted function.

It does what `fit` does: antithetic noise, the rollout, tempered cost-to-go weights, gradients for the
policy and the positions, and the Shampoo step. It leaves out logging, validation and checkpoints.
Rollouts are sharded over JAX_SHARDS devices; the benchmark tries several settings and reports the fastest.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={os.environ.get('JAX_SHARDS', 1)}"

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

jax.config.update("jax_enable_x64", True)
F32 = jnp.float32
Arrays = dict[str, Any]


def reaction(name: str, z: Any, dx: float) -> Any:
    if name == "burgers":
        flux = z * z
        return jnp.pad((flux[:, :-2] - flux[:, 2:]) / (4 * dx), ((0, 0), (1, 1)))
    return z * (1 - z) * (z + 0.5) if name == "nagumo" else 0.0


def basis(task: Arrays, fractions: Any) -> tuple[Any, Any]:
    footprints = jnp.exp(-0.5 * ((task["nodes"] - fractions * task["length"]) / task["width"]) ** 2)
    footprints = jnp.where((footprints > 1e-20) & (task["weights"] > 0), footprints, 0)
    gram = footprints * task["weights"] @ footprints.T
    factor = jnp.linalg.cholesky(gram + 1e-6 * jnp.diag(gram).mean() * jnp.eye(len(gram)))
    fields = jax.scipy.linalg.solve_triangular(factor, footprints, lower=True)
    return fields.astype(F32), (fields * task["weights"]).astype(F32)


def folded(task: Arrays, matrices: list[Any]) -> list[tuple[Any, Any]]:
    first, second, last = matrices[0], matrices[1], matrices[2] * task["output_scale"]
    scaled = first[:, :-1] / task["input_scale"]
    return [(scaled.T, first[:, -1] - scaled @ task["input_shift"]), *((m[:, :-1].T, m[:, -1]) for m in (second, last))]


def tempering(exponents: Any, sample_size: float) -> Any:
    exponents = exponents - exponents.max()
    low, high = jnp.minimum(jnp.log(-1e-3 / exponents.min()), -1.0), jnp.zeros(())
    for _ in range(2):
        logs = jnp.linspace(low, high, 32)
        sizes = 1 / (jax.nn.softmax(jnp.exp(logs)[:, None] * exponents) ** 2).sum(1)
        short = jnp.clip((sizes >= sample_size).sum(), 1, 31)
        low, high = logs[short - 1], logs[short]
    return jnp.exp(jnp.where(sizes[-1] >= sample_size, high, low))


def shard_gradients(task: Arrays, layers: Any, fields: Any, duals: Any, key: Any) -> Any:
    """One shard's rollouts and its share of the gradient, by hand from the kept activations."""
    steps, dt, rho, total = task["steps"], task["dt"], task["rho"], task["rollouts"]
    count, shard = total // jax.device_count(), jax.lax.axis_index("shard")
    half = jax.random.normal(jax.random.fold_in(key, shard), (steps, (count + 1) // 2, fields.shape[1]), F32)
    half = half * task["noise_scale"]
    (w1, b1), (w2, b2), (w3, b3) = layers

    def step(z: Any, noise: Any) -> Any:
        h1 = jax.nn.relu(z @ w1 + b1)
        h2 = jax.nn.relu(h1 @ w2 + b2)
        drive = h2 @ w3 + b3
        forcing = jnp.concatenate([noise, -noise])[:count] + drive @ fields
        if task["name"] == "beam":
            new = z @ task["from_state"] + forcing @ task["from_drift"]
        else:
            new = (z + dt * (forcing + reaction(task["name"], z, task["dx"]))) @ task["from_state"] + task["offset"]
        return new, (z, h1, h2, drive, (task["cost_weight"] * (new - task["target"]) ** 2).sum(1))

    start = jnp.broadcast_to(task["initial"], (count, len(task["initial"])))
    _, (states, h1, h2, drives, state_cost) = jax.lax.scan(step, start, half)
    projected = half @ duals.T
    projected = jnp.concatenate([projected, -projected], axis=1)[:, :count]
    cost = state_cost + dt * (drives * (projected + drives @ (duals @ fields.T) / 2)).sum(-1)
    both = jnp.stack([cost, cost - dt * (drives * projected).sum(-1)])
    everyone = jax.lax.all_gather(both, "shard", axis=2, tiled=True)
    exponents = -rho * jax.lax.cumsum(everyone[0].astype(jnp.float64), reverse=True)
    weights = jax.nn.softmax(tempering(exponents[0], task["min_ess"] * total) * exponents) - 1 / total
    factor = -rho * dt * jax.lax.dynamic_slice_in_dim(weights, shard * count, count, 1).astype(F32)[..., None]

    def rows(values: Any) -> Any:
        return values.reshape(-1, values.shape[-1])

    pulls = jnp.pad(factor * drives, ((0, 0), (0, count % 2), (0, 0)))
    of_duals = rows(pulls[:, : half.shape[1]] - pulls[:, half.shape[1] :]).T @ rows(half)

    def back(sums: Any, block: Any) -> Any:
        g3, z, a1, a2 = map(rows, block)
        g2 = jnp.where(a2 > 0, g3 @ w3.T, 0)
        g1 = jnp.where(a1 > 0, g2 @ w2.T, 0)
        shares = [(a.T @ g, g.sum(0)) for a, g in ((z, g1), (a1, g2), (a2, g3))]
        return jax.tree.map(jnp.add, sums, shares), None

    together = task["block"]  # steps per block of the backward pass
    blocks = [a.reshape(-1, together, *a.shape[1:]) for a in (factor * projected, states, h1, h2)]
    of_layers, _ = jax.lax.scan(back, jax.tree.map(jnp.zeros_like, layers), blocks)
    return jax.lax.psum((of_layers, of_duals), "shard"), everyone[1].sum(0).mean()


def shampoo(gradient: Any, state: Any, step: Any) -> Any:
    mean, square, root = state
    mean += (gradient - mean) * F32(0.1 / (1 - 0.9**step))
    square += (gradient.T @ gradient / len(gradient) - square) * F32(0.05 / (1 - 0.95**step))

    def refreshed() -> Any:
        values, vectors = jnp.linalg.eigh(square.astype(jnp.float64))
        roots = jnp.sqrt(jnp.maximum(values, 0))
        return (vectors / (roots + 1e-2 * roots[-1] + 1e-12) @ vectors.T).astype(F32)

    root = jax.lax.cond((step <= 10) | (step % 5 == 0), refreshed, lambda: root)
    direction = mean @ root
    return direction / jnp.maximum(jnp.sqrt((direction**2).mean()), 1), (mean, square, root)


def make_iteration(task: Arrays) -> Callable[[], float]:
    """A function that runs one update and returns its mean objective."""
    everywhere = PartitionSpec()
    mesh = Mesh(np.array(jax.devices()), ("shard",))
    gradients = jax.shard_map(
        partial(shard_gradients, task), mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )

    @partial(jax.jit, donate_argnums=0)
    def update(state: Any) -> Any:
        step, matrices, moments, wished, mean, square = state
        step += 1
        cells = len(task["nodes"]) - 1
        layers, through_folding = jax.vjp(partial(folded, task), matrices)
        (fields, duals), through_basis = jax.vjp(partial(basis, task), jnp.round(wished * cells) / cells)
        (of_layers, of_duals), objective = gradients(layers, fields, duals, jax.random.fold_in(jax.random.key(0), step))
        rate = jnp.minimum(step / 20, 1)
        steps = [shampoo(g, m, step) for g, m in zip(through_folding(of_layers)[0], moments, strict=True)]
        matrices = [matrix - F32(1e-2 * rate) * s[0] for matrix, s in zip(matrices, steps, strict=True)]
        (of_positions,) = through_basis((jnp.zeros_like(fields), of_duals))
        mean += (of_positions - mean) * 0.1 / (1 - 0.9**step)
        square += (of_positions**2 - square) * 0.05 / (1 - 0.95**step)
        wished -= task["position_lr"] * (step > 30) * mean / (jnp.sqrt(square) + 1e-12)
        room = task["spacing"] * jnp.arange(len(wished))[:, None]
        wished = jnp.clip(jax.lax.cummax(wished - room), 0, 1 - room[-1]) + room
        return (step, matrices, [s[1] for s in steps], wished, mean, square), objective

    matrices = [jnp.asarray(matrix) for matrix in task["matrices"]]
    moments = [(0 * m, 0 * m.T @ m, 0 * m.T @ m) for m in matrices]
    fractions = jnp.asarray(task["fractions"])
    state = jax.device_put(
        (jnp.zeros((), jnp.int64), matrices, moments, fractions, 0 * fractions, 0 * fractions),
        jax.sharding.NamedSharding(mesh, everywhere),
    )

    def iterate() -> float:
        nonlocal state
        state, objective = update(state)
        return float(objective)

    return iterate
