"""Running sums whose past decays."""

import math

import jax.numpy as jnp
from jax import Array, lax

_Pair = tuple[Array, Array]


def _scanned(decays: Array, terms: Array) -> _Pair:
    """Along the first axis, the running products of the decays and the running sums."""

    def step(last: _Pair, new: _Pair) -> tuple[_Pair, _Pair]:
        both = new[0] * last[0], new[0] * last[1] + new[1]
        return both, both

    return lax.scan(step, (jnp.ones_like(decays[0]), jnp.zeros_like(terms[0])), (decays, terms))[1]


def running_sums(decays: Array, terms: Array) -> Array:
    """sₖ = decaysₖ·sₖ₋₁ + termsₖ along each row of `terms`, from zero. The rows share the vector `decays`.

    It sums √n blocks side by side, and then carries their totals over. So the work is O(n), no sum has more
    than √n terms to round, and the program is short, which that of an associative scan is not.
    """
    length = len(decays)
    width = math.isqrt(length - 1) + 1

    def in_blocks(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, 0), (0, -length % width)))
        return padded.reshape(len(rows), -1, width).transpose(2, 0, 1)

    products, sums = _scanned(in_blocks(decays[None]), in_blocks(terms))
    totals = _scanned(products[-1].T, sums[-1].T)[1].T
    carried = jnp.pad(totals[:, :-1], ((0, 0), (1, 0)))
    return (sums + products * carried[None]).transpose(1, 2, 0).reshape(len(terms), -1)[:, :length]
