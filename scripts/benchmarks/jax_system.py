"""The benchmarks' systems, noise and hardware in JAX.

A mesh's footprints leave out the blur and the distances around holes, and its sensors are narrow Gaussians.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

F32 = jnp.float32
Arrays = dict[str, Any]


def step(task: Arrays, z: Any, forcing: Any) -> Any:
    if task.get("diagonals") and task["by_diagonals"]:
        rate = sum(jnp.roll(z, shift, axis=1) * factors for shift, factors in task["diagonals"])
        return z + (rate + forcing) @ task["from_drift"]
    if task.get("from_drift") is not None:
        return z @ task["from_state"] + forcing @ task["from_drift"]
    right = z + task["dt"] * (forcing + reaction(task, z))
    if "from_state" in task:
        return right @ task["from_state"] + task["offset"]
    if modes := task["modes"]:
        return along_axes(along_axes(right, modes["into"]) * modes["factors"].ravel(), modes["back"])
    return solve(task, task["solver"], right) + task["offset"]


def reaction(task: Arrays, z: Any) -> Any:
    if task["name"] == "burgers":
        flux = z * z
        return jnp.pad((flux[:, :-2] - flux[:, 2:]) / F32(4 * task["cell"][0]), ((0, 0), (1, 1)))
    if task["name"] == "nagumo":
        return z * (1 - z) * (z + 0.5)
    return task["source"] + task["decay"] * z if "source" in task else 0.0


def solve(task: Arrays, solver: Arrays, right: Any) -> Any:
    """By the dense inverse, or by block-tridiagonal elimination."""
    if task["solve_by"] == "inverse":
        return right @ solver["inverse"]
    given = jnp.split(right.T[solver["unknowns"]], np.cumsum(solver["sizes"])[:-1])
    blocks = [inverse @ block for inverse, block in zip(solver["inverses"], given, strict=True)]
    for target, source, matrix in solver["couplings"]:
        blocks[target] += matrix @ blocks[source]
    return jnp.concatenate([*blocks, jnp.zeros((1, len(right)), F32)])[solver["places"]].T


def along_axes(flat: Any, matrices: list[Any]) -> Any:
    """A plate's (rows, nodes) values times one matrix per axis. Each product is one large one."""
    values = flat
    for matrix in reversed(matrices):
        values = (values.reshape(-1, len(matrix)) @ matrix).reshape(len(flat), -1, matrix.shape[1]).swapaxes(1, 2)
    return values.reshape(len(flat), -1)


def noise(task: Arrays, key: Any, paths: int) -> Any:
    """(steps, paths, channels * nodes) forcing."""
    nodes = len(task["points"])
    rows = jax.random.normal(key, (task["steps"] * paths * task["channels"], nodes), F32) * task["noise_scale"]
    if "roots" in task:
        rows = along_axes(rows, task["roots"])
    if "smoother" in task:
        rows = solve(task, task["smoother"], rows)
    return rows.reshape(task["steps"], paths, -1)


def hardware(task: Arrays, fractions: Any) -> tuple[Any, Any, Any]:
    """The orthonormal fields, their duals, and the sensors' (unknowns, readings) weights."""
    squares = ((task["points"] - (task["origins"] + fractions * task["lengths"])[:, None]) ** 2).sum(-1)
    count, weights, each_part = task["actuators"], task["weights"].ravel(), np.eye(task["channels"])
    footprints = jnp.exp(-0.5 * squares[:count] / task["width"] ** 2)
    footprints = jnp.where((footprints > 1e-20) & (weights > 0), footprints, 0)
    footprints, duals = (jnp.kron(each_part, own) for own in (footprints, _dual(task, footprints)))
    gram = duals @ footprints.T
    factor = jnp.linalg.cholesky(gram + 1e-6 * jnp.diag(gram).mean() * jnp.eye(len(gram)))
    fields, duals = (jax.scipy.linalg.solve_triangular(factor, own, lower=True) for own in (footprints, duals))
    probes = jax.nn.softmax(-0.5 * squares[count:] / task["sensor_width"] ** 2)
    probes = jnp.kron(each_part, jnp.where(probes > 1e-20, probes, 0)).T
    return fields.astype(F32), duals.astype(F32), probes.astype(F32)


def _dual(task: Arrays, fields: Any) -> Any:
    if "precisions" in task:
        return along_axes(fields, task["precisions"])
    if "precision" in task:
        rows, columns, values = task["precision"]
        return jax.ops.segment_sum(fields.T[columns] * values[:, None], rows, fields.shape[1], True).T
    return fields * task["weights"].ravel()
