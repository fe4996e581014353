"""Control flow that suits one problem, and also the lanes of `Lanes.map` if `batched` is set.

`vmap` makes a branch into a selection, and runs a loop until its slowest lane has finished. These forms
leave the lanes no more idle work than that needs.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxprox.batching import blocks
from jaxprox.numerics import platform, trees

C = TypeVar("C")


def _over_lanes(reduce: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`reduce` of a scalar over the lanes of the nearest `vmap`. A named axis would fail in `shard_map`."""
    reduced = custom_vmap(lambda value: value)
    reduced.def_vmap(lambda count, mapped, values: (reduce(values), False))
    return reduced


_largest, _total = _over_lanes(jnp.max), _over_lanes(jnp.sum)


def largest(value: Array, batched: bool) -> Array:
    """The largest value of all lanes. They share it, so a `lax.switch` on it runs only one branch."""
    return _largest(value) if batched else value


def when(needed: Array, change: Callable[[C], C], carry: C, batched: bool = False) -> C:
    """`change(carry)` if it is `needed`, and otherwise `carry`.

    This is a loop of at most one turn, which unlike `lax.cond` costs nothing under `vmap` unless some lane
    needs it. Lanes that were chosen because they need it are `batched`, and just select their result.
    """
    if batched:
        return trees.where(needed, change(carry), carry)
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.asarray(False), change(c[1])), (needed, carry))[1]


def repeat(
    going: Callable[[C], Array],
    step: Callable[[C], C],
    carry: C,
    batched: bool,
    stragglers: float = 0.0,
    block: int = platform.BLOCK,
) -> C:
    """`lax.while_loop`. A batch stops once only a share, the `stragglers`, of its lanes is still going.

    An accelerator takes a `block` of steps at a time.
    """
    if not batched:
        return blocks.while_loop(going, step, carry, block)

    def count(carry: C) -> Array:
        return _total(going(carry).astype(jnp.float32))

    def masked(carry: C) -> C:
        return trees.where(lax.optimization_barrier(going(carry)), step(carry), carry)

    left = jnp.floor(stragglers * count(carry))
    return blocks.while_loop(lambda carry: count(carry) > left, masked, carry, block)
