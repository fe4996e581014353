"""Losses for counts."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import entrywise, scalar
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE, POSITIVE, Range, Rule
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.log_link import LogLink
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import Scalar

_COUNTS = Range(lambda y: ~(y < 0), "zero or positive")


class Counts(LinearModel):
    """A loss whose targets are counts, and whose curvature has no useful bound."""

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield self.target_rule(_COUNTS)

    def _is_computable(self, z: Array, target: Array) -> Array:
        return super()._is_computable(z, target) & (target >= 0)

    def _most_curvature(self) -> None:
        return None


class Poisson(LogLink, Counts):
    """Poisson regression with the log link: f(x) = Σᵢ weightsᵢ·(exp(zᵢ) − yᵢzᵢ), where z = Ax.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        y: The counts, or rates.
        weights: A weight for each sample. If `y` holds counts per exposure, these are the exposures.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax: for counts, the log of the exposure.

    Examples:
        >>> print(jaxprox.solve(losses.Poisson([[1.0], [1.0]], [1, 3])).x.round(4))  # log 2
        [0.6931]
    """

    def __init__(
        self, A: Any, y: Any, *, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        self._read(A, y, "y", weights, intercept, offset)

    def _is_computable(self, z: Array, target: Array) -> Array:
        return super()._is_computable(z, target) & (z < math.log(platform.range_of(z.dtype).max) - 1)

    def _penalty(self, z: Array, target: Array) -> Array:
        return jnp.exp(z) - target * z

    def _slope(self, z: Array, target: Array) -> Array:
        return jnp.exp(z) - target


class NegativeBinomial(LogLink, Counts):
    """Negative binomial regression with the log link, for counts of mean μ = exp(Ax) and variance μ + μ²/θ.

    f(x) = Σᵢ weightsᵢ·(θ·log(1 + μᵢ/θ) + yᵢ·log(1 + θ/μᵢ)). That is the negative log-likelihood, less the
    log-gamma terms, which do not depend on x.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        y: The counts.
        theta: The positive number θ. The larger it is, the nearer the model is to Poisson's.
        weights: A weight for each sample.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax: the log of the exposure.

    Examples:
        >>> print(jaxprox.solve(losses.NegativeBinomial([[1.0], [1.0]], [0, 4], 1.5)).x.round(4))  # log 2
        [0.6931]
    """

    theta: Scalar = scalar(POSITIVE)

    def __init__(
        self,
        A: Any,
        y: Any,
        theta: Scalar,
        *,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self.theta = theta
        self._read(A, y, "y", weights, intercept, offset)

    def null_intercept(self) -> Array | None:
        return super().null_intercept() if self.offset is None else None

    def _odds(self, z: Array) -> tuple[Array, Array]:
        """θ and log(μ/θ)."""
        theta = jnp.asarray(self.theta).astype(z.dtype)
        return theta, z - jnp.log(theta)

    def _penalty(self, z: Array, target: Array) -> Array:
        theta, odds = self._odds(z)
        return theta * jax.nn.softplus(odds) + target * jax.nn.softplus(-odds)

    def _slope(self, z: Array, target: Array) -> Array:
        theta, odds = self._odds(z)
        # The derivative of `sigmoid` rounds to zero on the right, where a large count makes it matter.
        small = jax.nn.sigmoid(jnp.where(odds > 0, -odds, odds))
        return jnp.where(odds > 0, theta - (theta + target) * small, (theta + target) * small - target)


class PoissonKL(Counts):
    """The Kullback-Leibler divergence f(x) = Σᵢ weightsᵢ·(zᵢ − yᵢ + yᵢ·log(yᵢ/zᵢ)), for z = Ax + background.

    It is infinite where z is negative, so use it with `prox.NonNegative` or the like. It is often infinite at
    zero too, so `x0` defaults to ones.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        y: The counts.
        background: The mean count without a signal: a scalar, or an array like `y`.
        weights: A weight for each sample.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> f = losses.PoissonKL([[1.0], [1.0]], [2, 4], background=1.0)
        >>> jaxprox.solve(f, prox.NonNegative()).x.round(4).tolist()
        [2.0]
    """

    background: Any = entrywise(FINITE_NONNEGATIVE)

    start = 1.0

    def __init__(
        self,
        A: Any,
        y: Any,
        background: Any = 0.0,
        *,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self.background = as_array(background, "background")
        self._read(A, y, "y", weights, intercept, offset)
        if np.shape(self.background) not in ((), self.target.shape):
            raise ValueError(
                f"PoissonKL: `background` has shape {self.background.shape}, but `y` has "
                f"{self.target.shape}. Pass a scalar, or an array like `y`."
            )

    def _mean(self, z: Array, target: Array) -> tuple[Array, Array, Array]:
        """The mean, y over the mean, and where the mean is outside the domain by more than rounding."""
        mean = z + jnp.asarray(self.background).astype(z.dtype)
        rounding = 64 * trees.epsilon(z) * jnp.max(jnp.abs(mean))
        outside = jnp.where(target > 0, mean <= 0, mean < -rounding)
        ratio = target / jnp.where((target == 0) | outside, 1, mean)
        if self.weights is not None:  # a sample that is left out does not limit the domain
            outside &= self.weigh(jnp.ones_like(z)) > 0
        return mean, ratio, outside

    def _penalty(self, z: Array, target: Array) -> Array:
        mean, ratio, outside = self._mean(z, target)
        return jnp.where(outside, jnp.inf, mean - target + target * jnp.log(jnp.where(target == 0, 1, ratio)))

    def _slope(self, z: Array, target: Array) -> Array:
        _, ratio, outside = self._mean(z, target)
        return jnp.where(outside, jnp.nan, 1 - ratio)
