"""Functions whose gradient is not finite on the boundary of the domain of h."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import prox

dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@dtypes
@pytest.mark.quick(1)
@pytest.mark.parametrize("method", ["auto", "sr2_fista"])
def test_a_poisson_rate_with_no_counts_is_exactly_zero(method, dtype):
    for counts in ([0, 3, 5], [0, 0, 700], [0, 0, 0], [1e-3, 0, 1]):
        y = np.array(counts, dtype)
        sol = jaxprox.solve(
            lambda x, y: jnp.sum(x - xlogy(y, x)),
            prox.NonNegative(),
            np.ones(3, dtype),
            args=(y,),
            method=method,
        )
        assert_allclose(sol.x, y, rtol=1e-4)


@pytest.mark.slow
@dtypes
def test_a_binomial_share_reaches_both_of_its_bounds(dtype):
    def f(p, wins):
        return -jnp.sum(xlogy(wins, p) + xlogy(10 - wins, 1 - p))

    wins = np.array([[0, 3, 10], [10, 10, 10], [1, 9, 0]], dtype)
    sols = jax.vmap(lambda y: jaxprox.solve(f, prox.Box(0, 1), np.full(3, 0.5, dtype), args=(y,)))(wins)
    assert sols.converged.all()
    assert_allclose(sols.x, wins / 10, rtol=1e-4)


@dtypes
def test_entropic_transport_keeps_its_small_entries(dtype):
    costs, sums = np.array([[0, 1], [1, 0]], dtype), np.r_[np.kron(np.eye(2), [1, 1]), np.tile(np.eye(2), 2)]
    h = prox.NonNegative() + prox.LinearConstraint(sums.astype(dtype), 0.5, 0.5)
    for heat in (0.1, 0.3, 1.0):
        sol = jaxprox.solve(
            lambda P, heat: jnp.sum(costs * P + heat * xlogy(P, P)),
            h,
            np.full((2, 2), 0.25, dtype),
            args=(heat,),
        )
        assert_allclose(sol.x, 0.5 / (1 + np.exp((2 * costs - 1) / heat)), rtol=1e-3)
