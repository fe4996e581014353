"""The second-order cone and the cone of positive semidefinite matrices."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.trees import flatten
from jaxprox.problem.term import Term
from jaxprox.prox.pieces import at_most, indicator, norms, peak
from jaxprox.prox.structured.derivatives import (
    adjoint,
    derived_as,
    factorised,
    hermitian_part,
    in_eigenbasis,
    matrix_positive_part,
    product,
)
from jaxprox.prox.structured.layout import require_square


class SecondOrderCone(Term):
    """The constraint ‖z‖₂ ≤ t, where t is the first entry of x and z is the rest.

    x may be a vector, or a pytree such as the pair `(t, z)`.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.SecondOrderCone().prox([0.0, 3.0, 4.0]).round(6))
        [2.5 1.5 2. ]
    """

    real_only: ClassVar[bool] = True

    def value(self, x: PyTree) -> Array:
        flat = flatten(x)[0]
        return indicator(at_most(norms(flat[1:]), flat[0]), x)

    def apply_prox(self, v: PyTree, step: Array) -> PyTree:
        flat, restore = flatten(v)
        t, z = flat[0], flat[1:]
        radius = norms(z)
        edge = (t + radius) / 2 * jnp.insert(z / jnp.where(radius > 0, radius, 1), 0, 1)
        return restore(jnp.where(radius <= -t, 0, jnp.where(radius <= t, flat, edge)))


def _projection(frozen: tuple[Array, Array], v: Array) -> Array:
    return product(frozen[1], matrix_positive_part(in_eigenbasis(*frozen, v)), adjoint(frozen[1]))


class PSDCone(Term):
    """The constraint that the square matrix x is symmetric (Hermitian) and positive semidefinite.

    Examples:
        >>> from jaxprox import prox
        >>> prox.PSDCone().prox([[0.0, 2.0], [2.0, 0.0]]).round(6).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """

    def bind(self, x: PyTree) -> Self:
        require_square(x, "PSDCone")
        return self

    def value(self, x: Array) -> Array:
        values = factorised(jnp.linalg.eigvalsh, x)
        violation = jnp.maximum(-values[0], peak(x - adjoint(x)))
        return indicator(at_most(values[-1] + violation, values[-1]), x)

    def apply_prox(self, v: Array, step: Array) -> Array:
        values, vectors = factorised(jnp.linalg.eigh, v)  # of the Hermitian part
        x = product(vectors * jnp.maximum(values, 0).astype(v.dtype)[None, :], adjoint(vectors))
        return derived_as(_projection, hermitian_part(x), (values, vectors), (v,))
