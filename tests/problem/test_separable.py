"""A tree of terms allows a step size for each part, whatever its terms are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from jaxprox import losses, prox, solve
from tests.driver.support import regression

SHRINK = prox.Custom(lambda v, step: jax.tree.map(lambda leaf: leaf / (1 + step), v))


def test_a_part_with_one_step_gets_its_largest_curvature():
    x = {"a": jnp.array([3.0, -3.0]), "b": (jnp.array([3.0, 6.0]), jnp.zeros(0), jnp.array(9.0))}
    diagonal = {"a": jnp.array([1.0, 4.0]), "b": (jnp.array([0.5, 2.0]), jnp.zeros(0), jnp.array(1.0))}
    x["c"], diagonal["c"] = jnp.array([3.0, 4.0]), jnp.array([1.0, 8.0])
    h = prox.Separable({"a": prox.L1(1.0), "b": SHRINK, "c": prox.L2(8.0)}).bind(x)
    fitted = h.fit_metric(diagonal)
    assert_array_equal(np.hstack(jax.tree.leaves(fitted)), [1, 4, 2, 2, 2, 8, 8])
    found = h.apply_prox(x, jax.tree.map(jnp.reciprocal, fitted))
    assert_allclose(np.hstack(jax.tree.leaves(found)), [2, -2.75, 2, 4, 6, 2.4, 3.2])


def test_a_tree_that_is_one_term_takes_its_own_metric():
    v = jnp.array([3.0, 4.0])
    h = prox.Separable(prox.L2(2.0)).bind(v)
    assert_allclose(h.apply_prox(v, 1 / h.fit_metric(jnp.array([1.0, 2.0]))), [2.4, 3.2])


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("name", ["ball", "custom"])
def test_uncentred_columns_are_solved_with_such_a_term(name):
    A, b = regression()
    centred, A = A - A.mean(axis=0), A + 1000

    def ridge(weight):
        return np.linalg.solve(centred.T @ centred + weight * np.eye(12), b @ centred)

    h = prox.L2Ball(0.5) if name == "ball" else SHRINK
    w = ridge(brentq(lambda t: np.linalg.norm(ridge(t)) - 0.5, 0, 1e6) if name == "ball" else 1.0)
    sol = solve(losses.LeastSquares(A, b, intercept=True), h, max_steps=1000)
    assert_allclose(sol.x[0], w, atol=1e-5)
    assert_allclose(sol.x[1], np.mean(b - A @ w), rtol=1e-4)
