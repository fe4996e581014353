"""Bounds on each entry."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.node import entrywise
from jaxprox.inputs.ranges import NONNEGATIVE, Range, Rule, enforce
from jaxprox.numerics.dtypes import PyTree, is_complex, is_traced
from jaxprox.problem.sum_rules import Trait
from jaxprox.prox.entrywise import Entrywise, has_rows
from jaxprox.prox.pieces import at_most, clip_block, indicator, modulus, positive_part


def _in_order(lower: Any, upper: Any) -> Any:
    if is_traced((lower, upper)) or isinstance(lower, Array) or isinstance(upper, Array):
        lower, upper = jnp.broadcast_arrays(jnp.asarray(lower, float), jnp.asarray(upper, float))
    return lower <= upper


_LOWER = Range(lambda v: v < np.inf, "a number or -inf")
_UPPER = Range(lambda v: v > -np.inf, "a number or inf")
_ORDERED = Range(_in_order, "at most `upper`")


def clipped(v: Array, lower: Array, upper: Array) -> Array:
    """Unlike that of `jnp.clip`, the derivative at a bound is 0, not ½."""
    return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


class NonNegative(Entrywise):
    """The constraint x ≥ 0.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.NonNegative().prox([2.0, -1.0]))
        [2. 0.]
    """

    traits = Trait.SHRINKS | Trait.SIGN_BASED | Trait.ENTRYWISE_CONVEX | Trait.CLIPS | Trait.BOUNDS
    real_only: ClassVar[bool] = True

    def is_sparse(self, x: PyTree) -> bool:
        return has_rows(x)

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        return jnp.where(x > 0, gradient, jnp.minimum(gradient, 0))

    def _value(self, x: Array) -> Array:
        return indicator(x >= 0, x)

    def _prox(self, v: Array, step: Array) -> Array:
        return positive_part(v)


class Box(Entrywise):
    """The constraint lower ≤ x ≤ upper.

    Args:
        lower: A scalar, an array or a pytree like x. −∞ means no bound.
        upper: Likewise, with ∞ for no bound.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.Box(0, 1).prox([2.0, -1.0, 0.5]))
        [1.  0.  0.5]
    """

    traits = Trait.CLIPS | Trait.BOUNDS
    real_only: ClassVar[bool] = True
    lower: PyTree = entrywise(_LOWER)
    upper: PyTree = entrywise(_UPPER)

    def _pairs(self) -> list[tuple[Any, Any]]:
        """The bounds that face each other, or none if it takes x to tell which do."""
        first: Any
        (lower, first), (upper, second) = jax.tree.flatten(self.lower), jax.tree.flatten(self.upper)
        if first == second:
            pairs = list(zip(lower, upper, strict=True))
            sizes = [zip(np.shape(a)[::-1], np.shape(b)[::-1], strict=False) for a, b in pairs]
            return pairs if all(m == n or 1 in (m, n) for both in sizes for m, n in both) else []
        if any(len(side) == 1 and np.ndim(side[0]) == 0 for side in (lower, upper)):
            return [(a, b) for a in lower for b in upper]
        return []

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        sides = (jax.tree.leaves_with_path(side) for side in (self.lower, self.upper))
        places = max(sides, key=len)
        for pair, (path, _) in zip(self._pairs(), places, strict=False):
            yield Rule("lower", _ORDERED, pair, path if len(places) > 1 else ())

    def bind(self, x: PyTree) -> Self:
        bound = super().bind(x)
        if not self._pairs():
            for rule in bound.rules():
                enforce(rule, type(self).__name__)
        return bound

    def _value(self, x: Array, lower: Array, upper: Array) -> Array:
        return indicator(at_most(-x, -lower) & at_most(x, upper), x)

    def _prox(self, v: Array, step: Array, lower: Array, upper: Array) -> Array:
        return clipped(v, lower, upper)


class LInfBall(Entrywise):
    """The constraint |xᵢ| ≤ rᵢ, for real or complex x.

    Args:
        radius: A scalar, an array or a pytree like x. It may be 0 or ∞.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.LInfBall(1.0).prox([2.0, -0.5]))
        [ 1.  -0.5]
    """

    traits = Trait.SHRINKS | Trait.CLIPS
    radius: PyTree = entrywise(NONNEGATIVE)

    def _value(self, x: Array, radius: Array) -> Array:
        return indicator(at_most(jnp.abs(x), radius), x)

    def _prox(self, v: Array, step: Array, radius: Array) -> Array:
        return clip_block(v, modulus(v), radius) if is_complex(v) else clipped(v, -radius, radius)
