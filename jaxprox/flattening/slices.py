"""Sums over the rows and the columns of the leaves of a pytree, which may be packed."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.flattening.packing import Shape, is_flat
from jaxprox.numerics.dtypes import PyTree


def _of_leaf(leaf: Array) -> Array:
    if leaf.ndim < 2:
        return leaf.ravel()
    axes = tuple(range(leaf.ndim))
    return jnp.concatenate([jnp.sum(leaf, axis=axes[1:]), jnp.sum(leaf, axis=axes[:-1])])


def _of_vector(vector: Array, shapes: list[Shape]) -> Array:
    """The same for all the leaves in a vector, with one kernel for each of the two axes."""
    if len(shapes) == 1 or all(len(shape) < 2 for shape in shapes):
        return _of_leaf(vector)
    shapes = [shape or (1,) for shape in shapes if math.prod(shape)]

    def along(axis: int) -> Array:
        starts = np.cumsum([0, *(shape[axis] for shape in shapes)]).tolist()
        slices = [np.indices(shape, np.int32)[axis].ravel() for shape in shapes]
        segments = np.concatenate([np.zeros(0, np.int32), *map(np.add, slices, starts)])
        return jax.ops.segment_sum(vector, segments, starts[-1], mode="promise_in_bounds")

    return jnp.concatenate([along(0), along(-1)])


def slice_sums(tree: PyTree) -> list[Array]:
    """The sum of each slice along the first or the last axis of each leaf, as a vector for each array.

    The slices of a leaf with one axis are its entries.
    """
    if not is_flat(tree):
        return [_of_leaf(leaf) for leaf in jax.tree.leaves(tree)]
    held = [[tree.packing.shapes[index] for index in group] for group in tree.packing.groups]
    return list(map(_of_vector, tree.arrays, held))
