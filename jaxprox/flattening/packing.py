"""A pytree with its small leaves laid end to end, and the conversions to and from that form."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.node import Node, static
from jaxprox.numerics.dtypes import PyTree

Shape = tuple[int, ...]

_LARGE = 2**16  # entries: a pass over a leaf this large costs far more than its own kernels do to launch


def vector_key(leaf: Array) -> np.dtype | None:
    """The dtype of the vector that takes this leaf, or None if the leaf is large or may be sharded."""
    mesh = jax.typeof(leaf).sharding.mesh
    may_be_sharded = any(mesh.shape[axis] > 1 for axis in mesh.auto_axes + mesh.explicit_axes)
    return None if leaf.size >= _LARGE or may_be_sharded else leaf.dtype


def grouped(keys: Iterable[Hashable | None]) -> tuple[tuple[int, ...], ...]:
    """The indices of equal keys. Each None makes a group of its own."""
    groups: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(index if key is None else (key,), []).append(index)
    return tuple(map(tuple, groups.values()))


def joined(arrays: Sequence[Array]) -> Array:
    """The entries of several arrays as one vector. A single array keeps its shape."""
    return arrays[0] if len(arrays) == 1 else jnp.concatenate([array.ravel() for array in arrays])


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where the leaves of a pytree lie in a few arrays. It serves any pytree with these shapes.

    Attributes:
        structure: That of the pytree.
        shapes: Those of its leaves.
        groups: For each array, the indices of the leaves that are `joined` in it.
    """

    structure: Any
    shapes: tuple[Shape, ...]
    groups: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        """The packing with one vector for each dtype, and an array for each leaf that stays apart."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape for leaf in leaves), grouped(map(vector_key, leaves)))

    # Both conversions are jitted, so that their many small operations are traced only once.

    @functools.partial(jax.jit, static_argnums=0)
    def pack(self, tree: PyTree) -> "Flat":
        """The pytree in this packing."""
        leaves = self.structure.flatten_up_to(tree)
        return Flat(tuple(joined([leaves[index] for index in group]) for group in self.groups), self)

    @functools.partial(jax.jit, static_argnums=0)
    def unpack(self, arrays: Sequence[Array]) -> PyTree:
        """The pytree that these arrays hold. Any further leading axes of theirs go to each leaf."""
        leaves = {group[0]: array for group, array in zip(self.groups, arrays, strict=True)}
        for group, array in zip(self.groups, arrays, strict=True):
            if len(group) > 1:
                pieces = jax.lax.split(array, [math.prod(self.shapes[i]) for i in group], array.ndim - 1)
                for index, piece in zip(group, pieces, strict=True):
                    leaves[index] = piece.reshape(*array.shape[:-1], *self.shapes[index])
        return self.structure.unflatten(leaves[index] for index in range(len(self.shapes)))

    def fits(self, tree: PyTree) -> bool:
        """Whether a pytree has this structure and these shapes."""
        leaves, structure = jax.tree.flatten(tree)
        return structure == self.structure and tuple(map(jnp.shape, leaves)) == self.shapes


class Flat(Node):
    """A packed pytree. Arithmetic on pytrees sees only the `arrays`."""

    arrays: tuple[Array, ...]
    packing: Packing = static()

    def packed_entry_numbers(self) -> Self:
        """For `trees.entry_numbers`. Random probes, and so the steps, are then those of the pytree."""
        starts = np.cumsum([0, *map(math.prod, self.packing.shapes)]).tolist()

        def numbers(group: tuple[int, ...], like: Array) -> Array:
            first, last = group[0], group[-1]
            if group == tuple(range(first, last + 1)):
                return jnp.arange(starts[first], starts[last + 1], dtype=jnp.uint32).reshape(like.shape)
            pieces = [np.arange(starts[index], starts[index + 1], dtype=np.uint32) for index in group]
            return jax.lax.optimization_barrier(
                np.concatenate(pieces)
            )  # or XLA would hash them as it compiles

        return self.replace(arrays=tuple(map(numbers, self.packing.groups, self.arrays)))


def is_flat(node: Any) -> bool:
    """Whether a node of a pytree is a `Flat`."""
    return isinstance(node, Flat)


def unpacked(tree: PyTree) -> PyTree:
    """The pytree with each `Flat` in it unpacked."""
    return jax.tree.map(
        lambda node: node.packing.unpack(node.arrays) if is_flat(node) else node, tree, is_leaf=is_flat
    )


def packed_like(template: PyTree, tree: PyTree) -> PyTree:
    """The pytree, packed at each path where the template has a `Flat`. A part that does not fit is kept."""
    nodes = jax.tree.leaves_with_path(template, is_leaf=is_flat)
    packings = {path: node.packing for path, node in nodes if is_flat(node)}

    def fits(path: Any, node: Any) -> bool:
        return path in packings and packings[path].fits(node)

    return jax.tree.map_with_path(
        lambda path, node: packings[path].pack(node) if fits(path, node) else node,
        tree,
        is_leaf=fits,
        is_leaf_takes_path=True,
    )
