"""Losses for amounts, with the log link and a variance that is a power of the mean."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import Range, Rule
from jaxprox.losses.log_link import LogLink
from jaxprox.numerics import platform
from jaxprox.numerics.dtypes import Scalar

_POWERS = Range(lambda p: (p >= 1) & (p <= 2), "from 1 to 2, where the loss is convex")
_POSITIVE = Range(
    lambda y: ~(y <= 0), "positive (for amounts that may be zero, use `Tweedie` with a power below 2)"
)
_POSITIVE_FOR_GAMMA = Range(lambda y, power: ~((y == 0) & (power == 2)), "positive if `power` is 2")
_NONNEGATIVE = Range(lambda y: ~(y < 0), "zero or positive")


def _reach(z: Array) -> float:
    """The largest z whose exponential can be multiplied by any moderate target."""
    return math.log(platform.range_of(z.dtype).max) / 2


class Amounts(LogLink):
    """A loss with exponentials of z of either sign."""

    def _is_computable(self, z: Array, target: Array) -> Array:
        return super()._is_computable(z, target) & (jnp.abs(z) < _reach(z))


class Gamma(Amounts):
    """Gamma regression with the log link: f(x) = Σᵢ weightsᵢ·(zᵢ + yᵢ·exp(−zᵢ)), where z = Ax.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        y: The amounts, all positive.
        weights: A weight for each sample. If `y` holds means of several amounts, these are their numbers.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> print(jaxprox.solve(losses.Gamma([[1.0], [1.0]], [0.5, 3.5])).x.round(4))  # log 2
        [0.6931]
    """

    def __init__(
        self, A: Any, y: Any, *, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        self._read(A, y, "y", weights, intercept, offset)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield self.target_rule(_POSITIVE)

    @property
    def _power(self) -> Scalar:
        return 2.0

    def _penalty(self, z: Array, target: Array) -> Array:
        return z + target * jnp.exp(-z)

    def _slope(self, z: Array, target: Array) -> Array:
        return 1 - target * jnp.exp(-z)


def _integral(rate: Array, z: Array) -> Array:
    """An antiderivative of exp(rate·z)."""
    return jnp.where(rate == 0, z, jnp.exp(rate * z) / jnp.where(rate == 0, 1, rate))


def _held(z: Array, target: Array) -> Array:
    """z, held where a target of zero would multiply an exponential that overflows."""
    return jnp.where((target == 0) & (z < -_reach(z)), -_reach(z), z)


class Tweedie(Amounts):
    """Tweedie regression with the log link, for amounts of mean μ = exp(Ax) and a variance that grows as μᵖ.

    f(x) = Σᵢ weightsᵢ·(μᵢ²⁻ᵖ/(2 − p) − yᵢ·μᵢ¹⁻ᵖ/(1 − p)). For p = 1 it is `Poisson`, and for p = 2 `Gamma`.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        y: The amounts. They may be zero, unless p is 2.
        power: The power p, from 1 to 2.
        weights: A weight for each sample. If `y` holds amounts per exposure, these are the exposures.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> print(jaxprox.solve(losses.Tweedie([[1.0], [1.0]], [0.0, 4.0], 1.5)).x.round(4))  # log 2
        [0.6931]
    """

    power: Scalar = scalar(_POWERS)

    def __init__(
        self,
        A: Any,
        y: Any,
        power: Scalar,
        *,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self.power = power
        self._read(A, y, "y", weights, intercept, offset)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield (rule := self.target_rule(_NONNEGATIVE))
        yield Rule("y", _POSITIVE_FOR_GAMMA, (*rule.values, self.power))

    @property
    def _power(self) -> Scalar:
        return self.power

    def _penalty(self, z: Array, target: Array) -> Array:
        power = jnp.asarray(self.power).astype(z.dtype)
        return _integral(2 - power, z) - target * _integral(1 - power, _held(z, target))

    def _slope(self, z: Array, target: Array) -> Array:
        power = jnp.asarray(self.power).astype(z.dtype)
        return jnp.exp((2 - power) * z) - target * jnp.exp((1 - power) * _held(z, target))
