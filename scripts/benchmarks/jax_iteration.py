"""The score-function update of the benchmarks' tasks in JAX, as one jitted function.

It does what `fit` does: antithetic noise, the rollout, tempered cost-to-go weights, gradients for the
policy, its memory and the positions, and the Shampoo step. It leaves out logging, validation and checkpoints.
Rollouts are sharded over JAX_SHARDS devices; the benchmark tries several settings and reports the fastest.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={os.environ.get('JAX_SHARDS', 1)}"

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from benchmarks import jax_system as system
from benchmarks.jax_optimizers import adam, shampoo
from benchmarks.jax_system import F32, Arrays

jax.config.update("jax_enable_x64", True)


def folded(task: Arrays, parameters: Arrays) -> tuple[list[tuple[Any, Any]], Any]:
    """The layers with their scaling folded in; and the memory's map from [readings, memory], if there is one."""
    (first, second, last), shift = parameters["matrices"], task["input_shift"]
    scaled = first[:, :-1] / task["input_scale"]
    layers = [(scaled.T, first[:, -1] - scaled[:, : len(shift)] @ shift)]
    layers += [(matrix[:, :-1].T, matrix[:, -1]) for matrix in (second, last * task["output_scale"])]
    if not (filters := parameters["filters"]):
        return layers, None
    rates = jnp.exp(filters["log_rates"])
    kept, angles = jnp.exp(-rates), rates * filters["turns"]
    transition = jnp.kron(jnp.diag(kept * jnp.cos(angles)), jnp.eye(2, dtype=F32))
    transition += jnp.kron(jnp.diag(kept * jnp.sin(angles)), jnp.array([[0, 1], [-1, 0]], F32))
    intake = jnp.repeat(1 - kept, 2) * filters["mixing"].T / task["input_scale"][: len(shift), None]
    return layers, (jnp.concatenate([intake, transition]), -shift @ intake)


def tempering(exponents: Any, sample_size: float) -> Any:
    exponents = exponents - exponents.max()
    low, high = jnp.minimum(jnp.log(-1e-3 / exponents.min()), -1.0), jnp.zeros(())
    for _ in range(2):
        logs = jnp.linspace(low, high, 32)
        sizes = 1 / (jax.nn.softmax(jnp.exp(logs)[:, None] * exponents) ** 2).sum(1)
        short = jnp.clip((sizes >= sample_size).sum(), 1, 31)
        low, high = logs[short - 1], logs[short]
    return jnp.exp(jnp.where(sizes[-1] >= sample_size, high, low))


def shard_gradients(task: Arrays, layers: Any, remember: Any, fields: Any, duals: Any, probes: Any, key: Any) -> Any:
    """One shard's rollouts and its share of the gradient, by hand from the kept activations."""
    steps, dt, rho, total = task["steps"], task["dt"], task["rho"], task["rollouts"]
    count, shard = total // jax.device_count(), jax.lax.axis_index("shard")
    for_field, for_start, for_sensors = jax.random.split(jax.random.fold_in(key, shard), 3)
    half, sensed = system.noise(task, for_field, (count + 1) // 2), probes.shape[1]
    errors = task["errors"] * jax.random.normal(for_sensors, (steps, count, sensed), F32) if sensed else None
    (w1, b1), (w2, b2), (w3, b3) = layers
    targeted = np.flatnonzero(task["cost_weight"])
    counted = targeted if 4 * len(targeted) < len(task["target"]) and len(task["target"]) > 500 else slice(None)

    def step(carry: Any, noises: Any) -> Any:
        (z, memory), (noise, error) = carry, noises
        seen = system.along_axes(z, task["pools"]) if task["pools"] else z
        if sensed:
            seen = jnp.concatenate([z @ probes + error, memory], axis=1)
            memory = seen @ remember[0] + remember[1]
        h1 = jax.nn.relu(seen @ w1 + b1)
        h2 = jax.nn.relu(h1 @ w2 + b2)
        drive = h2 @ w3 + b3
        new = system.step(task, z, jnp.concatenate([noise, -noise])[:count] + drive @ fields)
        cost = (task["cost_weight"][counted] * (new[:, counted] - task["target"][counted]) ** 2).sum(1)
        return (new, memory), (z if sensed else None, seen, h1, h2, drive, cost)

    draws = jax.random.normal(for_start, (count, len(task["random_starts"])), F32)
    start = (
        task["initial"] + draws @ task["random_starts"],
        jnp.zeros((count, len(remember[1])), F32) if sensed else None,
    )
    _, (states, seen, h1, h2, drives, state_cost) = jax.lax.scan(step, start, (half, errors))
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
        return jax.tree.map(jnp.add, sums, shares), g1 @ w1.T if sensed else None

    together = math.gcd(task["block"], steps)  # steps per block of the backward pass
    blocks = [a.reshape(-1, together, *a.shape[1:]) for a in (factor * projected, seen, h1, h2)]
    of_layers, of_seen = jax.lax.scan(back, jax.tree.map(jnp.zeros_like, layers), blocks)
    of_remember, of_probes = None, jnp.zeros_like(probes)
    if sensed:

        def earlier(of_memory: Any, of_inputs: Any) -> Any:
            whole = of_inputs + of_memory @ remember[0].T
            return whole[:, sensed:], (of_memory, whole[:, :sensed])

        _, (of_updates, of_readings) = jax.lax.scan(earlier, start[1], of_seen.reshape(seen.shape), reverse=True)
        of_remember = rows(seen).T @ rows(of_updates), rows(of_updates).sum(0)
        of_probes = (rows(of_readings).T @ rows(states)).T
    return jax.lax.psum((of_layers, of_remember, of_duals, of_probes), "shard"), everyone[1].sum(0).mean()


def make_iteration(task: Arrays) -> Callable[[], float]:
    """A function that runs one update and returns its mean objective."""
    everywhere = PartitionSpec()
    mesh = Mesh(np.array(jax.devices()), ("shard",))
    gradients = jax.shard_map(
        partial(shard_gradients, task), mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )
    leaves, tree = jax.tree.flatten({key: task[key] for key in ("matrices", "filters")})
    cells, actuators = task["lengths"] / task["cell"], task["actuators"]

    @partial(jax.jit, donate_argnums=0)
    def update(state: Any) -> Any:
        step, leaves, moments, wished, position_moments = state
        step += 1
        policy, through_folding = jax.vjp(lambda leaves: folded(task, jax.tree.unflatten(tree, leaves)), leaves)
        hardware, through_hardware = jax.vjp(partial(system.hardware, task), jnp.round(wished * cells) / cells)
        key = jax.random.fold_in(jax.random.key(0, impl=task["generator"]), step)
        (of_layers, of_remember, of_duals, of_probes), objective = gradients(*policy, *hardware, key)
        (of_leaves,) = through_folding((of_layers, of_remember))
        steps = [(shampoo if g.ndim == 2 else adam)(g, m, step) for g, m in zip(of_leaves, moments, strict=True)]
        rate = F32(task["policy_lr"] * jnp.minimum(step / 20, 1))
        leaves = [leaf - rate * direction for leaf, (direction, _) in zip(leaves, steps, strict=True)]
        (of_positions,) = through_hardware((jnp.zeros_like(of_duals), of_duals, of_probes))
        direction, position_moments = adam(of_positions, position_moments, step)
        wished = jnp.clip(wished - task["position_lr"] * (step > 30) * direction, 0, 1)
        if len(cells) == 1:  # actuators keep their order and their spacing
            room = task["spacing"] / task["lengths"] * jnp.arange(actuators)[:, None]
            spaced = jnp.clip(jax.lax.cummax(wished[:actuators] - room), 0, 1 - room[-1]) + room
            wished = wished.at[:actuators].set(spaced)
        return (step, leaves, [s[1] for s in steps], wished, position_moments), objective

    moments = [(0 * m, *[0 * (m.T @ m if m.ndim == 2 else m)] * 2) for m in leaves]
    start = (0, leaves, moments, task["fractions"], (0 * task["fractions"],) * 3)
    state = jax.device_put(jax.tree.map(np.array, start), jax.sharding.NamedSharding(mesh, everywhere))

    def iterate() -> float:
        nonlocal state
        state, objective = update(state)
        return float(objective)

    return iterate
