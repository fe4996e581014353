"""Losses with a kink for each sample. They are not smoothed: a solve splits them off."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import PROPER_FRACTION, Range, Rule
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.margins import Margin
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.links import Link
from jaxprox.problem.loss import Absent
from jaxprox.problem.smooth import Curvature
from jaxprox.problem.term import Term

_ORDERED = Range(lambda left, right: left <= right, "at most `right`")
_OUTLIER = 10  # times the geometric mean of the residuals, which is 5 standard deviations of normal ones
_LEAST_SHARE = 1e-12  # of the mean penalty, for a sample of weight 0


def _costs(z: Array, kink: Array, left: Array, right: Array) -> Array:
    return jnp.where(z > kink, right, left) * (z - kink)


class Pinball(Term):
    """Σ max(left·(z − kink), right·(z − kink)), for arrays like z."""

    kink: Array
    left: Array
    right: Array

    separable: ClassVar[bool] = True

    def rules(self) -> Iterator[Rule]:
        yield Rule("left", _ORDERED, (self.left, self.right))

    def __mul__(self, factor: Scalar) -> Term:
        return self.replace(left=trees.times(factor, self.left), right=trees.times(factor, self.right))

    def value(self, x: Array) -> Array:
        return jnp.sum(_costs(x, self.kink, self.left, self.right))

    def apply_prox(self, v: Array, step: Array) -> Array:
        above, below = v - step * self.right, v - step * self.left
        return jnp.where(above > self.kink, above, jnp.where(below < self.kink, below, self.kink))

    def multiplier(self, u: Array, penalty: Array) -> Array:
        slope = u - penalty * self.kink
        return jnp.where(slope >= self.right, self.right, jnp.where(slope <= self.left, self.left, slope))


class _Predictor(Link):
    """The image of a linear model."""

    model: LinearModel

    def forward(self, x: PyTree) -> Array:
        return self.model.image(x)

    def adjoint(self, y: Array, like: PyTree) -> PyTree:
        return self.model.gradient_from(y, like)


class _OnSamples(Coupling):
    """A `Pinball` of a linear model's image, which knows its scales and its column means."""

    def curvature(self, weights: Array, x: PyTree) -> Curvature:
        known = self.links[0].model.weighted_curvature(weights, x)  # type: ignore[attr-defined]
        return super().curvature(weights, x) if known is None or known.diagonal is None else known

    def natural_weights(self, image: Array) -> Array:
        """For each target, the multiple of the samples' weights whose quadratic has twice the loss."""
        spans = self.term.right - self.term.left

        def totals(terms: Array) -> Array:
            return jnp.sum(terms, axis=0, keepdims=True)

        misses = jnp.abs(self.centred(image))
        counted = spans * jnp.sign(misses)
        typical = jnp.exp(totals(counted * jnp.log(jnp.where(misses > 0, misses, 1))) / totals(counted))
        misses = jnp.fmin(misses, _OUTLIER * typical)
        factors = totals(spans * misses) / totals(spans * misses**2)
        weights = spans * jnp.where((factors > 0) & (factors < jnp.inf), factors, 1)
        mean = totals(weights) / len(weights)
        return jnp.maximum(weights, _LEAST_SHARE * jnp.where(mean > 0, mean, 1))

    def centred(self, z: Array) -> Array:
        return z - self.term.kink

    def components(self, sizes: Array) -> Array | None:
        return jnp.sum(sizes, axis=0).ravel() if sizes.ndim > 1 else None


class Piecewise(LinearModel):
    """A loss that is linear on both sides of a kink. Subclasses write `_pieces`."""

    splits: ClassVar[bool] = True

    def _pieces(self, target: Array) -> tuple[Array, Array, Array]:
        """The kink, and the slopes to its left and right."""
        raise NotImplementedError

    def _penalty(self, z: Array, target: Array) -> Array:
        return _costs(z, *self._pieces(target))

    def _slope(self, z: Array, target: Array) -> Array:
        kink, left, right = self._pieces(target)
        return jnp.where(z > kink, right, jnp.where(z < kink, left, 0))

    def split(self) -> tuple[Any, list[Any]]:
        shift, target = self._at_zero()
        kink, left, right = self._pieces(target)
        term = Pinball(kink - shift, self.weigh(left), self.weigh(right))
        return Absent(self.intercept), [_OnSamples(term, (_Predictor(self),), cached=True, finite=True)]


class Quantile(Piecewise):
    """Quantile regression: f(x) = Σᵢ weightsᵢ·max(τrᵢ, (τ − 1)rᵢ), where r = b − Ax.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        b: The measurements.
        tau: The quantile τ, strictly between 0 and 1.
        weights: A weight for each sample.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> f = losses.Quantile([[1.0], [1.0], [1.0]], [1.0, 2.0, 100.0], 0.5)
        >>> print(jaxprox.solve(f).x.round(3))  # the median
        [2.]
    """

    tau: Scalar = scalar(PROPER_FRACTION)

    of_residual: ClassVar[bool] = True

    def __init__(
        self,
        A: Any,
        b: Any,
        tau: Scalar = 0.5,
        *,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self.tau = tau
        self._read(A, b, "b", weights, intercept, offset)

    def _pieces(self, target: Array) -> tuple[Array, Array, Array]:
        tau = trees.times(self.tau, jnp.ones_like(target))
        return target, -tau, 1 - tau


class Hinge(Piecewise, Margin):
    """The loss of a support vector machine: f(x) = Σᵢ weightsᵢ·max(0, 1 − yᵢ(Ax)ᵢ).

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        y: The labels, in {−1, 1}, in {0, 1} or boolean.
        weights: A weight for each sample.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> f = losses.Hinge([[2.0], [-2.0]], [1, -1])
        >>> print(jaxprox.solve(f, prox.SquaredL2(1.0)).x.round(3))
        [0.5]
    """

    __init__ = Margin.__init__

    def _pieces(self, target: Array) -> tuple[Array, Array, Array]:
        sign = jnp.where(target == 0, -1, target)
        return sign, jnp.minimum(-sign, 0), jnp.maximum(-sign, 0)
