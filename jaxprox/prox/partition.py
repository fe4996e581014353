"""The two ways to cut x into groups: along axes, and by integer labels.

A partition sums a tree like x into one number for each group, and expands such numbers back over x.
"""

import operator
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jaxprox.inputs.arrays import read_variable
from jaxprox.inputs.node import Node, static
from jaxprox.inputs.parameters import match, spread
from jaxprox.inputs.paths import KeyPath, children, counterparts, is_leaf, mismatch, named
from jaxprox.inputs.ranges import Range, Rule
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, is_traced
from jaxprox.problem.layout import Layout
from jaxprox.prox.entrywise import has_rows


class Axes(Node):
    """In each leaf, the entries that differ only along `axis` are a group. `None` means every axis."""

    axis: tuple[int, ...] | None = static()

    def _of(self, leaf: Any, path: KeyPath = ()) -> tuple[int, ...]:
        rank = len(leaf.shape)
        if self.axis is None:
            return tuple(range(rank))
        axes = {axis % rank for axis in self.axis if -rank <= axis < rank}
        if len(axes) < len(self.axis):
            shown = self.axis[0] if len(self.axis) == 1 else self.axis
            raise ValueError(
                f"`axis` is {shown}, but x{keystr(path)} has shape {leaf.shape}. "
                "Name distinct axes that x has."
            )
        return tuple(sorted(axes))

    def bind(self, x: PyTree) -> Self:
        jax.tree.map_with_path(lambda path, leaf: self._of(leaf, path), x)
        return self

    def shapes(self, x: PyTree) -> PyTree:
        def shape(leaf: Any) -> jax.ShapeDtypeStruct:
            kept = [size for axis, size in enumerate(leaf.shape) if axis not in self._of(leaf)]
            return jax.ShapeDtypeStruct(kept, trees.real_dtype(x))

        return jax.tree.map(shape, x)

    def add_up(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.sum(leaf, self._of(leaf)), x)

    def expand(self, values: PyTree, x: PyTree) -> PyTree:
        def fill(value: Array, leaf: Array) -> Array:
            return jnp.broadcast_to(jnp.expand_dims(value, self._of(leaf)), leaf.shape)

        return jax.tree.map(fill, values, x)

    def splits_rows(self, x: PyTree) -> bool:
        return has_rows(x) and 0 not in self._of(x)

    def can_pack(self, layout: Layout, leaf: Any) -> bool:
        """Whether each group is the outputs of one feature."""
        return bool(layout.targets) and [axis for axis in self._of(leaf) if leaf.shape[axis] > 1] == [
            axis for axis, length in enumerate(leaf.shape) if length > 1 and axis != layout.axis
        ]

    def packed(self, layout: Layout) -> Self:
        return self.replace(axis=(1,))

    def restrict(self, rows: Array, x: Array, weight: PyTree) -> tuple[Self, PyTree]:
        return self, spread(weight, self.shapes(x), "weight")[rows] if jnp.ndim(weight) else weight

    def pool(self, score: Array) -> Array:
        return score


def _aligned(labels: PyTree, x: PyTree, path: KeyPath = ()) -> PyTree:
    """The labels in the containers of x, checked to have the shape of each leaf or of its first axis."""
    advice = "Give one label for each entry of x, or for each row."
    if not jax.tree.leaves(x):
        return x
    if is_leaf(labels) and is_leaf(x):
        if len(x.shape) > 1 and labels.shape in (x.shape[:1], x.shape[:1] + (1,) * (len(x.shape) - 1)):
            return labels.reshape(x.shape[:1])
        if labels.shape != x.shape:
            raise ValueError(
                f"{named('groups', path)} has shape {list(labels.shape)}, but x{keystr(path)} has "
                f"{list(x.shape)}. {advice}"
            )
        return labels
    given = counterparts(labels, x)
    if given is None:
        raise ValueError(f"{mismatch(labels, x, 'groups', path)} {advice}")
    parts, structure = children(x)
    pairs = zip(given, parts.items(), strict=True)
    return structure.unflatten([_aligned(item, part, (*path, key)) for item, (key, part) in pairs])


def _over_rows(values: Array, shape: tuple[int, ...]) -> Array:
    """An array of this shape, from one that has a value for each entry or for each row."""
    return jnp.broadcast_to(jnp.expand_dims(values, range(values.ndim, len(shape))), shape)


class Labels(Node):
    """The entries with the same label, in any leaf, are a group. Labels run from 0 to `count` − 1.

    A vector of labels for a leaf with more axes labels its rows.
    """

    labels: PyTree
    count: int = static()

    def rules(self) -> Iterator[Rule]:
        allowed = Range(lambda v: (v >= 0) & (v < self.count), f"labels from 0 to {self.count - 1}")
        for leaf in jax.tree.leaves(self.labels):
            yield Rule("groups", allowed, (leaf,))

    def bind(self, x: PyTree) -> Self:
        return self.replace(labels=_aligned(self.labels, x))

    def shapes(self, x: PyTree) -> PyTree:
        return jax.ShapeDtypeStruct((self.count,), trees.real_dtype(x))

    def add_up(self, x: PyTree) -> Array:
        def add(leaf: Array, labels: Array) -> Array:
            if leaf.ndim > labels.ndim:
                leaf = jnp.sum(leaf, range(1, leaf.ndim))
            return jax.ops.segment_sum(leaf.ravel(), labels.ravel(), self.count)

        return trees.total(jax.tree.map(add, x, self.labels))

    def expand(self, values: Array, x: PyTree) -> PyTree:
        def fill(labels: Array, leaf: Array) -> Array:
            return _over_rows(jnp.take(values, labels, mode="fill"), leaf.shape)

        return jax.tree.map(fill, self.labels, x)

    def splits_rows(self, x: PyTree) -> bool:
        return has_rows(x) and self.labels.ndim == 1

    def can_pack(self, layout: Layout, leaf: Any) -> bool:
        return not layout.targets or (layout.axis == 0 and jax.tree.leaves(self.labels)[0].ndim == 1)

    def packed(self, layout: Layout) -> Self:
        (labels,) = jax.tree.leaves(self.labels)
        if not layout.targets:
            labels = layout.rows(_over_rows(labels, layout.shapes[layout.place]))
        return self.replace(labels=labels)

    def restrict(self, rows: Array, x: Array, weight: PyTree) -> tuple[Self, PyTree]:
        return self.replace(labels=jnp.asarray(self.labels)[rows]), weight

    def pool(self, score: Array) -> Array:
        return self.expand(jax.ops.segment_max(score, self.labels, self.count), score)


Partition = Axes | Labels


def _read_labels(groups: PyTree, weight: PyTree) -> Labels:
    labels = read_variable(groups, "groups")
    leaves = jax.tree.leaves(labels)
    for path, leaf in jax.tree.leaves_with_path(labels):
        if not jnp.issubdtype(leaf.dtype, jnp.integer):
            raise TypeError(
                f"{named('groups', path)} must hold integer labels; got dtype {leaf.dtype}. "
                "Use `.astype(int)`."
            )
    if is_traced(leaves):
        weights = sum(np.size(item) for item in jax.tree.leaves(weight))
        return Labels(labels, weights if weights > 1 else trees.size(leaves))
    names = np.unique(np.concatenate([np.asarray(leaf).ravel() for leaf in leaves]))
    if names.size and names[0] < 0:
        raise ValueError(
            f"`groups` must hold labels of 0 or more; got {names[0]}. To leave entries unpenalised, give "
            "their group the weight 0."
        )
    ranks = jax.tree.map(lambda leaf: np.asarray(np.searchsorted(names, np.asarray(leaf)), np.int32), labels)
    return Labels(ranks, names.size)


def read_partition(groups: PyTree, axis: Any, weight: PyTree) -> Partition:
    """The partition that the arguments `groups` and `axis` describe."""
    if groups is not None and axis is not None:
        raise ValueError(f"Got both `groups` and `axis={axis}`. Give one of them.")
    if groups is not None:
        return _read_labels(groups, weight)
    if axis is None:
        return Axes(None)
    try:
        return Axes(tuple(map(operator.index, axis if isinstance(axis, tuple | list) else [axis])))
    except TypeError:
        raise TypeError(f"`axis` must be an integer or a tuple of integers; got {axis!r}.") from None


def match_groups(value: PyTree, partition: Partition, x: PyTree, name: str) -> PyTree:
    """`value`, checked to hold one number or one for each group."""
    return _match_groups(value, partition.shapes(x), name, ())


def _match_groups(value: PyTree, shapes: PyTree, name: str, path: KeyPath) -> PyTree:
    if (given := counterparts(value, shapes)) is not None:
        parts, structure = children(shapes)
        pairs = zip(given, parts.items(), strict=True)
        return structure.unflatten([_match_groups(v, part, name, (*path, key)) for v, (key, part) in pairs])
    try:
        return match(value, shapes, name, path)
    except ValueError:
        found = jax.tree.map(np.shape, read_variable(value, name))
        raise ValueError(
            f"{named(name, path)} has shape {found}, but the groups have "
            f"{jax.tree.map(lambda s: s.shape, shapes)}. Pass a scalar, or one number for each group."
        ) from None
