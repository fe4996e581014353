"""The discrete gradient of a signal, an image or a volume."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.node import forwarded, static
from jaxprox.linops.grid import OnGrid, read_grid
from jaxprox.numerics.dtypes import Scalar


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    """Adds zeros along one axis."""
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, np.zeros((), x.dtype), widths)


class Differences(OnGrid):
    """Forward differences along some axes, stacked. With `sums`, the neighbours are added instead."""

    axes: tuple[int, ...] = static()
    sums: bool = static(default=False)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (len(self.axes), *self.shape)

    def _join(self, later: Array, earlier: Array) -> Array:
        return later + earlier if self.sums else later - earlier

    def forward(self, x: Array) -> Array:
        def along(axis: int) -> Array:
            later, earlier = (
                lax.slice_in_dim(x, start, end, axis=axis) for start, end in ((1, None), (0, -1))
            )
            return _pad(self._join(later, earlier), axis, 0, 1)

        return jnp.stack([along(axis) for axis in self.axes])

    def backward(self, y: Array) -> Array:
        def along(part: Array, axis: int) -> Array:
            used = lax.slice_in_dim(part, 0, -1, axis=axis)
            return self._join(_pad(used, axis, 1, 0), _pad(used, axis, 0, 1))

        terms = list(map(along, y, self.axes))
        return sum(terms[1:], terms[0])

    def magnitudes(self, power: int) -> "Differences":
        return self.replace(sums=True)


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

    @property
    def _differences(self) -> Differences:
        return Differences(self.shape, tuple(range(len(self.shape))))

    forward = forwarded("_differences.forward")
    backward = forwarded("_differences.backward")
    magnitudes = forwarded("_differences.magnitudes")

    def _norm(self, real: np.dtype) -> Scalar:
        return 2 * math.hypot(*(math.sin(math.pi * (size - 1) / (2 * size)) for size in self.shape))
