"""Orthogonal wavelet transforms."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.node import static
from jaxprox.linops.grid import OnGrid, read_choice, read_grid, read_sizes
from jaxprox.numerics.dtypes import Scalar

_MOMENTS = {"haar": 1} | {f"db{count}": count for count in range(1, 11)}


@functools.cache
def _daubechies(moments: int) -> np.ndarray:
    """The low-pass and high-pass filters with N vanishing moments, as two rows of 2N taps.

    The low-pass response has the squared modulus 2·(1 − y)ᴺ·Σₖ C(N − 1 + k, k)·yᵏ, for k < N and
    y = (2 − z − 1/z)/4. Daubechies's filter is the factor with no zeros outside the unit circle.
    """
    polynomial = [math.comb(moments - 1 + k, k) / 4**k for k in reversed(range(moments))]
    middle = 1 - np.roots(polynomial).astype(complex) / 2  # (z + 1/z)/2 at each root
    zeros = middle + np.sqrt(middle**2 - 1)
    low = np.poly([*[-1.0] * moments, *np.where(abs(zeros) < 1, zeros, 1 / zeros)]).real
    low *= math.sqrt(2) / low.sum()
    return np.stack([low, low[::-1] * (-1) ** np.arange(len(low))])


def _wrap(x: Array, axis: int, width: int) -> Array:
    return jnp.pad(x, [(width, width) if i == axis else (0, 0) for i in range(x.ndim)], mode="wrap")


def _combine(weights: np.ndarray, arrays: list[Array]) -> Array:
    terms = [float(weight) * array for weight, array in zip(weights, arrays, strict=True)]
    return sum(terms[1:], terms[0])


def _split(x: Array, axis: int, filters: np.ndarray) -> Array:
    """One level along one axis: the approximation, followed by the detail."""
    size, taps = x.shape[axis], filters.shape[1]
    extended = _wrap(x, axis, taps // 2 - 1)
    shifts = [lax.slice_in_dim(extended, tap, tap + size - 1, 2, axis) for tap in range(taps)]
    return jnp.concatenate([_combine(band, shifts) for band in filters], axis)


def _merge(y: Array, axis: int, filters: np.ndarray) -> Array:
    """The inverse of `_split`. The even and the odd entries each use every other tap."""
    half, taps = y.shape[axis] // 2, filters.shape[1]
    delay, width = taps // 2 - 1, taps // 4
    bands = [_wrap(band, axis, width) for band in jnp.split(y, 2, axis)]
    phases = []
    for parity in (0, 1):
        used = range((parity + delay) % 2, taps, 2)
        starts = [width + (parity + delay - tap) // 2 for tap in used]
        shifts = [lax.slice_in_dim(band, start, start + half, 1, axis) for band in bands for start in starts]
        phases.append(_combine(filters[:, used].ravel(), shifts))
    return jnp.stack(phases, axis + 1).reshape(y.shape)


class Wavelet(OnGrid):
    """The orthogonal wavelet transform over all axes, with periodic boundaries. `W.H` is its inverse.

    The coefficients fill an array with the shape of x, the coarsest in the leading corner. They equal
    `pywt.coeffs_to_array(pywt.wavedecn(x, wavelet, "periodization", levels))[0]`.

    Args:
        shape: The shape of x. Each length must be a multiple of `2**levels`.
        wavelet: `"haar"`, or `"db1"` to `"db10"`: Daubechies's wavelet with that many vanishing moments.
        levels: How many times the approximation is split.

    Examples:
        >>> from jaxprox import linops
        >>> print(linops.Wavelet(4, "haar", levels=2)([4.0, 2.0, 2.0, 0.0]).round(3))
        [4.    2.    1.414 1.414]
    """

    wavelet: str = static()
    levels: int = static()

    unitary = True

    def __init__(self, shape: Any, wavelet: str = "haar", levels: int = 1) -> None:
        self.shape, self.wavelet = read_grid(shape), read_choice(wavelet, "wavelet", tuple(_MOMENTS))
        if np.iterable(levels):
            raise TypeError(f"`levels` must be one integer, which serves all axes; got {levels!r}.")
        (self.levels,) = read_sizes(levels, "levels")
        if any(size % 2**self.levels for size in self.shape):
            raise ValueError(
                f"With `levels`={levels}, each length in `shape` must be a multiple of {2**self.levels}; got "
                f"{self.shape}. Use fewer levels, or crop or pad x."
            )

    def _sweep(self, x: Array, step: Any, levels: range) -> Array:
        origin = (0,) * x.ndim
        for level in levels:
            corner = lax.slice(x, origin, [size >> level for size in self.shape])
            for axis in range(x.ndim):
                corner = step(corner, axis, _daubechies(_MOMENTS[self.wavelet]))
            x = lax.dynamic_update_slice(x, corner, origin)
        return x

    def forward(self, x: Array) -> Array:
        return self._sweep(x, _split, range(self.levels))

    def backward(self, y: Array) -> Array:
        return self._sweep(y, _merge, range(self.levels)[::-1])

    def _norm(self, real: np.dtype) -> Scalar:
        return 1.0
