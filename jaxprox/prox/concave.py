"""Weakly convex penalties, which select like the ℓ1 norm and leave large entries unshrunk.

Each prox is the global minimiser for every step. From step = 1/|convexity| on, it has a jump.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import entrywise, scalar
from jaxprox.inputs.ranges import ABOVE_ONE, NONNEGATIVE, POSITIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.prox.entrywise import SparsePenalty
from jaxprox.prox.pieces import direction, soft_threshold


class MCP(SparsePenalty):
    """The minimax concave penalty (Zhang, 2010), with modulus −1/γ.

    Each entry costs w|x| − |x|²/(2γ) up to |x| = γw, and γw²/2 beyond.

    Args:
        weight: w, the slope at zero: a scalar, an array or a pytree like x.
        gamma: γ > 0. The penalty nears the ℓ1 norm as γ grows.
        nonnegative: Whether to add the constraint x ≥ 0.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.MCP(1.0, 3.0).prox([0.5, 2.0, 4.0]).round(6))
        [0.  1.5 4. ]
    """

    weight: PyTree = entrywise(NONNEGATIVE)
    gamma: Scalar = scalar(POSITIVE)

    is_convex = False

    @property
    def convexity(self) -> Scalar:
        return -1 / self.gamma

    def _penalty(self, size: Array, weight: Array, gamma: Array) -> Array:
        size = jnp.where(size >= gamma * weight, gamma * weight, size)
        return (weight - size / (2 * gamma)) * size

    def _slope(self, size: Array, weight: Array, gamma: Array) -> Array:
        return jnp.maximum(weight - size / gamma, 0)

    def _shrink(self, v: Array, step: Array, weight: Array, gamma: Array) -> Array:
        continuous = step < gamma
        gain = gamma / jnp.where(continuous, gamma - step, 1)
        flat_from = weight * jnp.where(continuous, gamma, jnp.sqrt(step * gamma))
        return jnp.where(jnp.abs(v) < flat_from, trees.times(gain, soft_threshold(v, step * weight)), v)


class SCAD(SparsePenalty):
    """The smoothly clipped absolute deviation (Fan and Li, 2001), with modulus −1/(a − 1).

    Each entry costs w|x| up to |x| = w. The slope then falls linearly to 0 at |x| = aw, and beyond that the
    cost is (a + 1)w²/2.

    Args:
        weight: w, the slope at zero: a scalar, an array or a pytree like x.
        a: A number above 1. The usual choice is 3.7.
        nonnegative: Whether to add the constraint x ≥ 0.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.SCAD(1.0, 3.0).prox([1.5, 2.5, 4.0]).round(6))
        [0.5 2.  4. ]
    """

    weight: PyTree = entrywise(NONNEGATIVE)
    a: Scalar = scalar(ABOVE_ONE)

    is_convex = False

    @property
    def convexity(self) -> Scalar:
        return -1 / (self.a - 1)

    def _penalty(self, size: Array, weight: Array, a: Array) -> Array:
        size = jnp.where(size >= a * weight, a * weight, size)
        return weight * size - jnp.where(size > weight, size - weight, 0) ** 2 / (2 * (a - 1))

    def _slope(self, size: Array, weight: Array, a: Array) -> Array:
        return jnp.clip((a * weight - size) / (a - 1), 0, weight)

    def _shrink(self, v: Array, step: Array, weight: Array, a: Array) -> Array:
        continuous = step < a - 1
        # Where soft thresholding and no shrinkage cost the same, in units of the weight.
        jump = jnp.where(step < a + 1, (a + 1 + step) / 2, jnp.sqrt(step * (a + 1)))
        soft_until = weight * jnp.where(continuous, 1 + step, jump)
        flat_from = weight * jnp.where(continuous, a, jump)
        gain = (a - 1) / jnp.where(continuous, a - 1 - step, 1)
        between = trees.times(gain, v - trees.times(step * weight * a / (a - 1), direction(v)))
        size = jnp.abs(v)
        return jnp.where(
            size < soft_until, soft_threshold(v, step * weight), jnp.where(size < flat_from, between, v)
        )
