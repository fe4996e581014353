"""Linear-time passes along a vector, which find the runs of equal entries in a solution on a CPU.

The loops touch scalars and single entries only, so XLA compiles each to one kernel that updates its arrays
in place. In a turn, each read or write of an array needs the one before. If two were independent, JAX 0.12.2
would run them as separate kernels on a long vector, which is 50 times slower. Under `vmap` the loops run one
lane after another: a batched loop would copy its arrays at every turn.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

_Line = tuple[Array, Array, Array]  # the next knot's row, and the slope and the offset before that knot


def _get(array: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Any, item: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, item, index, 0, allow_negative_indices=False)


@jax.jit
@sequential_vmap
def pool_violators(v: Array) -> Array:
    """The first index of each entry's block in the nondecreasing fit to `v`. Equal neighbours stay apart."""
    one = jnp.ones((), v.dtype)

    # Row i holds the sum and the length of the block that ended at i when i was read.
    def read(index: Array, blocks: Array) -> Array:
        def before(length: Array) -> Array:
            return index - length.astype(jnp.result_type(index))

        def violated(block: Array) -> Array:
            previous = _get(blocks, before(block[1]))
            return (before(block[1]) >= 0) & (previous[0] / previous[1] > block[0] / block[1])

        def merge(block: Array) -> Array:
            return block + _get(blocks, before(block[1]))

        return _put(blocks, index, lax.while_loop(violated, merge, jnp.stack([_get(v, index), one])))

    blocks = lax.fori_loop(0, v.size, read, jnp.ones((v.size, 2), v.dtype))

    def spread(start: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        index, length = item
        start = jnp.where(index < start, index + 1 - length, start)
        return start, start

    index, lengths = jnp.arange(v.size, dtype=jnp.int32), blocks[:, 1].astype(jnp.int32)
    return lax.scan(spread, jnp.int32(v.size), (index, lengths), reverse=True)[1]


@jax.jit
@sequential_vmap
def fuse(v: Array, weight: Array) -> Array:
    """The total-variation prox of `v`, in which fused neighbours are exactly equal.

    This is N. A. Johnson's dynamic programme. The least cost of the first k entries, as a function of the
    last of them, has an increasing piecewise linear derivative. Entry k equals entry k + 1, clipped to the
    points where that derivative crosses ∓weight. Searches 2k and 2k + 1 find these limits, from opposite ends
    of a queue of knots. Each search adds one knot and drops those it passes, so the time is linear.
    """
    n, one = v.size, jnp.ones((), v.dtype)
    final = 2 * n - 2

    # A knot is a row (position, rise in slope, rise in offset). The search starts at the `near` end.
    def search(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        knots, near, far, limits = state
        upper = jnp.int32(number & 1)
        direction = 1 - 2 * upper
        sign = direction.astype(v.dtype)
        target = jnp.where(number == final, 0, -sign * weight)

        def passed(line: _Line) -> Array:
            row, slope, offset = line
            excess = slope * _get(knots, row)[0] + (offset - target)
            return (direction * (far - row) >= upper) & (sign * excess < 0)

        def drop(line: _Line) -> _Line:
            row, slope, offset = line
            knot = _get(knots, row)
            return row + direction, slope + sign * knot[1], offset + sign * knot[2]

        offset = jnp.where(number > 1, -sign * weight, 0) - _get(v, number >> 1)
        row, slope, offset = lax.while_loop(passed, drop, (near, one, offset))
        end, offset = row - direction, offset - target
        knots = _put(knots, end, jnp.stack([-offset / slope, sign * slope, sign * offset]))
        return knots, far, end, _put(limits, number, _get(knots, end)[0])

    knots, limits = jnp.zeros((2 * n + 1, 3), v.dtype), jnp.zeros(final + 1, v.dtype)
    limits = lax.fori_loop(0, final + 1, search, (knots, jnp.int32(n + 1), jnp.int32(n), limits))[3]

    def back(following: Array, pair: Array) -> tuple[Array, Array]:
        x = jnp.clip(following, pair[0], pair[1])
        return x, x

    return jnp.append(lax.scan(back, limits[-1], limits[:-1].reshape(-1, 2), reverse=True)[1], limits[-1])
