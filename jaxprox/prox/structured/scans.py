"""Linear-time passes along a vector, which find the runs of equal entries in a solution on a CPU.

The loops touch scalars and single entries only, so XLA compiles each to one kernel that updates its arrays
in place. Under `vmap` they run one lane after another: a batched loop would copy its arrays at every turn.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap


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


class _Search(NamedTuple):
    """The state of `fuse`. Search 2k finds the lower limit of entry k, and search 2k + 1 its upper limit."""

    knots: Array  # a double-ended queue of rows (position, rise in slope, rise in offset)
    limits: Array
    number: Array
    near: Array  # the end of the queue that this search works from
    far: Array
    knot: Array  # knots[near], read after the last write so that no copy of the queue has to be kept
    slope: Array
    offset: Array


@jax.jit
@sequential_vmap
def fuse(v: Array, weight: Array) -> Array:
    """The total-variation prox of `v`, in which fused neighbours are exactly equal.

    This is N. A. Johnson's dynamic programme. The least cost of the first k entries, as a function of the
    last of them, has an increasing piecewise linear derivative. Entry k equals entry k + 1, clipped to the
    points where that derivative crosses ∓weight. Each search for a crossing adds one knot and drops those
    it passes, so there are at most 4n turns.
    """
    n, one = v.size, jnp.ones((), v.dtype)
    final = 2 * n - 2

    def turn(state: _Search) -> _Search:
        upper = state.number & 1
        direction = 1 - 2 * upper
        sign = direction.astype(v.dtype)
        offset = state.offset + jnp.where(state.number == final, 0, sign * weight)
        remaining = direction * (state.far - state.near) >= upper
        drop = remaining & (sign * (state.slope * state.knot[0] + offset) < 0)
        crossing = -offset / state.slope
        # The slot beyond the end is free, so the new knot is written whether or not it is final.
        slot = state.near - direction
        knots = _put(state.knots, slot, jnp.stack([crossing, sign * state.slope, sign * offset]))
        number = jnp.where(drop, state.number, state.number + 1)
        near = jnp.where(drop, state.near + direction, state.far)
        fresh = jnp.where(number > 1, sign * weight, 0) - _get(v, number >> 1)
        return _Search(
            knots=knots,
            limits=_put(state.limits, state.number, crossing),
            number=number,
            near=near,
            far=jnp.where(drop, state.far, slot),
            knot=_get(knots, near),
            slope=jnp.where(drop, state.slope + sign * state.knot[1], one),
            offset=jnp.where(drop, state.offset + sign * state.knot[2], fresh),
        )

    knots, limits = jnp.zeros((2 * n + 1, 3), v.dtype), jnp.zeros(final + 1, v.dtype)
    start = _Search(knots, limits, jnp.int32(0), jnp.int32(n + 1), jnp.int32(n), knots[0], one, -v[0])
    limits = lax.while_loop(lambda state: state.number <= final, turn, start).limits

    def back(following: Array, pair: Array) -> tuple[Array, Array]:
        x = jnp.clip(following, pair[0], pair[1])
        return x, x

    return jnp.append(lax.scan(back, limits[-1], limits[:-1].reshape(-1, 2), reverse=True)[1], limits[-1])
