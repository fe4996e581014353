"""The Cholesky factorisation A = LLᵀ of a dense matrix, and solves with it. They have no derivative."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.tracing.devices import without_deadlock

# Up to this order, elimination in plain JAX is quicker on a CPU than LAPACK, which is called for one matrix
# of a batch at a time: 10 times at the order 4, twice at 50, and equally quick at 100.
_SMALL = 80


def _inverse_factor(matrix: Array) -> Array:
    """L⁻¹, by Gaussian elimination in place.

    After step k, the first k columns hold the operations that were applied to the rows, and the others hold
    the Schur complement.
    """
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, pivots = carry
        row, here = lax.dynamic_index_in_dim(work, k, keepdims=False), places == k
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        # The barrier makes these three vectors, so that the update is a plain loop that works in place.
        multiples, row, kept = lax.optimization_barrier(
            (jnp.where(places > k, row / pivot, 0), jnp.where(here, 1, row), (~here).astype(row.dtype))
        )
        return work * kept[None] - multiples[:, None] * row[None], jnp.where(here, pivot, pivots)

    ends = jnp.int32(0), jnp.int32(len(matrix))
    work, pivots = lax.fori_loop(*ends, eliminate, (matrix, jnp.zeros_like(matrix[0])))
    return jnp.where(places[:, None] == places[None], 1, work) * lax.rsqrt(pivots)[:, None]


def factorise(matrix: Array, shift: Array) -> Array:
    """A factor of the symmetric matrix + diag(shift). It is not finite unless that is positive definite."""
    # A few roundings more on the diagonal outweigh the errors of the elimination.
    matrix += jnp.diag(shift + ROUNDINGS * float(jnp.finfo(matrix.dtype).eps) * jnp.diag(matrix))
    return _inverse_factor(matrix) if len(matrix) <= _SMALL else without_deadlock(jnp.linalg.cholesky)(matrix)


def is_factor(factor: Array) -> Array:
    """Whether `factorise` has succeeded. A pivot that is not positive spoils a whole row."""
    return jnp.isfinite(jnp.sum(factor[:, 0]))


def solve(factor: Array, right: Array) -> Array:
    """The product of the inverse of the factorised matrix with a vector."""
    return (factor @ right) @ factor if len(factor) <= _SMALL else cho_solve((factor, True), right)
