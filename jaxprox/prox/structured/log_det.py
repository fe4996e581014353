"""The log-determinant barrier of the positive definite matrices."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.term import Term
from jaxprox.prox.pieces import at_most, indicator, like, peak
from jaxprox.prox.scalar import LogBarrier
from jaxprox.prox.structured.derivatives import (
    adjoint,
    derived_as,
    factorised,
    hermitian_part,
    in_eigenbasis,
    matrix_inverse,
    matrix_root,
    product,
)
from jaxprox.prox.structured.layout import require_square


@jax.custom_jvp
def _log_det(matrix: Array) -> Array:
    """log det M, for a positive definite matrix whose value is diagonal."""
    return jnp.sum(jnp.log(jnp.diagonal(matrix).real))


@_log_det.defjvp
def _log_det_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _log_det(*primals), jnp.sum(matrix_inverse(*primals) * tangents[0].T).real


def _prox(frozen: tuple[Array, Array], v: Array, push: Array) -> Array:
    """(V + √(V² + 4·push))/2."""
    rotated, vectors = in_eigenbasis(*frozen, v), frozen[1]
    root = matrix_root(product(rotated, rotated) + trees.times(4 * push, jnp.eye(len(v), dtype=v.dtype)))
    return product(vectors, (rotated + root) / 2, adjoint(vectors))


class LogDet(Term):
    """h(X) = −w·log det X, for a symmetric (Hermitian) positive definite matrix X.

    Args:
        weight: w, a finite scalar. 0 leaves only the constraint of `PSDCone`.

    Examples:
        >>> covariance = jnp.array([[2.0, 1.0], [1.0, 1.0]])  # the solution is its inverse
        >>> sol = jaxprox.solve(lambda X: jnp.sum(covariance * X), prox.LogDet(), jnp.eye(2))
        >>> np.asarray(sol.x).round(3).tolist()
        [[1.0, -1.0], [-1.0, 2.0]]
    """

    weight: Scalar = scalar(FINITE_NONNEGATIVE, default=1.0)

    def bind(self, x: PyTree) -> Self:
        require_square(x, "LogDet")
        return self

    def value(self, x: Array) -> Array:
        (values, vectors), weight = factorised(jnp.linalg.eigh, x), like(self.weight, x)
        violation = jnp.maximum(-values[0], peak(x - adjoint(x)))
        # Rounding can give a positive definite matrix an eigenvalue below zero, but no such diagonal entry.
        definite = jnp.all(jnp.diagonal(x).real > 0)
        inside = at_most(values[-1] + violation, values[-1]) & (definite | (weight == 0))
        rounding = jnp.where(definite, trees.epsilon(x) * values[-1], 1)
        return indicator(inside, x) - weight * _log_det(
            in_eigenbasis(jnp.where(values > 0, values, rounding), vectors, x)
        )

    def apply_prox(self, v: Array, step: Array) -> Array:
        (values, vectors), push = factorised(jnp.linalg.eigh, v), like(step, v) * like(self.weight, v)
        roots = LogBarrier().apply_prox(values, jax.lax.stop_gradient(push))
        x = product(vectors * roots.astype(v.dtype)[None, :], adjoint(vectors))
        return derived_as(_prox, hermitian_part(x), (values, vectors), (v, push))
