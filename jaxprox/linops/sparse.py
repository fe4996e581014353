"""A sparse matrix as an operator, stored for fast products in both directions."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse as jsparse

from jaxprox.core.arrays import is_traced
from jaxprox.core.node import Node, static
from jaxprox.linops.matrix import Matrix

_GATHER_COST = 6  # a stored entry costs about as much as this many entries of a dense matrix
_IN_BOUNDS = "promise_in_bounds"


class Chunks(Node):
    """The lines (rows or columns) of a matrix, cut into zero-padded chunks of one width.

    A product is then a gather, a sum over each chunk and one short scatter. Padding each line to the
    longest would avoid the scatter, but a few long lines would multiply the memory.
    """

    values: Any  # (width, chunks)
    positions: Any  # (width, chunks): where each value stands in its line
    lines: Any  # (chunks,): the line of each chunk

    def _values_like(self, x: Array) -> Array:
        return self.values.astype(x.dtype).reshape(self.values.shape + (1,) * (x.ndim - 1))

    def gather_product(self, x: Array, count: int) -> Array:
        """The inner product of each of the `count` lines with x."""
        terms = self._values_like(x) * x.at[self.positions].get(mode=_IN_BOUNDS, wrap_negative_indices=False)
        return _scatter(sum(terms[1:], terms[0]), self.lines, count)

    def scatter_product(self, x: Array, length: int) -> Array:
        """The sum of the lines, of this length, with the coefficients x."""
        terms = (
            self._values_like(x) * x.at[self.lines].get(mode=_IN_BOUNDS, wrap_negative_indices=False)[None]
        )
        return _scatter(terms.reshape(-1, *x.shape[1:]), self.positions.reshape(-1), length)


def _scatter(terms: Array, places: Array, count: int) -> Array:
    empty = jnp.zeros((count, *terms.shape[1:]), terms.dtype)
    return empty.at[places].add(terms, mode=_IN_BOUNDS, wrap_negative_indices=False)


def _round_up(count: int) -> int:
    """Sizes come in steps of at most 6%, so that similar matrices share compiled code."""
    step = max(8, 2 ** (count.bit_length() - 5))
    return step * max(1, -(-count // step))


def _chunks(values: Any, lines: np.ndarray, positions: np.ndarray, count: int) -> Chunks:
    order = np.argsort(lines, kind="stable")
    lengths = np.bincount(lines, minlength=count)
    typical = len(lines) / max(1, np.count_nonzero(lengths))
    width = 2 ** min(4, max(0, round(math.log2(max(typical, 1) / 2))))
    per_line = -(-lengths // width)
    total = _round_up(int(per_line.sum()))
    rank = np.arange(len(lines)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    slots = (rank % width, np.repeat(np.cumsum(per_line) - per_line, lengths) + rank // width)

    def lay_out(entries: Any) -> Array:
        if is_traced(entries):
            return jnp.zeros((width, total), entries.dtype).at[slots].set(entries[order])
        table = np.zeros((width, total), entries.dtype)
        table[slots] = np.asarray(entries)[order]
        return jnp.asarray(table)

    owners = np.repeat(np.arange(count, dtype=np.int32), per_line)
    owners = np.pad(owners, (0, total - len(owners)), constant_values=count - 1)
    return Chunks(lay_out(values), lay_out(positions.astype(np.int32)), jnp.asarray(owners))


def is_sparse_matrix(A: Any) -> bool:
    """Whether `A` is a sparse matrix of SciPy or of JAX."""
    return isinstance(A, jsparse.BCOO | jsparse.BCSR) or hasattr(A, "tocoo")


def _entries(A: Any) -> tuple[Any, Any, Any]:
    """The values, rows and columns. An entry may occur twice, and then counts as the sum."""
    if not is_sparse_matrix(A):
        raise TypeError(f"`A` must be a SciPy sparse matrix, a BCOO or a BCSR; got {type(A).__name__}.")
    if len(A.shape) != 2 or 0 in A.shape or getattr(A, "n_batch", 0) or getattr(A, "n_dense", 0):
        raise ValueError(
            f"`A` must be a 2-D sparse matrix, not empty, with no batch or dense axes; got shape {A.shape}. "
            "Use `jax.vmap` for a batch."
        )
    if hasattr(A, "tocoo"):
        A = A.tocoo()
        return A.data, A.row, A.col
    with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
        pattern = A.indices if isinstance(A, jsparse.BCOO) else _pattern_of_bcsr(A)
    rows, columns = (pattern if is_traced(pattern) else np.asarray(pattern)).T
    inside = (rows < A.shape[0]) & (columns < A.shape[1])  # JAX pads with entries that are out of range
    module: Any = jnp if is_traced((A.data, pattern)) else np
    values = module.where(inside, A.data, module.zeros((), A.data.dtype))
    return values, rows * inside.astype(rows.dtype), columns * inside.astype(rows.dtype)


def _pattern_of_bcsr(A: jsparse.BCSR) -> Array:
    return jsparse.BCSR((jnp.zeros(A.data.shape), A.indices, A.indptr), shape=A.shape).to_bcoo().indices


class Sparse(Matrix):
    """A sparse matrix, which is never made dense. Losses wrap sparse input in it themselves.

    The fast layout is built on the host, so it needs a concrete pattern; the values may be traced. Build
    the operator, or the loss, outside `jit` and pass it in. A traced pattern works too, more slowly.

    Args:
        A: A SciPy sparse matrix or array in any format, a `BCOO` or a `BCSR`.
    """

    by_column: Chunks
    by_row: Chunks | None
    size: tuple[int, int] = static()

    def __init__(self, A: Any) -> None:
        values, rows, columns = _entries(A)
        self.size, self.targets = (int(A.shape[0]), int(A.shape[1])), ()
        if is_traced((rows, columns)):
            self.by_column, self.by_row = Chunks(values[None], rows[None], columns), None
        else:
            self.by_column = _chunks(values, columns, rows, self.size[1])
            self.by_row = _chunks(values, rows, columns, self.size[0])

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.by_column.values.dtype

    @property
    def work(self) -> int:
        return _GATHER_COST * self.by_column.values.size

    def multiply(self, x: Array, transposed: bool) -> Array:
        if transposed:
            return self.by_column.gather_product(x, self.size[1])
        if self.by_row is None:
            return self.by_column.scatter_product(x, self.size[0])
        return self.by_row.gather_product(x, self.size[0])

    def column_squares(self, weights: Array) -> Array:
        squares = self.by_column.replace(values=jnp.abs(self.by_column.values).astype(weights.dtype) ** 2)
        return squares.gather_product(weights, self.size[1])

    def _room(self, count: int) -> int:
        """The chunks allowed to `count` columns. Selected columns tend to be much fuller than the average."""
        chunks = self.by_column.lines.size
        return min(chunks, max(4 * count, math.ceil(chunks * math.sqrt(count / self.size[1]))))

    def fits(self, chosen: Array, count: int) -> Array:
        return jnp.sum(chosen[self.by_column.lines]) <= self._room(count)

    def take(self, columns: Array) -> Self:
        count, chunks = len(columns), self.by_column
        place = jnp.full(self.size[1], -1, jnp.int32).at[columns].set(jnp.arange(count, dtype=jnp.int32))
        lines = place[chunks.lines]
        (kept,) = jnp.nonzero(lines >= 0, size=self._room(count), fill_value=lines.size)
        values = chunks.values.at[:, kept].get(mode="fill", fill_value=0)
        positions = chunks.positions.at[:, kept].get(mode="fill", fill_value=0)
        taken = Chunks(values, positions, lines.at[kept].get(mode="fill", fill_value=0))
        return self.replace(by_column=taken, by_row=None, size=(self.size[0], count))
