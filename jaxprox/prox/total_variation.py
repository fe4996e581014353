"""The total variation of a signal, an image or a volume."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.arrays import as_flag
from jaxprox.inputs.node import entrywise, static
from jaxprox.inputs.paths import is_leaf
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE
from jaxprox.linops.gradient import Differences
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.links import Apply
from jaxprox.problem.term import Term, WithoutProx, Zero
from jaxprox.prox.partition import Axes, read_partition
from jaxprox.prox.pieces import square


class Jumps(Term):
    """Σ weight·|z|, or with `isotropic` the norm along the first axis of z. Its steps are scalars."""

    weight: Any = entrywise(FINITE_NONNEGATIVE)
    isotropic: bool = static()

    def __mul__(self, factor: Scalar) -> Term:
        return self.replace(weight=trees.times(factor, self.weight))

    def _sizes(self, z: Array) -> Array:
        """The size of each jump, with derivative 0 at 0."""
        squares = square(z)
        if self.isotropic:  # written out, so that XLA fuses the sum with what uses it
            squares = sum(squares[1:], squares[0])[None]
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def _clipped(self, z: Array, radius: Array) -> Array:
        sizes = self._sizes(z)
        inside = (sizes <= radius) & (radius > 0)
        return trees.times(jnp.where(inside, 1, radius / jnp.where(inside | (sizes == 0), 1, sizes)), z)

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weight * self._sizes(x))

    def apply_prox(self, v: Array, step: Array) -> Array:
        return v - self._clipped(v, step * self.weight)

    def multiplier(self, u: Array, penalty: Array) -> Array:
        return self._clipped(u, self.weight)


class TV(WithoutProx):
    """The total variation of an array: weight·Σ|∇x|. Only `solve` and `path` can use it.

    ∇x holds the forward differences along each axis, with none across the edge. The multiplier in `sol.dual`
    has the shape (number of axes, *x.shape).

    Args:
        weight: A scalar, or an array that broadcasts to x.
        isotropic: Whether |∇x| is the Euclidean norm of a point's differences, or the sum of their moduli.
        axes: The axes to take differences along. Default: all. For a colour image, pass `(0, 1)`.

    Examples:
        >>> noisy = jnp.array([[0.0, 0.0, 1.0, 1.0], [0.0, 0.0, 1.0, 1.0]])
        >>> sol = jaxprox.solve(lambda x: jnp.sum((x - noisy) ** 2) / 2, prox.TV(0.2), noisy)
        >>> print(np.asarray(sol.x[0]).round(3))
        [0.1 0.1 0.9 0.9]
    """

    weight: PyTree = entrywise(FINITE_NONNEGATIVE)
    isotropic: bool = static()
    axes: tuple[int, ...] | None = static()

    def __init__(self, weight: Any, isotropic: bool = True, axes: Any = None) -> None:
        self.weight, self.isotropic = weight, as_flag(isotropic, "isotropic")
        try:
            self.axes = read_partition(None, axes, weight).axis  # type: ignore[union-attr]
        except TypeError as error:
            raise TypeError(str(error).replace("`axis`", "TV: `axes`")) from None
        self.__post_init__()

    def _differences(self, x: PyTree) -> Differences:
        if not is_leaf(x) or not x.shape or not x.size or self.axes == ():
            raise ValueError(
                "TV needs x to be one nonempty array, and at least one axis to take differences along. For "
                "a pytree, pass a pytree of terms."
            )
        try:
            Axes(self.axes).bind(x)
        except ValueError as error:
            raise ValueError(str(error).replace("`axis`", "TV: `axes`")) from None
        return Differences(x.shape, tuple(axis % x.ndim for axis in self.axes or range(x.ndim)))

    def _jumps(self, x: Array) -> Jumps:
        weight = jnp.asarray(self.weight).astype(trees.real_dtype(x))
        weight = jnp.broadcast_to(weight, x.shape)[None] if weight.ndim else weight
        return Jumps(0.0, self.isotropic).replace(weight=weight)

    def bind(self, x: PyTree) -> Self:
        self._differences(x)
        return super().bind(x)

    def value(self, x: Array) -> Array:
        return self._jumps(x).value(self._differences(x).forward(x))

    def split(self, x: Array) -> tuple[Term, list[Coupling]]:
        links = (Apply(self._differences(x)),)
        return Zero(), [Coupling(self._jumps(x), links, finite=True, reported=1)]
