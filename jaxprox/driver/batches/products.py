"""Dense products for many lanes on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linops import Dense
from jaxprox.linops.dense import DenseMatrix
from jaxprox.numerics.dtypes import HIGHEST, PyTree

_MOST_ENTRIES = 2**20  # a larger matrix is not worth a copy


class _WithTranspose(Dense):
    """A matrix beside its transpose. XLA would otherwise transpose it anew for each batched product."""

    by_columns: Any

    def multiply(self, x: Array, transposed: bool) -> Array:
        if transposed:
            return super().multiply(x, transposed)
        product = lax.dot_general(x, self.by_columns.astype(x.dtype), (((0,), (0,)), ((), ())), HIGHEST)
        return jnp.moveaxis(product, -1, 0)

    def take(self, columns: Array) -> Any:
        return super().take(columns).replace(by_columns=self.by_columns[columns])


def with_transposes(tree: PyTree) -> PyTree:
    """The tree with a transposed copy beside each small dense matrix."""

    def extended(node: Any) -> Any:
        if type(node) not in (Dense, DenseMatrix) or node.work > _MOST_ENTRIES:
            return node
        transposed = lax.optimization_barrier(jnp.asarray(node.values).T)
        return _WithTranspose(node.values, transposed, targets=node.targets)

    return jax.tree.map(extended, tree, is_leaf=lambda node: isinstance(node, DenseMatrix))
