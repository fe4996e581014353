"""Terms that count nonzero entries. They are not even weakly convex, so solves end at stationary points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxprox.inputs.node import entrywise, scalar
from jaxprox.inputs.ranges import NONNEGATIVE, Range
from jaxprox.numerics import platform
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.sum_rules import Trait
from jaxprox.problem.term import Term
from jaxprox.prox.entrywise import Entrywise
from jaxprox.prox.pieces import indicator, split_infinite

_COUNT = Range(lambda v: (v >= 0) & (v < np.inf) & (v % 1 == 0), "a whole number, zero or positive")


class Nonconvex(Term):
    """A term that is not even weakly convex."""

    nonconvex = True

    @property
    def convexity(self) -> Scalar:
        return -np.inf


class L0(Nonconvex, Entrywise):
    """h(x) = the sum of wᵢ over the nonzero xᵢ. Its prox is hard thresholding at √(2·step·wᵢ).

    Args:
        weight: A scalar, an array or a pytree like x. It may be 0 or ∞.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.L0(2.0).prox([3.0, -1.5]))
        [3. 0.]
    """

    traits = Trait.SHRINKS
    weight: PyTree = entrywise(NONNEGATIVE)

    def _value(self, x: Array, weight: Array) -> Array:
        return jnp.where(x == 0, 0, weight)

    def _prox(self, v: Array, step: Array, weight: Array) -> Array:
        weight, pinned = split_infinite(weight)
        return jnp.where(pinned | (jnp.abs(v) < jnp.sqrt(2 * step * weight)), 0, v)


def _count(flags: Array) -> Array:
    return jnp.sum(flags, dtype=jnp.int32)


def _largest(sizes: Array, k: Array) -> Array:
    """Marks the k largest of some nonnegative floats. Among equals, the first win.

    Such floats are in the order of their bit patterns, so on a CPU a radix selection finds them with no sort.
    It gives marks, not a threshold: XLA may compute `sizes` again later, and round it differently.
    """
    if platform.choices().parallel:
        kept = jnp.arange(sizes.size, dtype=k.dtype) < k
        return jnp.zeros_like(kept).at[jnp.argsort(-sizes)].set(kept, unique_indices=True)
    width = 8 * sizes.dtype.itemsize
    keys = jax.lax.bitcast_convert_type(sizes, np.dtype(f"int{width}"))

    def unsettled(state: tuple[Array, ...]) -> Array:
        _, tied, places, bit = state
        return (bit > 0) & (places > 0) & (_count(tied) > places)

    def split(state: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen, tied, places, bit = state
        high = tied & (keys & bit != 0)
        fits = _count(high) <= places
        left = jnp.where(fits, places - _count(high), places)
        return chosen | high & fits, jnp.where(fits, tied & ~high, high), left, bit >> 1

    everyone = jnp.ones(sizes.shape, bool)
    start: tuple[Array, ...] = ~everyone, everyone, k, jnp.asarray(1 << (width - 2), keys.dtype)
    chosen, tied, places, _ = jax.lax.while_loop(unsettled, split, start)
    return chosen | tied & (jnp.cumsum(tied, dtype=jnp.int32) <= places)


class KSparse(Nonconvex):
    """The constraint that x has at most k nonzero entries. Its prox keeps the k largest.

    Args:
        k: A whole number. It may be traced.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.KSparse(2).prox([3.0, 1.0, -2.0]))
        [ 3.  0. -2.]
    """

    traits = Trait.SHRINKS
    k: Scalar = scalar(_COUNT)

    def _flatten(self, x: PyTree) -> tuple[Array, Callable[[Array], PyTree], Array]:
        sizes, unravel = ravel_pytree(jax.tree.map(jnp.abs, jax.lax.stop_gradient(x)))
        return sizes, unravel, jnp.minimum(self.k, sizes.size).astype(jnp.int32)

    def value(self, x: PyTree) -> Array:
        sizes, _, k = self._flatten(x)
        return indicator(_count(sizes != 0) <= k, x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        sizes, unravel, k = self._flatten(v)
        kept = unravel((_largest(sizes, k) | jnp.isnan(sizes)).astype(sizes.dtype))
        return jax.tree.map(lambda flag, leaf: jnp.where(flag > 0, leaf, 0), kept, v)
