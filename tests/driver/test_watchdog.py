"""No solve ends above its start, or far above a point that it passed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxprox
from jaxprox import losses, prox
from tests import inputs
from tests.driver.support import attempt, ended, l1_residual, regression, toy


@pytest.mark.xla
@pytest.mark.lenient
def test_a_small_network_reaches_a_stationary_point():
    solve = jax.jit(lambda start: jaxprox.solve(*inputs.network(start)))
    gradient = jax.jit(jax.grad(inputs.network(None)[0]))
    for seed in range(10):
        sol = solve(inputs.network_start(seed))
        assert ended(sol) == "CONVERGED" and sol.value == pytest.approx(0.068274, abs=1e-5), seed
        assert max(map(l1_residual, sol.x, gradient(sol.x), (0.005, 0, 0.005, 0))) < 3e-4


TIMES = np.arange(20, dtype=np.float32) / 4
HILLS = [
    lambda x: jnp.sum(x**2 / 10 - jnp.cos(3 * x)),
    lambda x: jnp.sum(jnp.sin(x) + jnp.sin(3.3 * x) + jnp.sin(7.1 * x) / 2),
    lambda x: jnp.sum((jnp.sin(x[0] * TIMES + x[1]) - np.sin(2 * TIMES)) ** 2),
]


@pytest.mark.quick(1)
@pytest.mark.parametrize("method", ["auto", "fista", "sr2_fista"])
def test_momentum_does_not_leave_a_solve_in_a_higher_valley(method):
    """Without the watchdog, one start in twenty converges above where it began."""

    @jax.jit
    def run(kind, x0):
        return jaxprox.solve(lambda x: lax.switch(kind, HILLS, x), None, x0, method=method)

    starts = np.float32(2 * np.random.default_rng(0).normal(size=(300, 2)))
    for kind, f in enumerate(HILLS):
        sols = jax.tree.map(lambda *leaves: np.stack(leaves), *[run(kind, x0) for x0 in starts])
        first, last = jax.vmap(f)(starts), jax.vmap(f)(sols.x)
        assert np.all(last <= first + 1e-5) and sols.converged.mean() > (0.99 if method == "auto" else 0.9)
        assert np.abs(jax.vmap(jax.grad(f))(sols.x[sols.converged])).max() < 0.01


def test_steps_that_diverge_return_the_start():
    b, x0 = np.float32([3, -0.5]), np.float32([1, 1])
    for steps, status in ((10, "MAX_STEPS"), (1000, "NON_FINITE")):
        sol = attempt(toy, prox.L1(1.0), x0, args=(b,), method="ista", lipschitz=0.2, max_steps=steps)
        assert (ended(sol), sol.x.tolist(), sol.value) == (status, [1, 1], toy(x0, b) + 2)
        assert sol.residual == np.inf  # no certificate is known there


@pytest.mark.slow
def test_steps_that_diverge_late_return_a_point_that_they_passed():
    """The step is too long for the second variable, which starts almost at its solution."""
    f = losses.LeastSquares(np.diag([1.0, 1.45]), [1.0, 0.0])
    sol = attempt(f, None, [0.0, 1e-4], method="ista", lipschitz=1.0, max_steps=200)
    assert ended(sol) == "MAX_STEPS" and abs(sol.state.x[1]) > 100
    assert sol.value < 1e-4 and sol.value == pytest.approx(float(f(sol.x)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"max_steps": 2}, {"max_steps": 5, "scaling": True}])
def test_a_split_solve_that_is_cut_short_keeps_a_better_start(options):
    f, h = losses.LeastSquares(*regression()), prox.TV(30.0) + prox.L1(1.0)
    best = jaxprox.solve(f, h)
    sol = attempt(f, h, best.x, **options)  # its multipliers start from zero, so its steps move away
    assert ended(sol) == "MAX_STEPS" and f(sol.state.x) + h(sol.state.x) > 1.001 * best.value
    np.testing.assert_array_equal(sol.x, best.x)
    assert sol.value == pytest.approx(float(best.value), rel=1e-5)
