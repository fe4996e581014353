"""Lowering the resolution of a signal, an image or a volume."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.node import static
from jaxprox.linops.grid import OnGrid, read_choice, read_grid, read_sizes
from jaxprox.numerics.dtypes import Scalar

_MOST_SLICES = 8  # on a CPU, adding a few strided slices is several times faster than a reduction


def _sum_blocks(x: Array, axis: int, step: int) -> Array:
    if step > _MOST_SLICES:
        return jnp.sum(x.reshape(*x.shape[:axis], -1, step, *x.shape[axis + 1 :]), axis + 1)
    slices = [lax.slice_in_dim(x, start, None, step, axis) for start in range(step)]
    return sum(slices[1:], slices[0])


class Downsample(OnGrid):
    """Reduces each block of `factor` entries along every axis to one entry.

    Args:
        shape: The shape of x.
        factor: The side of a block: an integer, or one for each axis.
        mode: `"subsample"` keeps the first entry of each block, as `x[::factor]` does. `"sum"` and `"mean"`
            add and average its entries, and need `factor` to divide `shape`.

    Examples:
        >>> from jaxprox import linops
        >>> print(linops.Downsample(4, 2, mode="sum")([1.0, 2.0, 3.0, 4.0]))
        [3. 7.]
    """

    factor: tuple[int, ...] = static()
    mode: str = static()

    def __init__(self, shape: Any, factor: Any, mode: str = "subsample") -> None:
        self.shape = read_grid(shape)
        self.factor = read_sizes(factor, "factor") * (1 if np.iterable(factor) else len(self.shape))
        self.mode = read_choice(mode, "mode", ("subsample", "sum", "mean"))
        if len(self.factor) != len(self.shape):
            raise ValueError(
                f"`factor` must be an integer or one for each axis of {self.shape}; got {factor}."
            )
        if mode != "subsample" and np.mod(self.shape, self.factor).any():
            raise ValueError(
                f"`factor` must divide `shape` for {mode!r}; got {factor} and {self.shape}. Crop or pad x."
            )

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(-(-n // step) for n, step in zip(self.shape, self.factor, strict=True))

    @property
    def _weight(self) -> float:
        return 1 / math.prod(self.factor) if self.mode == "mean" else 1.0

    def forward(self, x: Array) -> Array:
        if self.mode == "subsample":
            return lax.slice(x, (0,) * x.ndim, x.shape, self.factor)
        for axis, step in enumerate(self.factor):
            x = _sum_blocks(x, axis, step)
        return self._weight * x

    def backward(self, y: Array) -> Array:
        if self.mode == "subsample":
            gaps = [
                (0, (size - 1) % step, step - 1) for size, step in zip(self.shape, self.factor, strict=True)
            ]
            return lax.pad(y, np.zeros((), y.dtype), gaps)
        for axis, step in enumerate(self.factor):
            y = jnp.repeat(y, step, axis)
        return self._weight * y

    def _norm(self, real: np.dtype) -> Scalar:
        return 1.0 if self.mode == "subsample" else self._weight * math.sqrt(math.prod(self.factor))
