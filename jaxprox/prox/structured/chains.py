"""Terms whose prox averages runs of neighbours: total variation, the isotonic cone and the sorted ℓ1 norm."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.arrays import as_number
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import NONNEGATIVE, Range, Rule
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.numerics.trees import flatten
from jaxprox.problem.sum_rules import Trait
from jaxprox.problem.term import Term
from jaxprox.prox.pieces import at_most, direction, indicator, like, modulus, peak, split_infinite, weighted
from jaxprox.prox.structured.derivatives import pinned_to
from jaxprox.prox.structured.layout import require_axes
from jaxprox.prox.structured.runs import fused_jumps, isotonic_starts, run_means, run_starts, running_maximum


def _isotonic(v: Array) -> Array:
    x = run_means(v, isotonic_starts(lax.stop_gradient(v)))
    return pinned_to(running_maximum(lax.stop_gradient(x)), x)


class TV1D(Term):
    """The total variation of a vector, h(x) = w Σ|xᵢ₊₁ − xᵢ|. The prox is exact and takes linear time.

    Args:
        weight: A scalar. It may be 0, or ∞, which makes x constant.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.TV1D(1.0).prox([0.0, 1.0, 5.0]).round(6))
        [1. 1. 4.]
    """

    traits = Trait.FUSES
    real_only: ClassVar[bool] = True
    weight: Scalar = scalar(NONNEGATIVE)

    def bind(self, x: PyTree) -> Self:
        require_axes(x, 1, "TV1D")
        return super().bind(x)

    def value(self, x: Array) -> Array:
        return weighted(like(self.weight, x), jnp.sum(modulus(jnp.diff(x))))

    def apply_prox(self, v: Array, step: Array) -> Array:
        weight, constant = split_infinite(like(self.weight, v))
        centred = lax.stop_gradient(v - jnp.mean(v))
        enough = jnp.sum(jnp.abs(centred))  # any threshold from here on fuses everything
        threshold = jnp.minimum(step * weight, 2 * enough + 1)
        jumps = jnp.where(
            constant, 0, fused_jumps(centred, lax.stop_gradient(jnp.minimum(threshold, enough)))
        )
        starts = run_starts((jumps != 0) | (threshold == 0) & ~constant)
        return run_means(v, starts, threshold * jnp.diff(jnp.pad(jumps, 1)))


class Isotonic(Term):
    """The constraint x₁ ≤ x₂ ≤ … ≤ xₙ. The projection is exact and takes linear time.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.Isotonic().prox([1.0, 3.0, 2.0]))
        [1.  2.5 2.5]
    """

    real_only: ClassVar[bool] = True

    def bind(self, x: PyTree) -> Self:
        require_axes(x, 1, "Isotonic")
        return super().bind(x)

    def value(self, x: Array) -> Array:
        return indicator(jnp.all(at_most(running_maximum(x) - x + peak(x), peak(x))), x)

    def apply_prox(self, v: Array, step: Array) -> Array:
        return _isotonic(v)


_NONINCREASING = Range(lambda before, after: before >= after, "sorted from largest to smallest")


def _descending(size: Array) -> Array:
    """The order that sorts nonnegative floats downwards. On a CPU their bits sort faster."""
    if platform.choices().parallel:
        return jnp.argsort(-lax.stop_gradient(size)).astype(jnp.int32)
    bits = lax.bitcast_convert_type(lax.stop_gradient(size), f"int{8 * size.dtype.itemsize}")
    return lax.sort((-bits, jnp.arange(size.size, dtype=jnp.int32)))[1]


class Slope(Term):
    """The sorted ℓ1 norm, h(x) = Σ wᵢ|x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … over all entries of x.

    The prox is exact, and costs one sort and a linear pass.

    Args:
        weights: A nonincreasing, nonnegative vector with one weight for each entry of x, or a scalar.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.Slope([2.0, 1.0, 0.5]).prox([4.0, -3.5, 0.25]))
        [ 2.25 -2.25  0.  ]
    """

    traits = Trait.SHRINKS
    weights: Any

    def __post_init__(self) -> None:
        self.weights = as_number(self.weights, "weights")
        if np.ndim(self.weights) > 1:
            raise ValueError(
                f"`weights` must be a vector; got shape {self.weights.shape}. Flatten and sort it."
            )
        super().__post_init__()

    def rules(self) -> Iterator[Rule]:
        yield Rule("weights", NONNEGATIVE, (self.weights,))
        if np.ndim(self.weights):
            yield Rule("weights", _NONINCREASING, (self.weights[:-1], self.weights[1:]))

    def bind(self, x: PyTree) -> Self:
        if np.shape(self.weights) not in ((), (trees.size(x),)):
            raise ValueError(
                f"`weights` has shape {self.weights.shape}, but x has {trees.size(x)} entries. "
                "Pass one weight for each entry."
            )
        return self

    def value(self, x: PyTree) -> Array:
        size = modulus(flatten(x)[0])
        return jnp.sum(weighted(like(self.weights, x), size[_descending(jnp.abs(size))]))

    def apply_prox(self, v: PyTree, step: Array) -> PyTree:
        flat, restore = flatten(v)
        weights, infinite = split_infinite(jnp.broadcast_to(like(self.weights, v), flat.shape))
        order = _descending(jnp.abs(flat))
        ranked, thresholds = flat[order], step * weights
        size = -_isotonic(thresholds - modulus(ranked))
        x = trees.times(jnp.where(size <= 0, 0, size), direction(ranked))
        x = jnp.where((ranked == 0) & (thresholds == 0) & (size == 0), ranked, x)  # a free entry has slope 1
        x = jnp.where(jnp.any(infinite), 0, x)
        return restore(jnp.zeros_like(flat).at[order].set(x, unique_indices=True))
