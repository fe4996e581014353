"""Maps between pytrees. The K of a term g(Kx) is a chain of these links."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import Node, static
from jaxprox.linalg.operator_norms import weighted_row_squares
from jaxprox.linops.linear_map import LinearMap
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree, is_complex
from jaxprox.tracing.staging import Staged, needs_positives


class Link(Node):
    """A map. If it is not `linear`, K stands for its Jacobian at `like` in all but `forward`.

    A linear map reads only the shapes and dtypes of `like`.
    """

    linear: ClassVar[bool] = True

    def forward(self, x: PyTree) -> PyTree:
        """Kx."""
        raise NotImplementedError

    def adjoint(self, y: PyTree, like: PyTree) -> PyTree:
        """Kᵀy, for the real inner product."""
        raise NotImplementedError

    def row_sums(self, weights: PyTree, like: PyTree, power: int) -> PyTree:
        """Σⱼ |Kᵢⱼ|ᵖ·weightsⱼ over the nonzero entries. A matrix-free map estimates it, always with p = 2."""
        return weighted_row_squares(self.forward, weights, like)

    def column_sums(self, weights: PyTree, like: PyTree, power: int) -> PyTree:
        """The same for Kᵀ."""
        return weighted_row_squares(lambda y: self.adjoint(y, like), weights, self.forward(like))


class Rearrangement(Link):
    """A map that only copies entries, so that its own are 0 or 1."""

    def row_sums(self, weights: PyTree, like: PyTree, power: int) -> PyTree:
        return self.forward(weights)

    def column_sums(self, weights: PyTree, like: PyTree, power: int) -> PyTree:
        return self.adjoint(weights, trees.modulus(like))


class Select(Rearrangement):
    """The part of x that has the leaves at `places`, and this `structure`."""

    places: tuple[int, ...] = static()
    structure: Any = static()

    def forward(self, x: PyTree) -> PyTree:
        leaves = jax.tree.leaves(x)
        return self.structure.unflatten(leaves[place] for place in self.places)

    def adjoint(self, y: PyTree, like: PyTree) -> PyTree:
        given = dict(zip(self.places, jax.tree.leaves(y), strict=True))
        leaves, structure = jax.tree.flatten(trees.zeros_like(like))
        return jax.tree.unflatten(structure, [given.get(place, zeros) for place, zeros in enumerate(leaves)])


class Flatten(Rearrangement):
    """The entries of x as one vector."""

    def forward(self, x: PyTree) -> Array:
        return trees.flatten(x)[0]

    def adjoint(self, y: Array, like: PyTree) -> PyTree:
        return trees.flatten(like)[1](y)


class Apply(Link):
    """A bound operator, on one array."""

    operator: LinearMap

    def forward(self, x: Array) -> Array:
        return self.operator.forward(x)

    def adjoint(self, y: Array, like: Array) -> Array:
        result = self.operator.backward(y)
        return result if is_complex(like) else result.real

    def row_sums(self, weights: Array, like: Array, power: int) -> Array:
        sizes = self.operator.magnitudes(power)
        return super().row_sums(weights, like, power) if sizes is None else sizes.forward(weights)

    def column_sums(self, weights: Array, like: Array, power: int) -> Array:
        sizes = self.operator.magnitudes(power)
        return super().column_sums(weights, like, power) if sizes is None else sizes.backward(weights)


class Inner(Link):
    """Re⟨a, x⟩, for a pytree a like x."""

    a: PyTree

    def forward(self, x: PyTree) -> Array:
        return trees.inner(self.a, x)

    def adjoint(self, y: Array, like: PyTree) -> PyTree:
        return trees.scale(y, self.a)

    def _powers(self, power: int) -> PyTree:
        return jax.tree.map(lambda size: jnp.where(size > 0, size**power, 0), trees.modulus(self.a))

    def row_sums(self, weights: PyTree, like: PyTree, power: int) -> Array:
        return trees.inner(self._powers(power), weights)

    def column_sums(self, weights: Array, like: PyTree, power: int) -> PyTree:
        return trees.scale(weights, self._powers(power))


class Nonlinear(Link):
    """A user's smooth function. Reverse mode alone serves, so it may have a `custom_vjp`.

    A prox puts entries at exactly zero, where x·log x or √x has no finite gradient. So a function with such
    parts sees a tiny positive number there.
    """

    function: Staged

    linear: ClassVar[bool] = False

    def forward(self, x: PyTree) -> Array:
        if not needs_positives(self.function):
            return self.function(x)
        gap = float(platform.range_of(trees.real_dtype(x)).tiny) ** (
            1 / 3
        )  # a Hessian may divide by its cube
        return self.function(jax.tree.map(lambda leaf: leaf + gap * (leaf == 0).astype(leaf.dtype), x))

    def adjoint(self, y: Array, like: PyTree) -> PyTree:
        return trees.conj(jax.vjp(self.forward, like)[1](y)[0])

    def row_sums(self, weights: PyTree, like: PyTree, power: int) -> Array:
        transposed = jax.vjp(lambda y: self.adjoint(y, like), trees.zeros_like(self.forward(like)))[1]
        return weighted_row_squares(lambda d: transposed(trees.conj(d))[0], weights, like)


class Shift(Rearrangement):
    """x − shift, in front of a nonlinear link. A linear one passes its shift on to g."""

    shift: PyTree

    linear: ClassVar[bool] = False

    def forward(self, x: PyTree) -> PyTree:
        return trees.sub(x, self.shift)

    def adjoint(self, y: PyTree, like: PyTree) -> PyTree:
        return y

    def row_sums(self, weights: PyTree, like: PyTree, power: int) -> PyTree:
        return weights
