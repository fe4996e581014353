"""A dense matrix as an operator."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import forwarded
from jaxprox.linops.matrix import Matrix, block_gram, is_moderate, magnitudes_of
from jaxprox.numerics.dtypes import HIGHEST, without_wrapping

_LONG_ROW, _LARGE = 1024, 2**20  # from here on, JAX 0.12 is four times quicker with the matrix on the left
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

    def take(self, columns: Array) -> Self:
        places = jnp.broadcast_to(columns[None], (self.shape[0], len(columns)))  # with no transpose
        return self.replace(values=jnp.take_along_axis(self.values, places, axis=1, mode="promise_in_bounds"))

    def gram(self, roots: Array, scales: Array, means: Array | None) -> Array:
        return block_gram(self.values.astype(roots.dtype), roots, scales, means)
