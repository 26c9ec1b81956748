"""One-sided Shampoo and Adam in JAX. Each returns a direction and its next state."""

from typing import Any

import jax
import jax.numpy as jnp

F32 = jnp.float32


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


def adam(gradient: Any, state: Any, step: Any) -> Any:
    mean, square, unused = state
    mean += (gradient - mean) * (0.1 / (1 - 0.9**step)).astype(mean.dtype)
    square += (gradient**2 - square) * (0.05 / (1 - 0.95**step)).astype(mean.dtype)
    return mean / (jnp.sqrt(square) + 1e-12), (mean, square, unused)
