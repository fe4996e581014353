"""The ℓ2 norm and its ball, over all entries of x."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxprox.inputs.node import entrywise, scalar
from jaxprox.inputs.parameters import spread
from jaxprox.inputs.ranges import NONNEGATIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.sum_rules import Trait
from jaxprox.problem.term import Term
from jaxprox.prox.pieces import (
    at_most,
    clip_block,
    indicator,
    like,
    modulus,
    norms,
    shrink_block,
    split_infinite,
    weighted,
)

_MAX_NEWTON_STEPS = 100  # a guard: the convergence is quadratic


def _weighted_factors(size: Array, step: Array, weight: Array) -> Array:
    """prox(v)/v for h = ‖w∘x‖: it is ρ/(ρ + step·w²), where ρ = h(x) solves ‖w∘v/(ρ + step·w²)‖ = 1."""
    weight, pinned = split_infinite(weight)
    free = step * weight**2 == 0
    pull, offset = jnp.where(free, 0, weight * size), jnp.where(free, 1, step * weight**2)
    dropped = norms(pull / offset) <= 1
    # Where the answer is 0, solve a harmless equation instead, so that no derivative is NaN.
    pull, offset = jnp.where(dropped, 2, pull), jnp.where(dropped, 1, offset)

    def newton(rho: Array, pull: Array, offset: Array) -> Array:
        """A step on the reciprocal of the norm, which is concave, so the steps rise to the root."""
        squares = (pull / (rho + offset)) ** 2
        total = jnp.sum(squares)
        return rho + (jnp.sqrt(total) - 1) / jnp.sum(squares / total / (rho + offset))

    fixed = jax.lax.stop_gradient((pull, offset))
    start = jnp.maximum(jnp.max(fixed[0] - fixed[1]), 0)
    _, rho, _ = jax.lax.while_loop(
        lambda state: (state[1] > state[0]) & (state[2] < _MAX_NEWTON_STEPS),
        lambda state: (state[1], newton(state[1], *fixed), state[2] + 1),
        (-jnp.ones_like(start), start, 0),
    )
    rho = newton(newton(rho, pull, offset), pull, offset)  # from the root, exact to third order
    return jnp.where(pinned, 0, jnp.where(free, 1, jnp.where(dropped, 0, rho / (rho + offset))))


class L2(Term):
    """The ℓ2 norm, not squared: h(x) = w‖x‖₂, or ‖w∘x‖₂ with a weight for each entry.

    Args:
        weight: A scalar, an array or a pytree like x. 0 leaves an entry free, and ∞ holds it at zero.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.L2(1.0).prox([3.0, 4.0]).round(6))
        [2.4 3.2]
    """

    traits = Trait.SHRINKS
    weight: PyTree = entrywise(NONNEGATIVE)

    @property
    def _uniform(self) -> bool:
        return jax.tree_util.all_leaves([self.weight]) and jnp.ndim(self.weight) == 0

    def bind(self, x: PyTree) -> Self:
        return self if self._uniform else super().bind(x)

    def value(self, x: PyTree) -> Array:
        if self._uniform:
            return weighted(like(self.weight, x), norms(x))
        size = ravel_pytree(jax.tree.map(modulus, x))[0]
        weight, pinned = split_infinite(ravel_pytree(spread(self.weight, x, "weight"))[0])
        return norms(weight * size) + indicator(~jnp.any(pinned & (size > 0)), x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        if self._uniform:
            norm, weight = norms(v), like(self.weight, v)
            return jax.tree.map(lambda leaf: shrink_block(leaf, norm, step, weight), v)
        size, unravel = ravel_pytree(jax.tree.map(modulus, v))
        steps, weight = (ravel_pytree(spread(item, v, "weight"))[0] for item in (step, self.weight))
        return trees.multiply(unravel(_weighted_factors(size, steps, weight)), v)

    def multiplier(self, u: PyTree, penalty: PyTree) -> PyTree:
        if not self._uniform:
            return super().multiplier(u, penalty)
        norm, weight = norms(u), like(self.weight, u)
        return jax.tree.map(lambda leaf: clip_block(leaf, norm, weight), u)

    def fit_metric(self, diagonal: PyTree) -> PyTree | None:
        return None if self._uniform else diagonal


class L2Ball(Term):
    """The constraint ‖x‖₂ ≤ radius.

    Args:
        radius: A scalar. It may be 0 or ∞.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.L2Ball(1.0).prox([3.0, 4.0]).round(6))
        [0.6 0.8]
    """

    traits = Trait.SHRINKS
    radius: Scalar = scalar(NONNEGATIVE)

    def value(self, x: PyTree) -> Array:
        return indicator(at_most(norms(x), like(self.radius, x)), x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        norm, radius = norms(v), like(self.radius, v)
        return jax.tree.map(lambda leaf: clip_block(leaf, norm, radius), v)
