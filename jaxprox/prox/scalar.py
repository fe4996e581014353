"""Convex functions of one number, summed over the entries: Huber, the hinge and the log barrier."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import entrywise
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE, NONNEGATIVE, Range
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.sum_rules import Trait
from jaxprox.prox.entrywise import Entrywise
from jaxprox.prox.pieces import direction, indicator, modulus, positive_part, split_infinite, square, weighted

_LABELS = Range(lambda v: (abs(v) == 1) | (v == 0), "1 for one class, and -1 or 0 for the other")


class Huber(Entrywise):
    """Each entry costs ½|x|² up to |x| = δ, and δ(|x| − δ/2) beyond.

    Args:
        delta: δ, as a scalar, an array or a pytree like x. It may be 0 or ∞.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.Huber(1.0).prox([1.5, 4.0]))
        [0.75 3.  ]
    """

    traits = Trait.SHRINKS | Trait.ENTRYWISE_CONVEX
    delta: PyTree = entrywise(NONNEGATIVE)

    def _value(self, x: Array, delta: Array) -> Array:
        size, finite = modulus(x), split_infinite(delta)[0]
        return jnp.where(size < delta, square(x) / 2, finite * (size - finite / 2))

    def _prox(self, v: Array, step: Array, delta: Array) -> Array:
        delta, infinite = split_infinite(delta)
        quadratic = infinite | (jnp.abs(v) < delta * (1 + step))
        return jnp.where(
            quadratic, trees.times(1 / (1 + step), v), v - trees.times(step * delta, direction(v))
        )


class Hinge(Entrywise):
    """h(x) = Σ wᵢ·max(0, 1 − yᵢxᵢ).

    Args:
        weight: A scalar, an array or a pytree like x. ∞ gives the constraint yᵢxᵢ ≥ 1.
        labels: y, likewise: 1 or −1, with 0 read as −1.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.Hinge(1.0).prox([-2.0, 0.5, 3.0]))
        [-1.  1.  3.]
    """

    traits = Trait.ENTRYWISE_CONVEX
    real_only: ClassVar[bool] = True
    weight: PyTree = entrywise(NONNEGATIVE, default=1.0)
    labels: PyTree = entrywise(_LABELS, default=1.0)

    def _value(self, x: Array, weight: Array, labels: Array) -> Array:
        return weighted(weight, positive_part(1 - jnp.where(labels > 0, x, -x)))

    def _prox(self, v: Array, step: Array, weight: Array, labels: Array) -> Array:
        weight, hard = split_infinite(weight)
        margin = jnp.where(labels > 0, v, -v)
        raised = margin + step * weight
        margin = jnp.where(margin >= 1, margin, jnp.where(hard | (raised >= 1), 1, raised))
        return jnp.where(labels > 0, margin, -margin)


class LogBarrier(Entrywise):
    """h(x) = −Σ wᵢ log xᵢ, for x > 0.

    Args:
        weight: A finite scalar, array or pytree like x. 0 leaves only the constraint xᵢ ≥ 0.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.LogBarrier(2.0).prox([1.0, -1.0]).round(6))
        [2. 1.]
    """

    traits = Trait.ENTRYWISE_CONVEX
    real_only: ClassVar[bool] = True
    weight: PyTree = entrywise(FINITE_NONNEGATIVE, default=1.0)

    def _value(self, x: Array, weight: Array) -> Array:
        inside = (x > 0) | (x == 0) & (weight == 0)
        return indicator(inside, x) - weight * jnp.log(jnp.where(x > 0, x, 1))

    def _prox(self, v: Array, step: Array, weight: Array) -> Array:
        """The positive root of x² − vx − step·w, from whichever formula does not cancel."""
        push = step * weight
        unit = jax.lax.stop_gradient(jnp.abs(v) + jnp.sqrt(push))
        corner = unit == 0
        unit = jnp.where(corner, 1, unit)
        root = unit * jnp.sqrt(jnp.where(corner, 1, (v / unit) ** 2 + 4 * (push / unit / unit)))
        larger = (root + jnp.where(v < 0, -v, v)) / 2
        return jnp.where(corner, 0, jnp.where(v < 0, push / larger, larger))
