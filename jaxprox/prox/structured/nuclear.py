"""The nuclear norm and its ball, which both shrink singular values by a threshold τ.

For a tall V the result is V − τ·V·R⁻¹, where R² = τ² + max(VᴴV − τ², 0). Derivatives come from that
formula, which is smooth at repeated and zero singular values although the singular vectors are not.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import NONNEGATIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.term import Term
from jaxprox.prox.pieces import at_most, indicator, like, split_infinite, weighted
from jaxprox.prox.simplex import Simplex
from jaxprox.prox.structured.derivatives import (
    adjoint,
    change,
    derived_as,
    diagonal,
    factorised,
    matrix_inverse,
    matrix_positive_part,
    matrix_root,
    product,
)
from jaxprox.prox.structured.layout import require_axes

_decompose = functools.partial(factorised, functools.partial(jnp.linalg.svd, full_matrices=False))
_singular_values = functools.partial(factorised, jnp.linalg.svdvals)


class _Split(NamedTuple):
    """V = left·diag(values)·right, with a threshold τ, and values − τ free of cancellation."""

    left: Array
    values: Array
    right: Array
    threshold: Array
    gaps: Array

    def shrunk(self) -> Array:
        return product(self.left * jnp.maximum(self.gaps, 0).astype(self.left.dtype)[None, :], self.right)

    def resolved(self) -> Self:
        """The split with a positive τ: one that is all but 0 moves up to the rounding of the values."""
        eps, top = trees.epsilon(self.values), self.values[0]
        keep = self.threshold > eps**2 * top
        threshold = jnp.where(keep, self.threshold, jnp.where(eps * top > 0, 16 * eps * top, 1))
        return self._replace(threshold=threshold, gaps=jnp.where(keep, self.gaps, self.values - threshold))


def _root(split: _Split, v: Array, ratio: Array) -> tuple[Array, Array]:
    """V and R for τ = ratio·split.threshold, in the right singular basis and in units of that threshold."""
    unit = split.threshold
    fixed = split.left * (split.values / unit).astype(v.dtype)[None, :]
    moved = trees.times(1 / unit, product(change(v), adjoint(split.right)))
    half = product(adjoint(fixed + moved / 2), moved)
    excess = split.gaps / unit * (split.values / unit + 1) - change(ratio**2)
    positive = matrix_positive_part(diagonal(excess, v) + half + adjoint(half))
    return fixed + moved, matrix_root(positive + diagonal(jnp.full_like(excess, ratio**2), v))


def _shrinkage(split: _Split, v: Array, threshold: Array) -> Array:
    resolved = split.resolved()
    ratio = 1 + jnp.where(resolved.threshold == split.threshold, change(threshold), 0) / resolved.threshold
    rotated, root = _root(resolved, v, ratio)
    return v - trees.times(threshold, product(rotated, product(matrix_inverse(root), split.right)))


def _sum_above(split: _Split, v: Array) -> Array:
    """The sum of the singular values above the threshold, plus a constant."""
    split = split.resolved()
    return split.threshold * jnp.trace(_root(split, v, jnp.ones_like(split.threshold))[1]).real


def _norm(_: None, x: Array) -> Array:
    left, values, right = _decompose(x)
    return _sum_above(_Split(left, values, right, jnp.zeros_like(values[0]), values), x)


def _ball_projection(split: _Split, v: Array, radius: Array) -> Array:
    count = jnp.maximum(jnp.sum(split.gaps > 0), 1).astype(radius.dtype)
    rise = jnp.where(split.threshold > 0, change(_sum_above(split, v) - radius) / count, 0)
    return _shrinkage(split, v, split.threshold + rise)


class _Spectral(Term):
    """A function of the singular values. Subclasses write the prox for a matrix that is not wide."""

    def bind(self, x: PyTree) -> Self:
        require_axes(x, 2, type(self).__name__)
        return self

    def apply_prox(self, v: Array, step: Array) -> Array:
        return self._prox(v, step) if v.shape[0] >= v.shape[1] else self._prox(v.T, step).T

    def _prox(self, v: Array, step: Array) -> Array:
        raise NotImplementedError


class Nuclear(_Spectral):
    """The nuclear norm of a real or complex matrix, h(x) = w Σσᵢ(x).

    Args:
        weight: A scalar. It may be 0 or ∞.

    Examples:
        >>> from jaxprox import prox
        >>> prox.Nuclear(2.0).prox([[2.0, 1.0], [1.0, 2.0]]).round(6).tolist()
        [[0.5, 0.5], [0.5, 0.5]]
    """

    weight: Scalar = scalar(NONNEGATIVE)

    def value(self, x: Array) -> Array:
        tall = x if x.shape[0] >= x.shape[1] else x.T
        return weighted(like(self.weight, x), derived_as(_norm, jnp.sum(_singular_values(x)), None, (tall,)))

    def _prox(self, v: Array, step: Array) -> Array:
        weight, pinned = split_infinite(like(self.weight, v))
        left, values, right = _decompose(v)
        threshold = lax.stop_gradient(step * weight)
        split = _Split(left, values, right, threshold, values - threshold)
        x = jnp.where(threshold == 0, v, split.shrunk())
        vanishes = pinned | (values[0] < threshold)  # so that the derivatives are 0, and not rounding noise
        return jnp.where(vanishes, 0, derived_as(_shrinkage, x, split, (v, step * weight)))


class NuclearBall(_Spectral):
    """The constraint Σσᵢ(x) ≤ radius, for a real or complex matrix.

    Args:
        radius: A scalar. It may be 0 or ∞.

    Examples:
        >>> from jaxprox import prox
        >>> prox.NuclearBall(1.0).prox([[2.0, 1.0], [1.0, 2.0]]).round(6).tolist()
        [[0.5, 0.5], [0.5, 0.5]]
    """

    radius: Scalar = scalar(NONNEGATIVE)

    def value(self, x: Array) -> Array:
        values = _singular_values(x)
        noise = 2 * values.size * trees.epsilon(x) * values[0]  # what rounding puts in place of the zeros
        return indicator(at_most(jnp.sum(values) - noise, like(self.radius, x)), x)

    def _prox(self, v: Array, step: Array) -> Array:
        radius, unbounded = split_infinite(like(self.radius, v))
        left, values, right = _decompose(v)
        inside = unbounded | (jnp.sum(values) <= radius)
        simplex = Simplex().replace(total=lax.stop_gradient(radius))
        kept = jnp.where(inside, values, simplex.apply_prox(values, jnp.ones_like(radius)))
        threshold = jnp.maximum(values[0] - kept[0], 0)
        gaps = jnp.where(kept > 0, kept, jnp.minimum(values - threshold, 0))
        split = _Split(left, values, right, threshold, gaps)
        x = derived_as(_ball_projection, jnp.where(inside, v, split.shrunk()), split, (v, radius))
        return jnp.where(unbounded | (radius > 0), x, trees.times(radius, product(left[:, :1], right[:1])))
