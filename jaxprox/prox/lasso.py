"""The ℓ1 norm, the ridge penalty and their sum."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import entrywise
from jaxprox.inputs.ranges import NONNEGATIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.sum_rules import Trait
from jaxprox.problem.term import Term
from jaxprox.prox.entrywise import Entrywise, SparsePenalty
from jaxprox.prox.pieces import direction, modulus, soft_threshold, split_infinite, square, weighted
from jaxprox.prox.transforms.additive import PlusQuadratic


def _least_weight(weight: PyTree) -> Scalar:
    """The least finite weight, or 0 if there is none: methods need a finite modulus."""
    least = [jnp.min(jnp.asarray(leaf, float), initial=jnp.inf) for leaf in jax.tree.leaves(weight)]
    return split_infinite(functools.reduce(jnp.minimum, least))[0]


class L1(SparsePenalty):
    """The lasso penalty, h(x) = Σ wᵢ|xᵢ|.

    Args:
        weight: A scalar, an array or a pytree like x. 0 leaves an entry free, and ∞ holds it at zero.
        nonnegative: Whether to add the constraint x ≥ 0.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.L1(1.0).prox([3.0, -0.5]))
        [2. 0.]
    """

    traits = Trait.SHRINKS | Trait.SIGN_BASED | Trait.ENTRYWISE_CONVEX
    weight: PyTree = entrywise(NONNEGATIVE)

    def _penalty(self, size: Array, weight: Array) -> Array:
        return weight * size

    def _slope(self, size: Array, weight: Array) -> Array:
        return weight

    def _shrink(self, v: Array, step: Array, weight: Array) -> Array:
        return soft_threshold(v, step * weight)

    def multiplier(self, u: PyTree, penalty: PyTree) -> PyTree:
        def clipped(u: Array, weight: Array) -> Array:
            size, way = (u, jnp.ones_like(u)) if self.nonnegative else (modulus(u), direction(u))
            return jnp.where(size >= weight, trees.times(split_infinite(weight)[0], way), u)

        return self._map(clipped, u)


class SquaredL2(Entrywise):
    """The ridge penalty, h(x) = ½ Σ wᵢ|xᵢ|².

    Args:
        weight: A scalar, an array or a pytree like x. 0 leaves an entry free, and ∞ holds it at zero.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.SquaredL2(1.0).prox([3.0, -1.0]))
        [ 1.5 -0.5]
    """

    weight: PyTree = entrywise(NONNEGATIVE)

    @property
    def convexity(self) -> Scalar:
        return _least_weight(self.weight)

    def absorb(self, guest: Term, factor: Scalar | None = None) -> Term:
        def scaled(leaf: Scalar) -> Array:
            weight, pinned = split_infinite(jnp.asarray(leaf, float))
            return jnp.where(pinned, jnp.inf, jnp.asarray(factor, float) * weight)

        return PlusQuadratic(guest, self.weight if factor is None else jax.tree.map(scaled, self.weight))

    def _value(self, x: Array, weight: Array) -> Array:
        return weighted(weight, square(x)) / 2

    def _prox(self, v: Array, step: Array, weight: Array) -> Array:
        weight, pinned = split_infinite(weight)
        return jnp.where(pinned, 0, trees.times(1 / (1 + step * weight), v))


class ElasticNet(SparsePenalty):
    """h(x) = l1·‖x‖₁ + ½·l2·‖x‖².

    Args:
        l1: The weight of the ℓ1 norm: a scalar, an array or a pytree like x.
        l2: The weight of the ridge penalty, likewise.
        nonnegative: Whether to add the constraint x ≥ 0.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.ElasticNet(1.0, 1.0).prox([3.0, -0.5]))
        [1. 0.]
    """

    traits = Trait.SHRINKS | Trait.ENTRYWISE_CONVEX
    l1: PyTree = entrywise(NONNEGATIVE)
    l2: PyTree = entrywise(NONNEGATIVE)

    @property
    def convexity(self) -> Scalar:
        return _least_weight(self.l2)

    def _penalty(self, size: Array, l1: Array, l2: Array) -> Array:
        return (l1 + l2 * size / 2) * size

    def _slope(self, size: Array, l1: Array, l2: Array) -> Array:
        return l1 + l2 * size

    def _shrink(self, v: Array, step: Array, l1: Array, l2: Array) -> Array:
        return trees.times(1 / (1 + step * l2), soft_threshold(v, step * l1))
