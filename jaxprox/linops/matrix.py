"""The interface of a stored matrix, whose columns a solver can measure and select."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import static
from jaxprox.linops.linear_map import LinearMap
from jaxprox.numerics import platform
from jaxprox.numerics.dtypes import HIGHEST, is_complex

_MOST_VALUES = 16  # a column with more sizes of entry than about this is not discrete
_MOST_WHOLE = 2**16  # in float32, larger numbers are often whole by chance
# From this many columns on, a Gram matrix is computed in three blocks, which leaves out a quarter. In the
# `tall` benchmark that saves 11% at 500 columns, but at 168 too little to pay for six more kernels.
_HALVED = 400


class Matrix(LinearMap):
    """An m×n matrix. It maps arrays of shape (n, *targets) to arrays of shape (m, *targets)."""

    targets: tuple[int, ...] = static(default=(), kw_only=True)

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n)."""
        raise NotImplementedError

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (self.shape[1], *self.targets)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.shape[0], *self.targets)

    @property
    def work(self) -> int:
        """The cost of a product, in entries of a dense matrix."""
        raise NotImplementedError

    def multiply(self, x: Array, transposed: bool) -> Array:
        """Ax or Aᵀx, for an x that is complex just if A is."""
        raise NotImplementedError

    def _product(self, x: Array, transposed: bool) -> Array:
        if is_complex(self):
            return self.multiply(x if is_complex(x) else lax.complex(x, jnp.zeros_like(x)), transposed)
        if is_complex(x):  # two real products, with no complex copy of the matrix
            return lax.complex(self.multiply(x.real, transposed), self.multiply(x.imag, transposed))
        return self.multiply(x, transposed)

    def forward(self, x: Array) -> Array:
        return self._product(x, transposed=False)

    def backward(self, y: Array) -> Array:
        return jnp.conj(self._product(jnp.conj(y), transposed=True))

    def column_squares(self, weights: Array) -> Array:
        """Σᵢ weightsᵢ·|Aᵢⱼ|² for each column j."""
        raise NotImplementedError

    def column_moments(self, shares: Array) -> tuple[Array, Array]:
        """The mean and the variance of each column of a real matrix, for row weights that sum to 1.

        A variance that rounding could have decided is raised to that level, so a constant column has one too.
        """
        means, squares = self.backward(shares), self.column_squares(shares)
        return means, jnp.maximum(squares - means**2, 100 * jnp.finfo(shares.dtype).eps * squares)

    def cleaned(self) -> tuple[Self, Array]:
        """The matrix with zeros for the entries that are not `is_moderate`, and a mask of their rows."""
        raise NotImplementedError

    def repeats(self) -> Array:
        """A score for each column. Its sum over some columns is positive if they are known to be *discrete*.

        That is, they are made of whole numbers, or of a few values.
        """
        return jnp.zeros(self.shape[1], jnp.float32)

    @property
    def can_take(self) -> bool:
        """Whether `take` is available."""
        return True

    def saves(self, count: int) -> bool:
        """Whether steps on `count` columns, as `take` stores them, are cheaper than on all."""
        return True

    def fits(self, chosen: Array, count: int) -> Array:
        """Whether `take`, for `count` columns, has ample room for those in the mask `chosen`."""
        return jnp.asarray(True)

    def take(self, columns: Array) -> "Matrix":
        """The matrix of these distinct columns. If it runs out of room, the last ones are zero."""
        raise NotImplementedError

    @property
    def gram_ready(self) -> bool:
        """Whether `gram` is available."""
        return True

    def gram(self, roots: Array, scales: Array, means: Array | None) -> Array:
        """BᵀB in float32, where B = diag(roots)·A·diag(scales) and A is real.

        With `means`, A stands for the matrix less those in each row, and then a column of ones.
        """
        raise NotImplementedError

    @property
    def samples_rows(self) -> bool:
        """Whether `sampled_gram` is much quicker than `gram`."""
        return False

    def sampled_gram(self, roots: Array, scales: Array, means: Array | None) -> Array:
        """An estimate of `gram`, from some of the rows."""
        return self.gram(roots, scales, means)


class Stack(Matrix):
    """Two matrices with the same columns, as far as the choice of a working set needs to know them."""

    top: Matrix
    bottom: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.top.shape[0] + self.bottom.shape[0], self.top.shape[1]

    @property
    def work(self) -> int:
        return self.top.work + self.bottom.work

    def repeats(self) -> Array:
        return self.top.repeats()

    @property
    def can_take(self) -> bool:
        return self.top.can_take and self.bottom.can_take

    def saves(self, count: int) -> bool:
        return self.top.saves(count) or self.bottom.saves(count)

    def fits(self, chosen: Array, count: int) -> Array:
        return self.top.fits(chosen, count) & self.bottom.fits(chosen, count)

    @property
    def gram_ready(self) -> bool:
        return self.top.gram_ready and self.bottom.gram_ready


def is_moderate(values: Array) -> Array:
    """Which entries are numbers whose squares, and those of their differences, do not overflow."""
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        return jnp.ones(values.shape, bool)
    return jnp.abs(values) < float(platform.range_of(values.dtype).max) ** 0.5 / 4


def repeats_in(values: Array) -> Array:
    """Each entry's part in `Matrix.repeats`. A nonzero repeats if it is whole, or the size of the last."""
    sizes = jnp.abs(values).astype(jnp.float32)
    above = jnp.pad(sizes[:-1], ((1, 0), (0, 0)))
    whole = (sizes == jnp.floor(sizes)) & (sizes < _MOST_WHOLE)
    scores = jnp.where(whole | (sizes == above), _MOST_VALUES - 1, jnp.where(above > 0, -1, 0))
    return jnp.where(sizes > 0, scores, 0).astype(jnp.float32)


def magnitudes_of(values: Array, power: int) -> Array:
    """|values| to a power, as floats. Zero stays zero, also for the power 0."""
    sizes = jnp.abs(values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(jnp.float32))
    return jnp.where(sizes == 0, 0, sizes**power)


def block_gram(rows: Array, roots: Array, scales: Array, means: Array | None) -> Array:
    """`Matrix.gram` for some dense rows."""
    if means is not None:
        rows = jnp.pad(rows - means[None], ((0, 0), (0, 1)), constant_values=1)
    scaled = (rows * roots[:, None] * scales[None]).astype(jnp.float32)

    def product(left: Array, right: Array) -> Array:
        return jnp.tensordot(left, right, (0, 0), precision=HIGHEST)

    if len(scales) < _HALVED or not platform.on_one_cpu():
        return product(scaled, scaled)
    left, right = jnp.split(scaled, [len(scales) // 2], axis=1)
    corner = product(left, right)
    return jnp.block([[product(left, left), corner], [corner.T, product(right, right)]])
