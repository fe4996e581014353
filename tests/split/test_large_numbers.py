"""With first-order steps, one large number excuses no error elsewhere: x is right, or the solve fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import losses, prox
from tests.driver.support import attempt, ended
from tests.newton.programmes import padded
from tests.newton.test_programmes import SOLVABLE


@pytest.mark.medium
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_verdict_on_an_awkward_programme_is_wrong(dtype):
    solved = 0
    for data, expected in SOLVABLE.values():
        sol = padded(*data, dtype=dtype, scaling=True)
        assert ended(sol) in ("CONVERGED", "MAX_STEPS", "PRECISION_LIMIT")
        if sol.converged:
            assert_allclose(sol.x[: len(expected)], expected, rtol=1e-3, atol=1e-3)
            solved += 1
    assert solved >= 5


@pytest.mark.medium
def test_an_outlier_leaves_a_median_alone():
    f = losses.Quantile(np.ones((5, 1), np.float32), np.float32([1, 2, 3, 4, 1e9]))
    sol = attempt(f, None, scaling=True)
    assert sol.converged
    assert_allclose(sol.x, [3], rtol=1e-4)


@pytest.mark.slow
def test_a_ridge_that_no_step_can_show_is_not_taken_for_none():
    A = np.float32([[0, 0], [-1, 1], [0.5, -2], [2, 2], [3, 0.5], [4, 4]])
    sol = attempt(losses.Hinge(A, [0, 0, 0, 1, 1, 1], intercept=True), prox.SquaredL2(1e-6), scaling=True)
    assert not sol.converged or np.allclose(sol.x[0], [0.6, 0.4], atol=1e-3)


@pytest.mark.slow
def test_a_large_quantile_fit_ignores_how_wild_a_target_is():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20_000, 500)).astype(np.float32)
    y = (A @ rng.normal(size=500) + rng.normal(size=len(A))).astype(np.float32)
    solve = jax.jit(lambda A, y: jaxprox.solve(losses.Quantile(A, y)))
    mild, wild = (solve(A, np.r_[np.float32(first), y[1:]]) for first in (1e3, 1e9))
    assert mild.converged and wild.converged
    assert_allclose(wild.x, mild.x, atol=5e-3)


@pytest.mark.slow
def test_a_large_image_at_a_high_level_is_that_at_level_zero():
    rng = np.random.default_rng(0)
    high = np.float32(
        1000 + np.kron(rng.random((8, 8)), np.ones((32, 32))) + 0.1 * rng.normal(size=(256, 256))
    )
    solve = jax.jit(lambda y: jaxprox.solve(lambda x: jnp.sum((x - y) ** 2) / 2, prox.TV(0.1), 0 * y))
    low, shifted = solve(high - 1000), solve(high)
    assert low.converged and shifted.converged
    assert_allclose(shifted.x - 1000, low.x, atol=0.02)
    assert "loosened a hundredfold" in repr(low) and "loosened" not in repr(shifted)


@pytest.mark.slow
def test_a_solve_that_has_settled_for_less_has_a_derivative():
    """A level on the image moves the solution with it, so the gradient of its sum is 1 in each pixel."""
    rng = np.random.default_rng(2)
    y = np.float32(np.kron(rng.random((4, 4)), np.ones((8, 8))) + 0.1 * rng.normal(size=(32, 32)))

    def total(y):
        sol = jaxprox.solve(lambda x: jnp.sum((x - y) ** 2) / 2, prox.TV(0.3, isotropic=True), 0 * y)
        return sol.x.sum(), sol

    gradient, sol = jax.jit(jax.grad(total, has_aux=True))(y)
    assert "loosened a hundredfold" in repr(sol)
    assert_allclose(gradient, 1, atol=1e-3)
