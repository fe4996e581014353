"""A small residual does not end a solve whose x is still on its way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from benchmarks.trust.problems import Data
from benchmarks.trust.reference import minimise
from benchmarks.trust.verdict import distance
from jaxprox import prox


def lassos(count, spread=0.01):
    """Columns with a correlation of 1 − spread², and the solution from an active-set method."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        A = np.float32(rng.normal(size=(100, 1)) + spread * rng.normal(size=(100, 20)))
        y = np.float32(A @ rng.normal(size=20) + 0.1 * rng.normal(size=100))
        weight = np.float32(10 ** rng.uniform(-5, -2))
        data = Data(A.astype(float), y.astype(float), 1.0, float(weight), *[None] * 5)
        yield A, y, weight, minimise("lasso", data).x


def fit(A, y, weight, start, **options):
    return jaxprox.solve(
        lambda x: jnp.mean((A @ x[0] + x[1] - y) ** 2) / 2, (prox.L1(weight), None), start, **options
    )


START = np.zeros(20, np.float32), np.float32(0)
CALLS = {
    "cold": lambda *data: fit(*data, START),
    "rtol": lambda *data: fit(*data, START, rtol=1e-6),
    "xtol": lambda *data: fit(*data, START, xtol=0.01),
    "continued": lambda *data: fit(*data, fit(*data, START, max_steps=700).state),
}


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("call", CALLS)
def test_a_converged_lasso_on_nearly_equal_columns_is_within_a_percent(call):
    solve, errors = jax.jit(CALLS[call]), []
    for *data, best in lassos(60):
        sol = solve(*data)
        errors += [distance(np.append(*sol.x), best)] if sol.converged else []
    assert max(errors) <= 0.01
    assert len(errors) >= (57 if call == "xtol" else 30)  # rounding keeps the steps wandering by about 0.1%


@pytest.mark.medium
def test_a_level_that_the_simplex_takes_up_excuses_no_error():
    """Weights that sum to 1 fit data at any common level alike. That level makes f stiff across the sum."""
    rng = np.random.default_rng(0)
    x0, errors = np.full(10, 0.1), []
    weights = jax.jit(lambda A, y: jaxprox.solve(lambda x: jnp.mean((A @ x - y) ** 2), prox.Simplex(), x0))
    for level in (3, 300, 1000, 3000):
        for _ in range(5):
            A = rng.normal(size=(40, 10))
            A, y = np.float32(A + level), np.float32(A[:, :3].mean(1) + 0.3 * rng.normal(size=40) + level)
            sol = weights(A, y)
            centred = Data(A.astype(float) - level, y.astype(float) - level, 1.0, 0.0, x0, *[None] * 4)
            if sol.converged:
                errors.append(distance(np.float64(sol.x), minimise("simplex", centred).x))
    assert len(errors) >= 10
    assert max(errors) <= 1e-2
