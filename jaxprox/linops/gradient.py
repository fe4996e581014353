"""The discrete gradient of a signal, an image or a volume."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.linops.grid import OnGrid, read_grid
from jaxprox.numerics.dtypes import Scalar


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    """Adds zeros along one axis."""
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, np.zeros((), x.dtype), widths)


class Gradient(OnGrid):
    """Forward differences along each axis, stacked into an array of shape (ndim, *shape).

    In one dimension (Dx)ᵢ = xᵢ₊₁ − xᵢ, and the last difference is zero. The adjoint is minus the
    divergence, and ‖D‖² = Σ 4·cos²(π/2n) over the lengths n of the axes, which is below 8 for an image.

    Args:
        shape: The shape of x.

    Examples:
        >>> from jaxprox import linops
        >>> print(linops.Gradient(4)([1.0, 2.0, 4.0, 7.0]))
        [[1. 2. 3. 0.]]
    """

    def __init__(self, shape: Any) -> None:
        self.shape = read_grid(shape)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (len(self.shape), *self.shape)

    def forward(self, x: Array) -> Array:
        return jnp.stack([_pad(jnp.diff(x, axis=axis), axis, 0, 1) for axis in range(x.ndim)])

    def backward(self, y: Array) -> Array:
        used = [lax.slice_in_dim(y[axis], 0, size - 1, axis=axis) for axis, size in enumerate(self.shape)]
        terms = [_pad(part, axis, 1, 0) - _pad(part, axis, 0, 1) for axis, part in enumerate(used)]
        return sum(terms[1:], terms[0])

    def _norm(self, real: np.dtype) -> Scalar:
        return 2 * math.hypot(*(math.sin(math.pi * (size - 1) / (2 * size)) for size in self.shape))
