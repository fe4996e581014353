"""What the methods that step from between x and a vertex v share. They keep s = 1/A, as A would overflow."""

import jax.numpy as jnp
from jax import Array


def vertex_weight(room: Array, s: Array, modulus: Array) -> tuple[Array, Array]:
    """The root θ in (0, 1] of room·θ² = 2(s + modulus)(1 − θ), and the next s. s = ∞ starts a cycle."""
    theta = 2 / (1 + jnp.sqrt(1 + 2 * room / (s + modulus)))
    theta = jnp.where(theta > 0, theta, 1)
    return theta, jnp.where(jnp.isinf(s), room / 2, s * (1 - theta))
