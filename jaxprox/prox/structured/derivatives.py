"""Giving a result that was found by a search or a factorisation the derivatives of a smooth formula.

The combinatorial structure of a prox (its blocks, its active set, its eigenvectors' split) is found with
derivatives switched off. A closed form that is exact while that structure holds then supplies derivatives
of every order, in both modes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics.dtypes import HIGHEST, PyTree
from jaxprox.tracing.devices import without_deadlock


def change(x: Array) -> Array:
    """Zero, with the derivatives of the finite array `x`."""
    return x - lax.stop_gradient(x)


def pinned_to(value: Array, formula: Array) -> Array:
    """Exactly `value`, with the derivatives of `formula`."""
    return lax.stop_gradient(value) + change(formula)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def derived_as(formula: Callable[..., Array], value: Array, frozen: PyTree, arguments: PyTree) -> Array:
    """Like `pinned_to(value, formula(frozen, *arguments))`, but only a derivative evaluates the formula."""
    return value


@derived_as.defjvp
def _derived_as_jvp(formula: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, frozen, arguments = primals
    result, tangent = jax.jvp(functools.partial(formula, lax.stop_gradient(frozen)), arguments, tangents[2])
    return pinned_to(value, result), tangent


def product(*matrices: Array) -> Array:
    """The matrix product, at full precision."""
    return functools.reduce(functools.partial(jnp.matmul, precision=HIGHEST), matrices)


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return jnp.conj(matrix).T


def diagonal(entries: Array, like: Array) -> Array:
    """A diagonal matrix in the dtype of `like`."""
    return jnp.diag(entries).astype(like.dtype)


def hermitian_part(matrix: Array) -> Array:
    """(M + Mᴴ)/2."""
    return (matrix + adjoint(matrix)) / 2


def in_eigenbasis(values: Array, vectors: Array, matrix: Array) -> Array:
    """The diagonal matrix of the eigenvalues, with the derivatives of the Hermitian part in that basis."""
    return diagonal(values, matrix) + hermitian_part(product(adjoint(vectors), change(matrix), vectors))


# The matrix functions below take a Hermitian matrix whose value is diagonal, as it is in its own
# eigenbasis, but whose derivatives are not. Their rules divide by sums of eigenvalues and never by
# differences, so repeated eigenvalues need no special case.


def _solve_sylvester(matrix: Array, right: Array) -> Array:
    """The X with MX + XM = right, where M is semidefinite and its value is diagonal."""
    entries = jnp.diagonal(lax.stop_gradient(matrix)).real
    sums = entries[:, None] + entries[None, :]
    sums = jnp.where(sums > 0, sums, 1).astype(right.dtype)

    def divide(_: Any, b: Array) -> Array:
        return b / sums

    return lax.custom_linear_solve(lambda x: product(matrix, x) + product(x, matrix), right, divide, divide)


@jax.custom_jvp
def matrix_positive_part(matrix: Array) -> Array:
    """P = max(M, 0), for a matrix whose value is diagonal."""
    return diagonal(jnp.maximum(jnp.diagonal(matrix).real, 0), matrix)


@matrix_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrix,), (tangent,) = primals, tangents
    positive = matrix_positive_part(matrix)
    half = product(positive, tangent)  # from differentiating |M|² = M², where |M| = 2P − M
    return positive, _solve_sylvester(2 * positive - matrix, half + adjoint(half))


@jax.custom_jvp
def matrix_root(matrix: Array) -> Array:
    """The square root of a positive definite matrix whose value is diagonal."""
    return diagonal(jnp.sqrt(jnp.diagonal(matrix).real), matrix)


@matrix_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = matrix_root(*primals)
    return root, _solve_sylvester(root, *tangents)


@jax.custom_jvp
def matrix_inverse(matrix: Array) -> Array:
    """The inverse of a matrix whose value is diagonal."""
    return diagonal(1 / jnp.diagonal(matrix).real, matrix)


@matrix_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = matrix_inverse(*primals)
    return inverse, -product(inverse, *tangents, inverse)


def factorised(factorise: Callable[[Array], PyTree], matrix: Array) -> PyTree:
    """The factors, with no derivative. A matrix that is not finite gives NaN, and never reaches LAPACK."""
    matrix = lax.stop_gradient(matrix)
    finite = jnp.all(jnp.isfinite(matrix))
    factors = without_deadlock(factorise)(jnp.where(finite, matrix, 0))
    return jax.tree.map(lambda factor: jnp.where(finite, factor, jnp.nan), factors)
