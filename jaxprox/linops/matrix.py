"""The interface of a stored matrix, whose columns a solver can measure and select."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core.arrays import is_complex
from jaxprox.core.node import static
from jaxprox.linops.base import Operator


class Matrix(Operator):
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

    def fits(self, chosen: Array, count: int) -> Array:
        """Whether `take` has room for the columns in the mask `chosen`, among `count` columns in all."""
        return jnp.asarray(True)

    def take(self, columns: Array) -> Self:
        """The matrix of these distinct columns."""
        raise NotImplementedError

    def gram(self, weights: Array) -> Array:
        """Aᵀ·diag(weights)·A as a dense array, for a real matrix, in the dtype of the nonnegative weights."""
        raise NotImplementedError
