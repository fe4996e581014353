"""The projection on a box cut by a hyperplane: x = clip(v − λa, lower, upper), with λ such that aᵀx = b.

aᵀx is a nonincreasing, piecewise linear function of λ. Its root is found with no sort, by Newton's method
inside a bracket. Each pass either finds the root in the current piece, or moves an end of the bracket past
that whole piece, so the search ends exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import platform, trees
from jaxprox.prox.structured.derivatives import change, derived_as

_NEWTON_PASSES = 8  # after these, every other pass bisects
_MAX_ROUNDS = 40  # each round gains a whole precision, so this spans the range of float64


class _Bracket(NamedTuple):
    point: Array
    low: Array
    high: Array
    passes: Array
    done: Array


def _multiplier(v: Array, lower: Array, upper: Array, a: Array, b: Array) -> Array:
    # As λ rises, entry i leaves the bound `first` at λ = enter, and reaches `last` at λ = leave.
    first, last = jnp.where(a > 0, upper, lower), jnp.where(a > 0, lower, upper)
    enter, leave = jnp.where(a == 0, -jnp.inf, (v - first) / a), jnp.where(a == 0, jnp.inf, (v - last) / a)
    kinks = jnp.concatenate([enter, leave])
    floor = jnp.min(jnp.where(jnp.isfinite(kinks), kinks, jnp.inf))
    ceiling = jnp.max(jnp.where(jnp.isfinite(kinks), kinks, -jnp.inf))
    epsilon, tiny = trees.epsilon(v), platform.range_of(v.dtype).tiny

    def search(state: _Bracket) -> _Bracket:
        before, after = state.point < enter, state.point >= leave
        start = jnp.max(jnp.where(after, leave, jnp.where(before, -jnp.inf, enter)))
        end = jnp.min(jnp.where(before, enter, jnp.where(after, jnp.inf, leave)))
        # On the piece [start, end), aᵀx − b = offset − slope·λ.
        offset = jnp.sum(a * jnp.where(before, first, jnp.where(after, last, v))) - b
        slope = jnp.sum(jnp.where(before | after, 0, a * a))
        root = jnp.where((offset == 0) & (slope == 0), state.point, offset / slope)
        low, high = jnp.where(root > end, end, state.low), jnp.where(root < start, start, state.high)
        done = ~((root > end) | (root < start)) | (low >= high)
        answer = jnp.clip(root, start, end)

        middle = jnp.maximum(low, floor) / 2 + jnp.minimum(high, ceiling) / 2
        just_below = jnp.maximum(low, high - 2 * epsilon * jnp.abs(high) - tiny)
        middle = jnp.where(middle < high, jnp.maximum(middle, low), just_below)
        trusted = (state.passes < _NEWTON_PASSES) | (state.passes % 2 == 1)
        following = jnp.where(trusted & (low <= root) & (root < high) & jnp.isfinite(root), root, middle)
        point = jnp.where(done, jnp.where(jnp.isinf(answer), state.point, answer), following)
        return _Bracket(point, low, high, state.passes + 1, done | ~jnp.isfinite(point))

    zero = jnp.zeros_like(b)
    start = _Bracket(zero, zero - jnp.inf, zero + jnp.inf, jnp.int32(0), jnp.asarray(False))
    return lax.while_loop(lambda state: ~state.done & (state.passes <= 2 * v.size + 1), search, start).point


def _shift(v: Array, lower: Array, upper: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """v − λa and λ. If v is far from the set, λ has too few digits, so the search repeats from the result."""

    def again(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        v, total, rounds, _ = state
        multiplier = _multiplier(v, lower, upper, a, b)
        v = v - multiplier * a
        terms = a * jnp.clip(v, lower, upper)
        missed = jnp.abs(jnp.sum(terms) - b) > 16 * trees.epsilon(v) * jnp.sum(jnp.abs(terms))
        return v, total + multiplier, rounds + 1, missed & (rounds < _MAX_ROUNDS)

    start = (v, jnp.zeros_like(b), jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda state: state[3], again, start)[:2]


def _on_face(frozen: tuple[Array, Array], v: Array, lower: Array, upper: Array, a: Array, b: Array) -> Array:
    """The projection, while the same entries stay at their bounds."""
    shifted, multiplier = frozen
    free = (lower < shifted) & (shifted < upper)
    normal = jnp.where(free, a, 0)
    alone = (normal != 0) & (
        jnp.count_nonzero(normal) == 1
    )  # the equation fixes such an entry, whatever v is
    moved = shifted + jnp.where(alone, 0, change(v) - multiplier * change(a))
    x = jnp.where(free, moved, jnp.where(shifted <= lower, lower, upper))
    slope = jnp.sum(normal**2)
    return x - normal * change(jnp.sum(a * x) - b) / jnp.where(slope > 0, slope, 1)


def project(v: Array, lower: Array, upper: Array, a: Array, b: Array) -> Array:
    """The projection of the vector `v`, for vectors `lower`, `upper` and `a` of its length."""
    peak = lax.stop_gradient(jnp.max(jnp.abs(a)))
    unit = jnp.where(peak > 0, peak, 1)
    arguments = (v, lower, upper, a / unit, b / unit)
    frozen = _shift(*lax.stop_gradient(arguments))
    return derived_as(_on_face, lax.stop_gradient(jnp.clip(frozen[0], lower, upper)), frozen, arguments)
