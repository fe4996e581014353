"""A pytree of real or complex arrays as one real vector."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics.dtypes import PyTree, is_complex


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The real coordinates of pytrees with these leaves. A complex leaf has its real parts first."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        """The coordinates of pytrees with the shapes and dtypes of this one."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves))

    @property
    def is_real(self) -> bool:
        """Whether no leaf is complex."""
        return not any(map(is_complex, self.leaves))

    @property
    def size(self) -> int:
        """The length of a vector."""
        return sum(leaf.size * (1 + is_complex(leaf)) for leaf in self.leaves)

    def _parts(self, vector: Array) -> list[Array]:
        """For each leaf, an array whose first axis has its real and any imaginary part."""
        counts = [1 + is_complex(leaf) for leaf in self.leaves]
        pieces = lax.split(vector, [k * leaf.size for k, leaf in zip(counts, self.leaves, strict=True)])
        return [a.reshape(k, *leaf.shape) for a, k, leaf in zip(pieces, counts, self.leaves, strict=True)]

    def tree(self, vector: Array) -> PyTree:
        """The pytree with these coordinates."""
        parts = self._parts(vector)
        return self.structure.unflatten(lax.complex(*part) if len(part) > 1 else part[0] for part in parts)

    def vector(self, tree: PyTree) -> Array:
        """The coordinates of a pytree."""
        parts = [(leaf.real, leaf.imag) if is_complex(leaf) else leaf for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate([part.ravel() for part in jax.tree.leaves(parts)])

    def weight_tree(self, vector: Array) -> PyTree:
        """A real pytree of weights, from one for each coordinate. A complex entry has the mean of its two."""
        return self.structure.unflatten(sum(part) / len(part) for part in self._parts(vector))

    def weight_vector(self, tree: PyTree) -> Array:
        """The inverse of `weight_tree`."""
        pairs = zip(jax.tree.leaves(tree), self.leaves, strict=True)
        return self.vector([(weight,) * (1 + is_complex(leaf)) for weight, leaf in pairs])
