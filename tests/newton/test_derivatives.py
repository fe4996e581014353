"""Derivatives through the matrix of Newton's method, against the closed form on the active rows."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import prox
from jaxprox.linalg import cholesky
from tests.newton import programmes

rng = np.random.default_rng(1)
G, TARGETS = rng.normal(size=(3, 5)).astype("f"), 3 * rng.normal(size=(6, 5)).astype("f")


def projection(target, rows=G, **options):
    h = prox.LinearConstraint(rows, upper=0.5)
    return jaxprox.solve(lambda x: jnp.sum((x - target) ** 2), h, jnp.zeros(5), **options).x


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("jacobian", "options"),
    [(jax.jacrev, {}), (jax.jacfwd, {}), (jax.jacrev, {"rtol": 0.05}), (jax.jacfwd, {"rows": np.r_[G, G]})],
)
def test_a_batch_of_layers_has_the_derivative_of_the_active_rows(jacobian, options):
    found = jax.jit(jax.vmap(jacobian(lambda target: projection(target, **options))))(TARGETS)
    for target, own in zip(TARGETS, found, strict=True):
        x = cp.Variable(5)
        active = G[G @ programmes.reference(cp.sum_squares(x - target), x, G @ x <= 0.5) > 0.5 - 1e-6]
        assert_allclose(own, np.eye(5) - np.linalg.pinv(active) @ active, atol=1e-3)


@pytest.mark.slow
def test_a_stiff_slack_leaves_the_gradient_right():
    def first(bound):  # b = (3 + a)/2 and c = (a − 3)/2, with a = s = bound
        K = np.float32([[1, 0, 0, 0], [1, 0, 0, -1], [0, 1, 1, -1]])
        lower, upper = jnp.array([bound, -np.inf, -np.inf]), np.float32([np.inf, 0, 0])
        P, q = np.diag(np.float32([1, 1, 1, 1e6])), np.float32([0, -3, 0, 0])
        return programmes.quadratic(P, q, K, lower, upper, -np.inf, np.inf).x

    assert_allclose(jax.jit(jax.jacrev(first))(1.0), [1, 0.5, 0.5, 1], rtol=0.01)


@pytest.mark.slow
def test_an_indefinite_hessian_that_is_definite_on_the_rows():
    def solved(b):  # x₁ = b, and x₀ = −b/2
        P, q = np.float32([[2, 1], [1, -1]]), np.zeros(2, "f")
        return programmes.quadratic(P, q, np.float32([[0, 1]]), b, b, -9.0, 9.0).x

    assert_allclose(jax.jit(lambda: jax.jvp(solved, (2.0,), (1.0,)))(), [[-1, 2], [-0.5, 1]], atol=1e-4)


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("size", [7, 1, 100])
def test_the_factorisation_solves_a_badly_scaled_system(size):
    rng = np.random.default_rng(size)
    root, units, x = rng.normal(size=(size, 2 * size)), 10 ** rng.uniform(-6, 6, size), rng.normal(size=size)
    matrix, shift = root @ root.T * np.outer(units, units), units**2
    right = (matrix + np.diag(shift)) @ (x / units)

    @jax.jit
    def solved(matrix):
        return cholesky.solve(cholesky.factorise(matrix, jnp.asarray(shift)), jnp.asarray(right))

    assert_allclose(solved(matrix) * units, x, atol=1e-3)
    assert not np.isfinite(solved(-matrix - 2 * np.diag(shift))).all()
