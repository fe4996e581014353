"""Losses for two classes, which are functions of the margin y·z."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import POSITIVE, Range, Rule
from jaxprox.losses.linear import LinearModel
from jaxprox.numerics.dtypes import Scalar

_LABELS = Range(
    lambda y: ((y == 1) | (y == 0) | (y == -1) | ~(abs(y) < np.inf)) & ~((y == 0) & (y == -1).any()),
    "labels in {0, 1} or in {−1, 1} (for others, pass `y == positive_label`)",
)
_PROPORTIONS = Range(
    lambda y: _LABELS.holds(y) | ((y >= 0) & (y <= 1) & ~(y == -1).any()),
    "labels in {0, 1} or in {−1, 1} (for others, pass `y == positive_label`), or proportions (for counts, "
    "pass `y=successes / trials` and `weights=trials`)",
)


class Margin(LinearModel):
    """φ(z, y) = ψ(y·z) for labels ±1; 0 is read as −1. Subclasses write `_cost` (ψ), `_pressure` (−ψ′)."""

    allowed_targets: ClassVar[Range] = _LABELS

    def __init__(
        self, A: Any, y: Any, *, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        y = as_array(y, "y")
        if y.shape[1:] == (1,):
            raise ValueError(f"{type(self).__name__}: `y` has shape {y.shape}. Flatten it with `y.ravel()`.")
        self._read(A, y, "y", weights, intercept, offset, labels=True)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield self.target_rule(self.allowed_targets)

    def classes(self) -> Array | None:
        return (self.target > 0).astype(jnp.int32) if self.target.ndim == 1 else None

    def _penalty(self, z: Array, target: Array) -> Array:
        return self._cost(jnp.where(target == 0, -1, target) * z)

    def _slope(self, z: Array, target: Array) -> Array:
        sign = jnp.where(target == 0, -1, target)
        return -sign * self._pressure(sign * z)

    def _cost(self, margin: Array) -> Array:
        raise NotImplementedError

    def _pressure(self, margin: Array) -> Array:
        raise NotImplementedError


def _majority(target: Array) -> tuple[Array, Array]:
    """The more frequent label as ±1, and the share of the other. A small loss then keeps all its digits."""
    positive = target > 0.5
    sign = jnp.where(positive, 1, -1).astype(target.dtype)
    return sign, jnp.where(positive, 1 - target, jnp.where(target == -1, 0, target))


class Logistic(Margin):
    """f(x) = Σᵢ weightsᵢ·log(1 + exp(−yᵢ(Ax)ᵢ)), for labels yᵢ = ±1.

    For a proportion p of successes, the sample counts p times with the label 1 and 1 − p times with −1.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        y: The labels, in {−1, 1}, in {0, 1} or boolean, or proportions from 0 to 1.
        weights: A weight for each sample. A 0/1 mask selects a fold. For proportions, the numbers of trials.
        intercept: Whether x is a pair of coefficients and intercept. A single `h` applies to the first alone.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> f = losses.Logistic([[1.0], [1.0], [1.0]], [1, 1, 0])
        >>> print(jaxprox.solve(f).x.round(4))  # log 2
        [0.6931]
    """

    twice_smooth: ClassVar[bool] = True
    allowed_targets: ClassVar[Range] = _PROPORTIONS

    def __init__(
        self, A: Any, y: Any, *, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        super().__init__(A, y, weights=weights, intercept=intercept, offset=offset)

    def null_intercept(self) -> Array | None:
        if self.offset is not None:
            return None
        positive = jnp.maximum(self.target, 0)
        return jnp.log(self._mean_of(positive) / self._mean_of(1 - positive))

    def _penalty(self, z: Array, target: Array) -> Array:
        sign, minority = _majority(target)
        return jax.nn.softplus(-sign * z) + minority * sign * z

    def _slope(self, z: Array, target: Array) -> Array:
        sign, minority = _majority(target)
        return sign * (minority - jax.nn.sigmoid(-sign * z))

    def _most_curvature(self) -> Scalar:
        return 0.25


class SquaredHinge(Margin):
    """f(x) = Σᵢ weightsᵢ·max(0, 1 − yᵢ(Ax)ᵢ)².

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        y: The labels, in {−1, 1}, in {0, 1} or boolean.
        weights: A weight for each sample.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> float(losses.SquaredHinge([[1.0], [2.0]], [-1, 1])([1.0]))
        4.0
    """

    def __init__(
        self, A: Any, y: Any, *, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        super().__init__(A, y, weights=weights, intercept=intercept, offset=offset)

    def _cost(self, margin: Array) -> Array:
        return self._pressure(margin) ** 2 / 4

    def _pressure(self, margin: Array) -> Array:
        return jnp.where(margin >= 1, 0, 2 * (1 - margin))

    def _most_curvature(self) -> Scalar:
        return 2.0


class SmoothedHinge(Margin):
    """f(x) = Σᵢ weightsᵢ·S(1 − yᵢ(Ax)ᵢ), where S(s) is 0 below 0, s²/(2δ) up to δ, and s − δ/2 beyond.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        y: The labels, in {−1, 1}, in {0, 1} or boolean.
        delta: The width δ of the rounded corner.
        weights: A weight for each sample.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> float(losses.SmoothedHinge([[1.0], [2.0]], [-1, 1], delta=1.0)([1.0]))
        1.5
    """

    delta: Scalar = scalar(POSITIVE)

    def __init__(
        self,
        A: Any,
        y: Any,
        delta: Scalar = 1.0,
        *,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self.delta = delta
        super().__init__(A, y, weights=weights, intercept=intercept, offset=offset)

    def _cost(self, margin: Array) -> Array:
        pressure = self._pressure(margin)
        return pressure * (1 - margin - jnp.asarray(self.delta).astype(margin.dtype) * pressure / 2)

    def _pressure(self, margin: Array) -> Array:
        share = (1 - margin) / jnp.asarray(self.delta).astype(margin.dtype)
        return jnp.where(share <= 0, 0, jnp.where(share >= 1, 1, share))

    def _most_curvature(self) -> Scalar:
        return 1 / self.delta
