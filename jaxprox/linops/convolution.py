"""Convolution with a kernel, with reflexive or periodic boundaries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.fft import next_fast_len

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import static
from jaxprox.linops.grid import OnGrid, read_choice, read_grid
from jaxprox.numerics import platform
from jaxprox.numerics.dtypes import (
    Scalar,
    floating_dtype,
    in_precision,
    is_complex,
    promote,
    without_wrapping,
)

_PAD_MODES = {"reflexive": "symmetric", "periodic": "wrap"}
_MOST_SHIFTS = 25  # with more, the FFT is faster on a CPU: for the adjoint, for derivatives and to compile


def _convolve_inside(kernel: Array, x: Array) -> Array:
    """The convolution at the places where the kernel lies wholly inside x."""
    shape = np.subtract(x.shape, kernel.shape) + 1
    if kernel.size <= _MOST_SHIFTS or not platform.is_native(x.dtype):
        taps = jnp.unstack(kernel.ravel()[::-1])
        shifts = [lax.slice(x, corner, corner + shape) for corner in np.ndindex(kernel.shape)]
        terms = list(map(lax.mul, taps, shifts))
        return sum(terms[1:], terms[0])
    sizes = [next_fast_len(size, real=True) for size in x.shape]
    fft, inverse = (jnp.fft.fftn, jnp.fft.ifftn) if is_complex(x) else (jnp.fft.rfftn, jnp.fft.irfftn)
    circular = inverse(fft(kernel, sizes) * fft(x, sizes), sizes)
    return lax.slice(circular, [size - 1 for size in kernel.shape], x.shape)


class Convolution(OnGrid):
    """Convolution with a kernel k: (Ax)ᵢ = Σⱼ kⱼ·x₍ᵢ₊c₋ⱼ₎, where c = `kernel.shape // 2` is its centre.

    The output has the shape of x. It equals `scipy.ndimage.convolve` in mode `"reflect"` or `"wrap"`.
    A kernel of more than 25 entries is applied by FFT, so an exact zero may come out as ±ε·max|Ax|.

    Args:
        kernel: A real or complex array of any size, with as many axes as x.
        shape: The shape of x.
        boundary: How x continues past its edges: `"reflexive"` (b a | a b c | c b) or `"periodic"`
            (b c | a b c | a b).

    Examples:
        >>> from jaxprox import linops
        >>> print(linops.Convolution([0.25, 0.5, 0.25], 4)([4.0, 0.0, 0.0, 8.0]))
        [3. 1. 2. 6.]
    """

    kernel: Any
    boundary: str = static()

    def __init__(self, kernel: Any, shape: Any, boundary: str = "reflexive") -> None:
        self.kernel, self.shape = without_wrapping(as_array(kernel, "kernel")), read_grid(shape)
        self.boundary = read_choice(boundary, "boundary", tuple(_PAD_MODES))
        if len(self.shape) > 3:
            raise ValueError(f"`shape` must have 1 to 3 axes; got {self.shape}. Use `jax.vmap` for a batch.")
        if self.kernel.ndim != len(self.shape) or not self.kernel.size:
            raise ValueError(
                f"`kernel` must have as many axes as `shape` {self.shape}, and not be empty; got shape "
                f"{self.kernel.shape}. Give it length 1 along an axis that it should not mix."
            )

    @property
    def dtype(self) -> np.dtype | None:
        return floating_dtype(self.kernel)

    def _extend(self, x: Array) -> Array:
        widths = [((size - 1) // 2, size // 2) for size in self.kernel.shape]
        return jnp.pad(x, widths, mode=_PAD_MODES[self.boundary])

    def forward(self, x: Array) -> Array:
        kernel, x = promote(self.kernel, x)
        return _convolve_inside(kernel, self._extend(x))

    def backward(self, y: Array) -> Array:
        kernel, y = promote(self.kernel, y)
        padded = jnp.pad(y, [(size - 1, size - 1) for size in kernel.shape])
        spread = _convolve_inside(jnp.conj(jnp.flip(kernel)), padded)
        return jax.linear_transpose(self._extend, y)(spread)[0]  # folds the margins back in

    def _norm(self, real: np.dtype) -> Scalar:
        if self.boundary == "periodic" and platform.is_native(real):
            # The eigenvalues are the spectrum of the response to an impulse.
            impulse = jnp.zeros(self.shape, real).at[(0,) * len(self.shape)].set(1)
            return jnp.max(jnp.abs(jnp.fft.fftn(self.forward(impulse))))
        # Schur's test, ‖A‖² ≤ (largest row sum)·(largest column sum), is exact for a symmetric blur.
        moduli = jnp.abs(in_precision(self.kernel, real))
        column_sums = self.replace(kernel=moduli).backward(jnp.ones(self.shape, real))
        return jnp.minimum(jnp.sqrt(jnp.sum(moduli)) * jnp.sqrt(jnp.max(column_sums)), super()._norm(real))
