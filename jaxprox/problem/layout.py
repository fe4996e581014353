"""Where a linear model's coefficients and intercept are in x."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox.numerics.dtypes import PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """The map between x and its *packed* form: the array w with a row for each feature, or the pair (w, b).

    Attributes:
        intercept: Whether there is a b.
        shapes: Those of the leaves of x.
        structure: That of x, or None if x is packed as it is.
        place: The index of w among them.
        axis: The axis of that leaf that runs along the features.
    """

    intercept: bool = False
    shapes: tuple[tuple[int, ...], ...] = ()  # before `structure`, which cannot be compared with None
    structure: Any = None
    place: int = 0
    axis: int = 0

    @classmethod
    def of(cls, x: PyTree, place: int, axis: int) -> "Layout":
        """The layout of an x whose one other leaf, if it has one, is b."""
        leaves, structure = jax.tree.flatten(x)
        layout = cls(len(leaves) > 1, tuple(leaf.shape for leaf in leaves), structure, place, axis)
        packed: Any = jax.tree.structure((0, 0) if layout.intercept else 0)
        plain = packed == structure and not place and layout.keeps_rows
        return cls(layout.intercept) if plain and layout.shapes[1:] in ((), (layout.targets,)) else layout

    @property
    def targets(self) -> tuple[int, ...]:
        """The shape of a row of w, if x is not packed."""
        shape = self.shapes[self.place]
        count = math.prod(shape) // shape[self.axis]
        return (count,) if count > 1 else ()

    @property
    def keeps_rows(self) -> bool:
        """Whether the leaf with the coefficients is w itself."""
        return self.structure is None or (not self.axis and self.shapes[self.place][1:] == self.targets)

    def rows(self, leaf: Any) -> jax.Array:
        """An array like the leaf with the coefficients, arranged as w is."""
        return leaf if self.keeps_rows else jnp.moveaxis(leaf, self.axis, 0).reshape(-1, *self.targets)

    def pack(self, tree: PyTree) -> PyTree:
        """A tree like x in the packed form."""
        if self.structure is None:
            return tree
        leaves = jax.tree.leaves(tree)
        w = self.rows(leaves[self.place])
        return (w, leaves[1 - self.place].reshape(self.targets)) if self.intercept else w

    def unpack(self, packed: PyTree) -> PyTree:
        """The tree like x with this packed form."""
        if self.structure is None:
            return packed
        w, *others = jax.tree.leaves(packed)
        shape = self.shapes[self.place]
        moved = w.reshape(shape[self.axis], *shape[: self.axis], *shape[self.axis + 1 :])
        leaves = [b.reshape(self.shapes[1 - self.place]) for b in others]
        leaves.insert(self.place, jnp.moveaxis(moved, 0, self.axis))
        return self.structure.unflatten(leaves)

    def take(self, tree: PyTree, rows: jax.Array) -> PyTree:
        """The packed form of a tree like x, with only these rows of w."""
        w, *others = jax.tree.leaves(self.pack(tree))
        part = w.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return (part, *others) if self.intercept else part

    @property
    def packed(self) -> "Layout":
        """The layout of the packed form."""
        return Layout(self.intercept)
