"""Losses on the residual of a linear model."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import POSITIVE
from jaxprox.losses.linear import LinearModel
from jaxprox.numerics.dtypes import Scalar, is_complex


class LeastSquares(LinearModel):
    """f(x) = ½ Σᵢ weightsᵢ·|(Ax − b)ᵢ|², real or complex.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        b: The measurements. With a matrix `A`, the shape (m, k) gives k targets and an x of shape (n, k).
        weights: A weight for each sample, or each entry of `b`. A 0/1 mask selects a fold.
        intercept: Whether x is a pair of coefficients and intercept. A single `h` applies to the first alone.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> f = losses.LeastSquares([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], intercept=True)
        >>> slope, intercept = jaxprox.solve(f).x
        >>> slope.round(4).tolist(), round(float(intercept), 4)
        ([2.0], 1.0)
    """

    real_only: ClassVar[bool] = False
    twice_smooth: ClassVar[bool] = True
    of_residual: ClassVar[bool] = True
    quadratic = True

    def __init__(
        self, A: Any, b: Any, *, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        self._read(A, b, "b", weights, intercept, offset)

    def null_intercept(self) -> Array:
        return self._mean_of(self._at_zero()[1])

    def _penalty(self, z: Array, target: Array) -> Array:
        residual = z - target
        return (residual.real**2 + residual.imag**2 if is_complex(z) else residual**2) / 2

    def _slope(self, z: Array, target: Array) -> Array:
        return z - target


class Huber(LinearModel):
    """f(x) = Σᵢ weightsᵢ·H((Ax − b)ᵢ), where H(r) is r²/2 for |r| ≤ δ and δ|r| − δ²/2 beyond.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        b: The measurements.
        delta: The residual δ at which the loss turns linear.
        weights: A weight for each sample.
        intercept: Whether x is a pair of coefficients and intercept.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> f = losses.Huber([[1.0], [1.0], [1.0]], [1.0, 1.0, 100.0], delta=1.0)
        >>> jaxprox.solve(f).x.round(4).tolist()
        [1.5]
    """

    delta: Scalar = scalar(POSITIVE)

    of_residual: ClassVar[bool] = True

    def __init__(
        self,
        A: Any,
        b: Any,
        delta: Scalar = 1.0,
        *,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self.delta = delta
        self._read(A, b, "b", weights, intercept, offset)

    def _penalty(self, z: Array, target: Array) -> Array:
        slope = self._slope(z, target)
        return slope * (z - target - slope / 2)

    def _slope(self, z: Array, target: Array) -> Array:
        residual, delta = z - target, jnp.asarray(self.delta).astype(z.dtype)
        return jnp.where(jnp.abs(residual) > delta, delta * jnp.sign(residual), residual)
