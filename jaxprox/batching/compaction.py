"""A loop for many lanes, in rounds on some of those still running, so that finished lanes stop costing."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.lanes import Lanes
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree

SHARE = 1 / 8  # of the lanes in a round, by default
_LEAST_WIDTH = 8  # lanes in a round: fewer make inefficient products


def compacted_loop(
    lanes: Lanes,
    carry: PyTree,
    advance: Callable[[Lanes, PyTree], PyTree],
    work_done: Callable[[PyTree], Array],
    report: Callable[[PyTree], None] | None = None,
    share: float = SHARE,
    width: int | None = None,
) -> PyTree:
    """The carry of each lane once all have finished. Lanes that are split over devices stay where they are.

    Args:
        lanes: What does not change from round to round.
        carry: What does, with a leading axis of lanes.
        advance: A round for some lanes. It leaves a finished one as it is.
        work_done: A measure of each lane's work so far, which is infinite once it has finished.
        report: Called with the carry after each round.
        share: The share of all lanes that a round takes. A large one leaves many of them idle near the end.
        width: Their number, in place of a share.
    """
    devices = jax.device_count()
    groups = devices if lanes.count % devices == 0 else 1
    count = lanes.count // groups
    filling = platform.choices().capacity * lanes.count // max(trees.size(carry), 1)
    width = min(count, max(width or max(_LEAST_WIDTH, math.ceil(count * share)), filling))
    axes = (count,) if groups == 1 else (groups, count)
    own, carry = jax.tree.map(lambda a: a.reshape(*axes, *a.shape[1:]), (lanes.own, carry))

    def in_group(own: list[Array | None], carry: PyTree) -> PyTree:
        if width == count:
            return advance(lanes.replace(own=own), carry)
        # Lanes that lag go first, so that the slow ones do not end up alone.
        chosen = lax.top_k(-work_done(carry).astype(jnp.float32), width)[1]
        own, part = jax.tree.map(lambda leaf: leaf[chosen], (own, carry))
        moved = advance(lanes.replace(own=own), part)

        def stored(whole: Array, old: Array, new: Array) -> Array:
            return whole if new is old else whole.at[chosen].set(new, unique_indices=True)

        return jax.tree.map(stored, carry, part, moved)

    def one_round(carry: PyTree) -> PyTree:
        carry = in_group(own, carry) if groups == 1 else jax.vmap(in_group)(own, carry)
        if report is not None:
            report(carry)
        return carry

    carry = lax.while_loop(lambda carry: jnp.any(work_done(carry) < jnp.inf), one_round, carry)
    return jax.tree.map(lambda leaf: leaf.reshape(lanes.count, *leaf.shape[len(axes) :]), carry)
