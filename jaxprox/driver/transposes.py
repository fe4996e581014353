"""Dense products for many lanes on a CPU."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.lanes import Lanes
from jaxprox.linops import Dense
from jaxprox.linops.dense import DenseMatrix
from jaxprox.numerics.dtypes import HIGHEST

_MOST_ENTRIES = 2**20  # a larger matrix is not worth a copy


class _WithTranspose(Dense):
    """A matrix beside its transpose. XLA would otherwise transpose it anew for each batched product."""

    by_columns: Any

    def replace(self, **changes: Any) -> Self:
        """New values bring their own transpose."""
        if "values" in changes:
            changes = {"by_columns": changes["values"].T} | changes
        return super().replace(**changes)

    def multiply(self, x: Array, transposed: bool) -> Array:
        if transposed:
            return super().multiply(x, transposed)
        product = lax.dot_general(x, self.by_columns.astype(x.dtype), (((0,), (0,)), ((), ())), HIGHEST)
        return jnp.moveaxis(product, -1, 0)

    def take(self, columns: Array) -> Any:
        return super().take(columns).replace(by_columns=self.by_columns[columns])


def _is_dense(node: Any) -> bool:
    return type(node) in (Dense, DenseMatrix)


def with_transposes(lanes: Lanes) -> Lanes:
    """The lanes with a transposed copy beside each dense matrix, if those are all small and shared."""

    def extended(node: Any) -> Any:
        if not _is_dense(node):
            return node
        return _WithTranspose(node.values, lax.optimization_barrier(node.values.T), targets=node.targets)

    matrices = [node for node in jax.tree.leaves(lanes.common, is_leaf=_is_dense) if _is_dense(node)]
    if not (matrices and all(node.values is not None and node.work <= _MOST_ENTRIES for node in matrices)):
        return lanes
    return lanes.derived(lambda tree: jax.tree.map(extended, tree, is_leaf=_is_dense))
