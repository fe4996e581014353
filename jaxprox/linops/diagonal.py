"""Operators that act on each entry alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import forwarded
from jaxprox.linops.grid import OnGrid, read_sizes
from jaxprox.linops.operator import Operator
from jaxprox.numerics.dtypes import Scalar, floating_dtype, in_precision, promote


class Identity(OnGrid):
    """The identity, x ↦ x.

    Args:
        shape: The shape of x.

    Examples:
        >>> from jaxprox import linops
        >>> print(linops.Identity(2)([1.0, 2.0]))
        [1. 2.]
    """

    unitary = True

    def __init__(self, shape: Any) -> None:
        self.shape = read_sizes(shape, "shape")

    def forward(self, x: Array) -> Array:
        return x

    def backward(self, y: Array) -> Array:
        return y

    def magnitudes(self, power: int) -> "Identity":
        return self

    def _norm(self, real: np.dtype) -> Scalar:
        return 1.0


class Mask(Operator):
    """The entrywise product x ↦ mask·x. Hidden entries become zero, so the shape does not change.

    Args:
        mask: An array with the shape of x: booleans, true where x is kept, or real or complex weights.

    Examples:
        >>> from jaxprox import linops
        >>> print(linops.Mask([True, False, True])([1.0, 2.0, 3.0]))
        [1. 0. 3.]
    """

    mask: Any

    input_shape = forwarded("mask.shape")
    output_shape = forwarded("mask.shape")

    def __init__(self, mask: Any) -> None:
        self.mask = as_array(mask, "mask")
        if not (self.mask.ndim and self.mask.size):
            raise ValueError(
                f"`mask` must be an array with the shape of x, not empty; got shape {self.mask.shape}. "
                "For a single weight c, use `c * linops.Identity(shape)`."
            )

    @property
    def dtype(self) -> np.dtype | None:
        return floating_dtype(self.mask)

    def forward(self, x: Array) -> Array:
        if self.mask.dtype == bool:  # a hidden NaN becomes zero too
            return jnp.where(self.mask, x, 0)
        weights, x = promote(self.mask, x)
        return weights * x

    def backward(self, y: Array) -> Array:
        return jnp.conj(self.forward(jnp.conj(y)))

    def _norm(self, real: np.dtype) -> Scalar:
        return jnp.max(jnp.abs(in_precision(self.mask, real)))
