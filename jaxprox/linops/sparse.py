"""A sparse matrix as an operator, stored for fast products in both directions."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.node import static
from jaxprox.linops.chunks import Chunks, lay_out, pick, scatter
from jaxprox.linops.dense import DenseMatrix
from jaxprox.linops.entries import compressed, numbered, read_entries
from jaxprox.linops.matrix import Matrix, block_gram, is_moderate, magnitudes_of, repeats_in
from jaxprox.numerics.dtypes import is_traced

_GATHER_COST = 6  # a stored entry costs about as much as this many entries of a dense matrix
_VECTOR_COST = 60  # what a step spends on each column, beside the products
# Entries of a dense table of some columns. The first fits in the cache. The second takes 32 MB in float32.
_ALWAYS_DENSE, _MOST_DENSE = 2**18, 2**23
_MOST_SCANNED, _FEW = 2**20, 16  # with more entries, a sixteenth of the columns is quicker to look up
_WINDOW = 2048  # the chunks that are then read at a time
_BLOCKS = 16  # the Gram matrix makes this share of the rows dense at a time


class SparseMatrix(Matrix):
    """The storage and the products of `Sparse`."""

    by_column: Chunks
    by_row: Chunks | None
    size: tuple[int, int] = static()
    block_chunks: int = static()  # the most chunks in one block of rows
    integral: bool = static()  # integers are stored as floats, but have no say in a solve's precision

    def __init__(self, A: Any) -> None:
        entries, size = read_entries(A), (int(A.shape[0]), int(A.shape[1]))
        values, rows, columns, self.integral = entries
        self.size, self.targets = size, ()
        if is_traced((rows, columns)):
            self.by_column = Chunks(values[None], rows[None], columns, length=size[0])
            self.by_row, self.block_chunks = None, 0
            return
        matrix, sums = numbered(entries, size) if is_traced(values) else (compressed(entries, size), None)
        (laid_out,) = on_host([matrix], self.integral)
        stored = jax.device_put(laid_out)
        vars(self).update(vars(stored if sums is None else stored._mapped(functools.partial(pick, sums))))

    @property
    def _block_rows(self) -> int:
        return -(-self.size[0] // _BLOCKS)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int32) if self.integral else self.by_column.values.dtype

    @property
    def work(self) -> int:
        return _GATHER_COST * self.by_column.values.size

    def multiply(self, x: Array, transposed: bool) -> Array:
        if transposed:
            return self.by_column.gather_product(x, self.size[1])
        if self.by_row is None:
            return self.by_column.scatter_product(x)
        return self.by_row.gather_product(x, self.size[0])

    def column_squares(self, weights: Array) -> Array:
        squares = self.by_column.replace(values=jnp.abs(self.by_column.values).astype(weights.dtype) ** 2)
        return squares.gather_product(weights, self.size[1])

    def _mapped(self, function: Callable[[Array], Array]) -> Self:
        """The matrix with the function applied to its stored entries. It must keep zero as it is."""

        def mapped(chunks: Chunks) -> Chunks:
            return chunks.replace(values=function(chunks.values))

        return self.replace(by_column=mapped(self.by_column), by_row=self.by_row and mapped(self.by_row))

    def magnitudes(self, power: int) -> Self:
        return self._mapped(lambda values: magnitudes_of(values, power))

    def without_faults(self) -> Self:
        """The matrix with zeros for the entries that are not `is_moderate`."""
        return self._mapped(lambda values: jnp.where(is_moderate(values), values, 0))

    def faulty_rows(self) -> Array:
        """A mask of the rows that have such an entry."""
        faults = (~is_moderate(self.by_column.values)).astype(jnp.float32)
        return scatter(faults.ravel(), self.by_column.positions.ravel(), self.size[0]) > 0

    def cleaned(self) -> tuple[Self, Array]:
        return self.without_faults(), self.faulty_rows()

    def repeats(self) -> Array:
        chunks = self.by_column  # they may be one entry wide, so each is read as following the one before
        scores = repeats_in(chunks.values.T.reshape(-1, 1)).reshape(-1, len(chunks.values))
        return scatter(jnp.sum(scores, axis=1), chunks.lines, self.size[1])

    def _room(self, count: int) -> int:
        """The chunks allowed to `count` columns. Selected columns tend to be much fuller than the average."""
        chunks = self.by_column.lines.size
        return min(chunks, max(4 * count, math.ceil(2 * chunks * math.sqrt(count / self.size[1]))))

    @property
    def can_take(self) -> bool:
        return self.by_column.starts is not None

    def _step_work(self, count: int) -> float:
        """The cost of a step on `count` columns that stay sparse, in entries of a dense product.

        They have no copy by rows, so one of the two products is a scatter, which costs three times as much.
        """
        return 4 * self.work * self._room(count) / self.by_column.lines.size

    def _dense_for(self, count: int) -> bool:
        """Whether a step on `count` columns is quicker if they are held as a dense matrix."""
        most = max(_ALWAYS_DENSE, min(_MOST_DENSE, self._step_work(count) / 2))
        return count < self.size[1] and self.size[0] * count <= most

    def saves(self, count: int) -> bool:
        spared = 2 * self.work + _VECTOR_COST * (self.size[1] - count)
        if self._dense_for(count):
            return self.size[0] * count <= max(_ALWAYS_DENSE, spared / 2)
        return self._step_work(count) < spared

    def fits(self, chosen: Array, count: int) -> Array:
        if self._dense_for(count):
            return jnp.asarray(True)
        return jnp.sum(jnp.where(chosen, jnp.diff(self.by_column.starts), 0)) <= self._room(count) * 3 // 4

    def take(self, columns: Array) -> Matrix:
        chunks, count = self.by_column, len(columns)
        if not self._dense_for(count):
            taken = chunks.select(columns, self._room(count))
            return self.replace(by_column=taken, by_row=None, size=(self.size[0], count))
        size = self.size[0] * count

        def added(table: Array, chunks: Chunks, owners: Array) -> Array:
            places = (chunks.positions * count + owners[None]).ravel()  # out of range for padding
            return table.at[places].add(chunks.values.ravel(), mode="drop", wrap_negative_indices=False)

        def add_window(index: Array, table: Array) -> Array:
            window = chunks.select(columns, _WINDOW, index * _WINDOW)
            return added(table, window, window.lines)

        table = jnp.zeros(size, chunks.values.dtype)
        if chunks.values.size >= _MOST_SCANNED and _FEW * count <= self.size[1]:
            wanted = jnp.sum(pick(jnp.diff(chunks.starts), columns), dtype=jnp.int32)
            table = lax.fori_loop(0, -(-wanted // _WINDOW), add_window, table)
        else:  # a pass over all entries, in which those of other columns fall out of range
            order = (
                jnp.full(self.size[1], size, jnp.int32).at[columns].set(jnp.arange(count, dtype=jnp.int32))
            )
            table = added(table, chunks, pick(order, chunks.lines))
        return DenseMatrix(table.reshape(-1, count)).replace(targets=self.targets)

    @property
    def gram_ready(self) -> bool:
        return self.by_row is not None

    def gram(self, roots: Array, scales: Array, means: Array | None) -> Array:
        assert self.by_row is not None
        chunks, height = self.by_row, self._block_rows
        roots = jnp.pad(roots, (0, _BLOCKS * height - len(roots))).reshape(_BLOCKS, height)
        length = min(self.block_chunks, chunks.lines.size)

        def add_block(block: Array, total: Array) -> Array:
            top = jnp.asarray(block, jnp.int32) * height  # a Python integer under `disable_jit`
            start = pick(chunks.starts, jnp.minimum(top, self.size[0]))
            values, columns, rows = (
                lax.dynamic_slice_in_dim(part, start, length, axis=-1)
                for part in (chunks.values, chunks.positions, chunks.lines)
            )
            inside = ((rows >= top) & (rows < top + height))[None]
            places = jnp.where(inside, (rows - top)[None] * self.size[1] + columns, 0)
            dense = scatter(
                jnp.where(inside, values, 0).astype(roots.dtype).ravel(),
                places.ravel(),
                height * self.size[1],
            )
            return total + block_gram(dense.reshape(height, -1), roots[block], scales, means)

        return lax.fori_loop(0, _BLOCKS, add_block, jnp.zeros((len(scales),) * 2, jnp.float32))


def on_host(matrices: list[Any], integral: bool) -> list[SparseMatrix]:
    """SciPy CSR arrays of one shape, with no duplicates, as matrices of one structure with NumPy leaves."""
    size = (int(matrices[0].shape[0]), int(matrices[0].shape[1]))
    common = object.__new__(SparseMatrix).replace(size=size, targets=(), integral=integral)
    by_row, by_column = lay_out(matrices, size[1]), lay_out([matrix.tocsc() for matrix in matrices], size[0])
    edges = np.minimum(np.arange(_BLOCKS + 1) * common._block_rows, size[0])
    fullest = max(int(np.diff(chunks.starts[edges]).max()) for chunks in by_row)
    return [
        common.replace(by_column=columns, by_row=rows, block_chunks=2 ** (fullest - 1).bit_length())
        for columns, rows in zip(by_column, by_row, strict=True)
    ]
