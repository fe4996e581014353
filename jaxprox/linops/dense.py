"""A dense matrix as an operator."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import forwarded
from jaxprox.linops.matrix import Matrix, block_gram, is_moderate, magnitudes_of, repeats_in
from jaxprox.numerics.dtypes import HIGHEST, without_wrapping
from jaxprox.numerics.platform import on_one_cpu

_LONG_ROW, _LARGE = 1024, 2**20  # from here on, JAX 0.12 is four times quicker with the matrix on the left
_CACHED, _LEAST_BLOCKS = 2**18, 6  # entries in a block of rows, and the fewest blocks that pay
_ROWS_DRAWN, _LEAST_SAVING = 20, 3  # for each column, and the least factor by which they must be fewer
_LEAST_SPREAD = 32  # in roundings of the mean: a column that varies less counts as constant


class DenseMatrix(Matrix):
    """The storage and the products of `Dense`."""

    values: Any

    shape = forwarded("values.shape")
    dtype = forwarded("values.dtype")
    work = forwarded("values.size")

    def __init__(self, A: Any) -> None:
        self.values, self.targets = without_wrapping(as_array(A, "A")), ()
        if self.values.ndim != 2 or not self.values.size:
            raise ValueError(
                f"`A` must be a matrix with a row for each sample and at least one entry; got shape "
                f"{self.values.shape}. For a single feature, pass `A.reshape(-1, 1)`."
            )

    def multiply(self, x: Array, transposed: bool) -> Array:
        if not transposed and x.ndim == 1 and len(x) >= _LONG_ROW and self.work >= _LARGE:
            return jnp.matmul(self.values.astype(x.dtype), x, precision=HIGHEST)
        # Otherwise it is the right operand and is never transposed, which is several times faster on a CPU.
        contracted = ((0,), (0 if transposed else 1,))
        product = lax.dot_general(x, self.values.astype(x.dtype), (contracted, ((), ())), precision=HIGHEST)
        return jnp.moveaxis(product, -1, 0)

    def column_squares(self, weights: Array) -> Array:
        def squares(rows: Any) -> Array:
            return weights[rows][..., None] * jnp.abs(self.values[rows]).astype(weights.dtype) ** 2

        rows, columns = self.shape
        if not 8 <= rows < columns or jax.device_count() > 1:
            return jnp.sum(squares(slice(None)), axis=0)
        # On a CPU a sum down wide rows is several times slower than adding eight at a time first.
        eighth = rows // 8
        blocks = sum(
            (squares(slice(i * eighth, (i + 1) * eighth)) for i in range(1, 8)), squares(slice(eighth))
        )
        total = jnp.matmul(jnp.ones(eighth, blocks.dtype), blocks, precision=HIGHEST)
        return sum(map(squares, range(8 * eighth, rows)), total)

    def column_moments(self, shares: Array) -> tuple[Array, Array]:
        # Taking the means off first keeps the variance of a column whose mean dwarfs its spread.
        means = self.backward(shares)
        variances = self.replace(values=self.values.astype(means.dtype) - means[None]).column_squares(shares)
        constant = variances <= (_LEAST_SPREAD * jnp.finfo(means.dtype).eps * means) ** 2
        return means, jnp.where(constant, means**2, variances)

    def magnitudes(self, power: int) -> Self:
        return self.replace(values=magnitudes_of(self.values, power))

    def cleaned(self) -> tuple[Self, Array]:
        sound = is_moderate(self.values)
        return self.replace(values=jnp.where(sound, self.values, 0)), ~jnp.all(sound, axis=1)

    def repeats(self) -> Array:
        return jnp.sum(repeats_in(self.values), axis=0)

    def take(self, columns: Array) -> Self:
        places = jnp.broadcast_to(columns[None], (self.shape[0], len(columns)))  # with no transpose
        return self.replace(values=jnp.take_along_axis(self.values, places, axis=1, mode="promise_in_bounds"))

    def gram(self, roots: Array, scales: Array, means: Array | None) -> Array:
        def of_rows(values: Array, roots: Array) -> Array:
            return block_gram(values.astype(roots.dtype), roots, scales, means)

        blocks, height = self.work // _CACHED, self.shape[0]
        if blocks < _LEAST_BLOCKS or height < blocks * self.shape[1] or not on_one_cpu():
            return of_rows(self.values, roots)
        # The scaled copy of a block of rows stays in the cache, which halves the time.
        height = -(-height // blocks)

        def add_block(block: Array, total: Array) -> Array:
            top = jnp.minimum(block * height, len(roots) - height)  # the last block overlaps the one before
            values, own = (lax.dynamic_slice_in_dim(part, top, height) for part in (self.values, roots))
            return total + of_rows(values, jnp.where(top + jnp.arange(height) < block * height, 0, own))

        return lax.fori_loop(0, blocks, add_block, jnp.zeros((len(scales),) * 2, jnp.float32))

    @property
    def samples_rows(self) -> bool:
        return self.shape[0] >= _LEAST_SAVING * _ROWS_DRAWN * self.shape[1] and on_one_cpu()

    def sampled_gram(self, roots: Array, scales: Array, means: Array | None) -> Array:
        """Rows are drawn in proportion to their squared norms in B, so outliers and rare dummies are seen."""
        if not self.samples_rows:
            return self.gram(roots, scales, means)
        (height, width), values = self.shape, self.values.astype(roots.dtype)
        centred = values if means is None else values - means[None]
        squares = jnp.sum((centred * scales[None, :width]) ** 2, axis=1) + jnp.sum(scales[width:] ** 2)
        masses, count = roots**2 * squares, _ROWS_DRAWN * width
        ends = jnp.cumsum(masses)
        spacing = ends[-1] / count
        marks = (jnp.arange(count, dtype=roots.dtype) + 0.5) * spacing
        rows = jnp.minimum(jnp.searchsorted(ends, marks), height - 1)
        drawn = jnp.where(masses[rows] > 0, jnp.sqrt(spacing / squares[rows]), 0)
        return block_gram(values[rows], drawn, scales, means)
