"""The simplex, the ℓ1 ball and the ℓ∞ norm, which share one projection."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxprox.batching import blocks
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE, NONNEGATIVE
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.sum_rules import Trait
from jaxprox.problem.term import Term
from jaxprox.prox.pieces import (
    at_most,
    direction,
    indicator,
    like,
    modulus,
    peak,
    split_infinite,
    sum_all,
    weighted,
)

_PASSES = 4  # after a sort: two may drop entries that rounding let in, and two restore the digits


class _Search(NamedTuple):
    x: Array
    support: Array
    level: Array
    settled: Array
    done: Array


def _on_support(
    v: Array, steps: Array, total: Array, support: Array, level: Array
) -> tuple[Array, Array, Array]:
    """v − τ·steps, with τ such that the support sums to `total`; τ − level; and the sum's excess at `level`.

    The first does not depend on `level`. Taking off a level near τ first keeps the digits of a small result.
    """
    shifted = jnp.where(support, v - level * steps, 0)
    excess, room = jnp.sum(shifted) - total, jnp.sum(jnp.where(support, steps, 0))
    # At a vertex the share is exactly 1, so that the derivative is exactly zero.
    return shifted - excess * (steps / room), excess / room, excess


def _by_sorting(v: Array, steps: Array, total: Array) -> Array:
    """The support, or a few entries more. τ = maxₖ (Σv − total)/Σsteps, over the k largest v/steps."""
    _, ranked, own = jax.lax.sort((-v / steps, v, steps))
    level = jnp.max((jnp.cumsum(ranked) - total) / jnp.cumsum(own))
    return ~(v - level * steps < -ROUNDINGS * trees.epsilon(v) * (jnp.abs(v) + total))


def _find_support(v: Array, steps: Array, total: Array) -> _Search:
    """Michelot's (1986) iteration: solve on the candidates, drop those that come out negative, repeat."""
    lowest, highest = jnp.max((v - total) / steps), jnp.max(v / steps)  # τ lies between these
    slack = 4 * trees.epsilon(v) * (jnp.abs(v) + total)
    candidates = ~(v - lowest * steps < -slack) & (v != -jnp.inf)

    def drop(search: _Search) -> _Search:
        x, rise, excess = _on_support(v, steps, total, search.support, search.level)
        kept = search.support & ~(x < 0)
        count = jnp.sum(kept, dtype=jnp.int32)
        settled = (count == 0) | (count == jnp.sum(search.support, dtype=jnp.int32))
        # A large excess has a large rounding error, so it gets one more pass from the better level.
        done = settled & (search.settled | (jnp.abs(excess) <= total))
        level = jnp.where(done, search.level, search.level + rise)
        return _Search(x, jnp.where(settled, search.support, kept), level, settled, done)

    if platform.choices().parallel:
        candidates &= _by_sorting(jnp.where(candidates, v - lowest * steps, -jnp.inf), steps, total)
    start = _Search(v, candidates, jnp.clip(0, lowest, highest), jnp.asarray(False), jnp.asarray(False))
    if platform.choices().parallel:
        return blocks.masked_loop(lambda search: ~search.done, drop, start, _PASSES)
    return jax.lax.while_loop(lambda search: ~search.done, drop, start)


def project_simplex(tree: PyTree, step: PyTree, total: Array) -> PyTree:
    """The projection of a real tree on {x ≥ 0, Σx = total}, in the metric 1/step if that is a tree."""
    v, unravel = ravel_pytree(tree)
    steps = ravel_pytree(step)[0]
    steps = steps if steps.size == v.size > 1 else jnp.ones_like(v)
    v = jnp.where(total > 0, v, jax.lax.stop_gradient(v))  # a set of one point
    search = _find_support(*jax.lax.stop_gradient((v, steps, total)))
    formula = _on_support(v, steps, total, search.support, search.level)[0]
    return unravel(
        jnp.where(search.support, trees.with_derivatives(jnp.clip(search.x, 0, total), formula), 0)
    )


def _project_l1_ball(v: PyTree, step: PyTree, radius: Array) -> PyTree:
    sizes = jax.tree.map(modulus, v)
    inside = (sum_all(sizes) <= radius) & (radius > 0)
    sizes = project_simplex(sizes, step, split_infinite(radius)[0])
    return trees.where(inside, v, trees.multiply(sizes, jax.tree.map(direction, v)))


class Simplex(Term):
    """The constraint x ≥ 0 and Σxᵢ = total, over all entries of x.

    Args:
        total: The sum, zero or positive.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.Simplex().prox([1.0, 0.5, -1.0]))
        [0.75 0.25 0.  ]
    """

    traits = Trait.CONFINES
    has_equation = True
    real_only: ClassVar[bool] = True
    total: Scalar = scalar(FINITE_NONNEGATIVE, default=1.0)

    def value(self, x: PyTree) -> Array:
        flat, total = ravel_pytree(x)[0], like(self.total, x)
        mass = jnp.sum(flat)
        return indicator(at_most(total - flat, total).all() & at_most(mass, total) & at_most(total, mass), x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return project_simplex(v, step, like(self.total, v))

    def fit_metric(self, diagonal: PyTree) -> PyTree:
        return diagonal


class L1Ball(Term):
    """The constraint Σ|xᵢ| ≤ radius, over all entries of x.

    Args:
        radius: A scalar. It may be 0 or ∞.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.L1Ball(1.0).prox([1.0, -0.5, 0.1]))
        [ 0.75 -0.25  0.  ]
    """

    traits = Trait.SHRINKS
    radius: Scalar = scalar(NONNEGATIVE)

    def value(self, x: PyTree) -> Array:
        return indicator(at_most(sum_all(jax.tree.map(jnp.abs, x)), like(self.radius, x)), x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return _project_l1_ball(v, step, like(self.radius, v))

    def fit_metric(self, diagonal: PyTree) -> PyTree:
        return diagonal


class LInf(Term):
    """h(x) = w·max|xᵢ|, over all entries of x.

    Args:
        weight: A scalar. It may be 0 or ∞.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.LInf(1.0).prox([3.0, -2.5, 1.0]))
        [ 2.25 -2.25  1.  ]
    """

    traits = Trait.SHRINKS
    weight: Scalar = scalar(NONNEGATIVE)

    def value(self, x: PyTree) -> Array:
        return weighted(like(self.weight, x), peak(x))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        weight, pinned = split_infinite(like(self.weight, v))
        return trees.sub(v, _project_l1_ball(v, 1.0, jnp.where(pinned, jnp.inf, step * weight)))
