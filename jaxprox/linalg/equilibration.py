"""Equilibration: rescaling the variables of a matrix, pass by pass, until its rows or columns are alike."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import largest_size, sums

# A pass of Ruiz's iteration halves the logarithm of the imbalance, so these cover the range of float32.
# Sinkhorn's needs two for a dense matrix, and a few more for a sparse one.
MOST_PASSES = 8


def equilibrate(
    rebalance: Callable[[PyTree, Array], tuple[PyTree, Array | int]], start: PyTree, wanted: Array | bool
) -> PyTree:
    """The scales after up to `MOST_PASSES` passes, or `start` unless they are `wanted`.

    `rebalance(scales, is_first_pass)` returns better scales, and a limit on the passes that follow.
    """

    def one_pass(carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        scales, limit = rebalance(carry[0], carry[1] == MOST_PASSES)
        return scales, jnp.minimum(carry[1] - 1, limit)

    passes = jnp.where(wanted, MOST_PASSES, 0).astype(jnp.int32)
    return lax.while_loop(lambda carry: carry[1] > 0, one_pass, (start, passes))[0]


def column_scales(matrix: Array, start: Array) -> Array:
    """Scales for the columns of a dense matrix, by the iteration of Ruiz (2001) from those in `start`.

    With them and some scales for the rows, the largest entry of each row and column is about 1. A row with
    one entry compares no columns, and is left out. A column that is in no other row keeps its scale.
    """
    shared = jnp.sign(jnp.abs(matrix)) @ jnp.ones_like(start) > 1
    sizes = jnp.abs(matrix) * shared[:, None].astype(matrix.dtype)

    def inverse_largest(scaled: Array, axis: int) -> Array:
        largest = jnp.max(scaled, axis, initial=0)
        return 1 / jnp.where(largest > 0, largest, 1)

    def rebalance(scales: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        rows, columns = scales
        scaled = rows[:, None] * sizes * columns[None]
        by_rows, by_columns = inverse_largest(scaled, 1), inverse_largest(scaled, 0)
        further = jnp.where(largest_size(jnp.log2(by_columns)) > 1, MOST_PASSES, 0)  # within a factor 2
        return (rows * jnp.sqrt(by_rows), columns * jnp.sqrt(by_columns)), further

    return equilibrate(rebalance, (inverse_largest(sizes * start[None], 1), start), matrix.size > 0)[1]


def logarithms(values: PyTree, known: PyTree) -> tuple[PyTree, Array, Array]:
    """The logarithms of the `known` values (0 for the others), their mean, and their number."""
    logs = jax.tree.map(lambda value, own: jnp.log(jnp.where(own, value, 1)), values, known)
    count, total = sums(jax.tree.map(lambda own, log: own.astype(log.dtype), known, logs), logs)
    return logs, total / jnp.maximum(count, 1), count
