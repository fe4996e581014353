"""The runs of equal entries in a total-variation prox or an isotonic fit.

Such a result is known from its *jumps*, the signs of xᵢ₊₁ − xᵢ. The isotonic fit is the case of a threshold
of zero, in which x may only jump upwards.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching import blocks
from jaxprox.numerics import platform
from jaxprox.prox.structured.scans import fuse, pool_violators

_BLOCK = 4  # rounds between two waits for the host: a few hundred entries take about a dozen


def running_maximum(v: Array) -> Array:
    """The greatest entry so far. On a CPU a loop is far quicker than `lax.cummax`."""
    if platform.choices().parallel:
        return lax.cummax(v)
    return lax.scan(lambda peak, item: (jnp.maximum(peak, item),) * 2, v[0], v)[1]


def run_starts(apart: Array) -> Array:
    """The first index of each entry's run, given which neighbours are apart."""
    return running_maximum(jnp.where(jnp.pad(apart, (1, 0)), jnp.arange(apart.size + 1, dtype=jnp.int32), 0))


def _means_in_two_parts(v: Array, starts: Array, push: Array | float) -> tuple[Array, Array]:
    def mean(entries: Array) -> Array:
        return jax.ops.segment_sum(entries, starts, v.size, indices_are_sorted=True)[starts] / lengths

    lengths = jnp.zeros_like(starts).at[starts].add(1, indices_are_sorted=True)[starts].astype(v.dtype)
    rough = lax.stop_gradient(mean(v))  # a long sum in sequence loses digits, which the second one restores
    return rough, mean(v - rough + push)


def run_means(v: Array, starts: Array, push: Array | float = 0.0) -> Array:
    """The mean of v + push over each run."""
    return jnp.add(*_means_in_two_parts(v, starts, push))


def _sums_within(entries: Array, firsts: Array) -> Array:
    """The running sums, which begin again at each of the `firsts`. So no run gets another's rounding."""

    def joined(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(right[1], right[0], left[0] + right[0]), left[1] | right[1]

    return lax.associative_scan(joined, (entries, firsts))[0]


def _split_jumps(v: Array, threshold: Array, rising: bool) -> Array:
    """The jumps by divide and conquer, in rounds that split all runs at once.

    The dual variable cₖ = Σᵢ≤ₖ(xᵢ − vᵢ) is threshold·jumpₖ at a jump, and within ±threshold elsewhere. Its
    sum with Σᵢ≤ₖvᵢ is a taut string in a tube. Between two points at which the string touches the tube, it
    also touches it where the straight line leaves the tube farthest. So each split is final.
    """

    def split(last: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps = last[0]
        starts, before = run_starts(jumps != 0), threshold * jnp.pad(jumps, (1, 0))
        rough, rest = _means_in_two_parts(v, starts, jnp.diff(jnp.pad(before, (0, 1))))
        dual = _sums_within(rough - v + rest + before, jnp.pad(jumps != 0, (1, 0)))[:-1]
        excess = jnp.where(jumps != 0, -jnp.inf, (dual if rising else jnp.abs(dual)) - threshold)
        worst = jax.ops.segment_max(excess, starts[:-1], v.size, indices_are_sorted=True)[starts[:-1]]
        new = (excess == worst) & ((excess >= 0) if rising else (excess > 0))
        return jnp.where(new, 1 if rising else jnp.sign(dual), jumps), jnp.any(new)

    return blocks.while_loop(lambda last: last[1], split, (jnp.zeros_like(v[1:]), jnp.bool(True)), _BLOCK)[0]


def fused_jumps(v: Array, threshold: Array) -> Array:
    """Those of the total-variation prox."""
    if platform.choices().parallel:
        return _split_jumps(v, threshold, False)
    return jnp.sign(jnp.diff(fuse(v, threshold)))


def isotonic_starts(v: Array) -> Array:
    """`run_starts` of the nondecreasing fit. Equal neighbours stay apart."""
    if platform.choices().parallel:
        return run_starts(_split_jumps(v, jnp.zeros((), v.dtype), True) != 0)
    return pool_violators(v)
