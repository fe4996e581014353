"""A sparse matrix that is split by rows over the devices of a mesh."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxprox.inputs.node import forwarded, static
from jaxprox.linops.dense import DenseMatrix
from jaxprox.linops.entries import compressed, read_entries
from jaxprox.linops.matrix import Matrix
from jaxprox.linops.sparse import SparseMatrix, on_host
from jaxprox.numerics.dtypes import is_traced
from jaxprox.tracing.devices import partitioned


def sharding_of(A: Any) -> NamedSharding | None:
    """The sharding of a concrete `BCOO` or `BCSR` whose entries are split over a mesh."""
    values = getattr(A, "data", None)
    if not isinstance(values, jax.Array) or is_traced(A) or values.sharding.is_fully_replicated:
        return None
    return values.sharding if isinstance(values.sharding, NamedSharding) else None


def _row_axes(sharding: Any) -> tuple[str, ...]:
    if not isinstance(sharding, NamedSharding):
        raise TypeError(f"`sharding` must be a `jax.sharding.NamedSharding`; got {type(sharding).__name__}.")
    rows, *others = tuple(sharding.spec) or (None,)
    if not rows or any(others):
        raise ValueError(
            f"`sharding` must split the rows, and only those; got {sharding.spec}. "
            "Use `PartitionSpec(axis_name)`."
        )
    return rows if isinstance(rows, tuple) else (rows,)


class ShardedMatrix(Matrix):
    """The storage and the products of `ShardedSparse`: blocks of rows, each laid out as a matrix of its own.

    Every operation is a `vmap` over the blocks, which the compiler keeps on the blocks' devices. Rows of
    zeros fill the last blocks to the common height.
    """

    blocks: SparseMatrix  # each leaf has a leading axis for the blocks, which is split over the mesh
    rows: int = static()

    dtype = forwarded("blocks.dtype")
    work = forwarded("blocks.work")
    can_take = forwarded("blocks.can_take")
    gram_ready = forwarded("blocks.gram_ready")

    def __init__(self, A: Any, sharding: NamedSharding) -> None:
        axes, entries = _row_axes(sharding), read_entries(A)
        if is_traced(entries):
            raise TypeError(
                "`A` is traced, but its rows are split on the host. Build the operator outside `jit`, and "
                "pass it in."
            )
        count = math.prod(sharding.mesh.shape[axis] for axis in axes)
        self.rows, self.targets = int(A.shape[0]), ()
        height = -(-self.rows // count)
        matrix = compressed(entries, (count * height, A.shape[1]))
        blocks = on_host([matrix[i * height : (i + 1) * height] for i in range(count)], entries.integral)
        split = NamedSharding(sharding.mesh, PartitionSpec(axes))

        def placed(*leaves: np.ndarray) -> Array:
            stacked = np.stack(leaves)
            return jax.make_array_from_callback(stacked.shape, split, lambda index: stacked[index])

        with jax.ensure_compile_time_eval():
            self.blocks = jax.tree.map(placed, *blocks)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.blocks.shape[1]

    def _joined(self, parts: Array) -> Array:
        return parts.reshape(-1, *parts.shape[2:])[: self.rows]

    def _concatenated(self, function: Callable[..., Array], *shared: Array) -> Array:
        """`function(block, *shared)`, which has an entry for each row, for all the blocks."""

        def run(blocks: SparseMatrix, *shared: Array) -> Array:
            return self._joined(jax.vmap(lambda block: function(block, *shared))(blocks))

        return partitioned(run, self.blocks, *shared)

    def _summed(self, function: Callable[..., Array], y: Array, *shared: Array | None) -> Array:
        """The sum over the blocks of `function(block, its rows of y, *shared)`."""
        count, height = len(self.blocks.by_column.lines), self.blocks.shape[0]

        def run(blocks: SparseMatrix, y: Array, *shared: Array | None) -> Array:
            filled = jnp.pad(y, [(0, count * height - self.rows)] + [(0, 0)] * (y.ndim - 1))
            parts = filled.reshape(count, height, *y.shape[1:])
            return jnp.sum(jax.vmap(lambda *own: function(*own, *shared))(blocks, parts), axis=0)

        return partitioned(run, self.blocks, y, *shared)

    def multiply(self, x: Array, transposed: bool) -> Array:
        gather = self._summed if transposed else self._concatenated
        return gather(lambda block, x: block.multiply(x, transposed), x)

    def column_squares(self, weights: Array) -> Array:
        return self._summed(SparseMatrix.column_squares, weights)

    def gram(self, roots: Array, scales: Array, means: Array | None) -> Array:
        return self._summed(SparseMatrix.gram, roots, scales, means)

    def magnitudes(self, power: int) -> Self:
        return self.replace(blocks=self.blocks.magnitudes(power))

    def cleaned(self) -> tuple[Self, Array]:
        return self.replace(blocks=self.blocks.without_faults()), self._concatenated(SparseMatrix.faulty_rows)

    def repeats(self) -> Array:
        return jnp.sum(jax.vmap(SparseMatrix.repeats)(self.blocks), axis=0)

    def saves(self, count: int) -> bool:
        return self.blocks.saves(count)

    def fits(self, chosen: Array, count: int) -> Array:
        return jnp.all(jax.vmap(lambda block: block.fits(chosen, count))(self.blocks))

    def take(self, columns: Array) -> Matrix:
        taken = jax.vmap(lambda block: block.take(columns))(self.blocks)
        if isinstance(taken, DenseMatrix):
            return taken.replace(values=self._joined(taken.values), targets=self.targets)
        return self.replace(blocks=taken)
