"""Raw data and awkward units: a verdict that does not depend on them, and solves that still succeed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.scipy.special import entr
from scipy.optimize import brentq
from scipy.special import expit, softmax
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import Lasso

import jaxprox
from jaxprox import linops, losses, prox
from jaxprox.methods import _BY_NAME
from tests.driver.support import attempt, ended, regression

dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
FAILURES = ("MAX_STEPS", "PRECISION_LIMIT")


def lasso_objective(X, y, weight, x):
    w, c = (np.asarray(part, float) for part in x)
    return np.mean((X @ w + c - y) ** 2) / 2 + weight * np.abs(w).sum()


def least_objective(X, y, weight):
    fit = Lasso(weight, tol=1e-13, max_iter=10**6).fit(X, y)
    return lasso_objective(X, y, weight, (fit.coef_, fit.intercept_))


@functools.cache
def wine():
    X, y = load_wine(return_X_y=True)
    return X, y, least_objective(X, y, 1e-3)


def wine_lasso(form, dtype):
    X, y = (np.asarray(part, dtype) for part in wine()[:2])
    if form == "function":
        return lambda x: jnp.mean((X @ x[0] + x[1] - y) ** 2) / 2
    if form == "opaque":  # the solver finds no structure in it
        return jax.checkpoint(wine_lasso("function", dtype))
    if form == "sum":
        return sum(losses.LeastSquares(X[i::2], y[i::2], intercept=True) for i in range(2)) / len(y)
    A = linops.FromFunction(lambda w: X @ w, (13,), dtype=dtype) if form == "matrix-free" else X
    return losses.LeastSquares(A, y, intercept=True) / len(y)


def solve_wine(form, dtype, **options):
    """The solution, and how far its objective is above the least."""
    X, y, least = wine()
    x0 = np.zeros(13, dtype), np.zeros((), dtype)
    sol = attempt(wine_lasso(form, dtype), (prox.L1(1e-3), None), x0, **options)
    return sol, lasso_objective(X, y, 1e-3, sol.x) - least


def two_bowls(x, scale):
    return ((scale * x[0] - 1) ** 2 + (x[1] / scale - 1) ** 2) / 2


@dtypes
@pytest.mark.parametrize("scale", [1e3, 1e-3, 1e7])
def test_variables_of_very_different_units_are_both_solved(scale, dtype):
    sol = jaxprox.solve(two_bowls, None, np.zeros(2, dtype), args=(dtype(scale),))
    np.testing.assert_allclose(sol.x, [1 / scale, scale], rtol=1e-5)


@pytest.mark.medium
@pytest.mark.quick(1)
@dtypes
@pytest.mark.parametrize(
    "method", ["auto", "fista", jaxprox.methods.FISTA()], ids=["auto", "fista", "published"]
)
def test_leaves_of_very_different_units_are_never_half_solved(method, dtype):
    def f(x):
        return jnp.sum((1e4 * x["fine"] - 1) ** 2) + jnp.sum((x["coarse"] / 1e4 - 1) ** 2)

    sol = attempt(f, None, {"fine": np.zeros(3, dtype), "coarse": np.zeros((2, 2), dtype)}, method=method)
    assert ended(sol) in (("CONVERGED",) if isinstance(method, str) else FAILURES)
    assert bool(sol.converged) == np.allclose(sol.x["coarse"], 1e4, rtol=1e-4)


@pytest.mark.quick(2)
@dtypes
@pytest.mark.parametrize("form", ["function", "opaque", "loss", "sum", "matrix-free"])
def test_a_raw_table_is_solved_in_every_form(form, dtype):
    sol, excess = solve_wine(form, dtype)
    assert sol.converged and excess < 1e-7
    assert wine()[2] == pytest.approx(0.0314357, abs=5e-8)


@pytest.mark.medium
@pytest.mark.quick(1)
@dtypes
@pytest.mark.parametrize("form", ["opaque", "loss"])
def test_a_given_tolerance_holds_in_any_units(form, dtype):
    sol, excess = solve_wine(form, dtype, rtol=1e-4)
    assert sol.converged and excess < 1e-4


@pytest.mark.medium
@pytest.mark.quick(1)
@dtypes
@pytest.mark.parametrize("method", ["fista", "sr2_fista"])
def test_a_named_method_that_fails_on_a_raw_table_says_what_to_do(method, dtype):
    sol, excess = solve_wine("function", dtype, method=method, scaling=False, max_steps=3000)
    assert ended(sol) in FAILURES and excess > 1e-6
    assert "`scaling=True`" in repr(sol)


@pytest.mark.slow
def test_the_advice_on_scales_is_given_only_where_it_helps():
    A, b = regression()
    raw = losses.LeastSquares(A * np.logspace(-2, 2, 12), b)
    with pytest.warns(jaxprox.ConvergenceWarning, match="`scaling=True`"):
        jaxprox.solve(raw, prox.L1(0.1), method="fista", max_steps=3)
    with pytest.raises(jax.errors.JaxRuntimeError, match="`scaling=True`"):
        jax.jit(lambda: jaxprox.solve(raw, prox.L1(0.1), method="fista", max_steps=3, throw=True).x)().item(0)
    assert "scale" not in repr(attempt(losses.LeastSquares(A, b), prox.L1(0.1), method="fista", max_steps=3))
    assert "scale" not in repr(attempt(raw, prox.L1(0.1), max_steps=3))
    assert "rescale them" in repr(attempt(raw, prox.L2Ball(1.0), method="fista", max_steps=3))


@pytest.mark.medium
@pytest.mark.quick(2)
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", sorted(set(_BY_NAME) - {"auto", "fgm", "prox_item"}))
def test_every_method_solves_a_raw_table_with_scaling(method, dtype):
    sol, excess = solve_wine("loss", dtype, method=method, scaling=True)
    assert sol.converged and excess < 1e-7


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("method", ["fista", "acgm", "rpf_sfista"])
def test_scaling_gives_the_iterates_of_the_method_on_standardised_columns(method):
    A, b = regression()
    A = A * np.logspace(-2, 2, 12)
    norms = np.linalg.norm(A, axis=0)
    options = {"method": method, "max_steps": 7}
    scaled = attempt(losses.LeastSquares(A, b), prox.L1(0.1), scaling=True, **options)
    even = attempt(losses.LeastSquares(A / norms, b), prox.L1(0.1 / norms), scaling=True, **options)
    np.testing.assert_allclose(scaled.x * norms, even.x, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@dtypes
def test_a_target_of_small_rates_is_fitted_beside_one_of_large_rates(dtype):
    A = np.repeat([[0.0], [1.0]], 100, axis=0).astype(dtype)
    y = np.repeat([[0.01, 5000], [0.03, 10_000]], 100, axis=0).astype(dtype)
    np.testing.assert_allclose(
        jaxprox.solve(losses.Poisson(A, y, intercept=True)).x[0][0], np.log([3, 2]), 1e-4
    )

    def f(x):
        z = A @ x[0] + x[1][None]
        return jnp.sum(jnp.exp(z) - y * z)

    sol = jaxprox.solve(f, None, (np.zeros((1, 2), dtype), np.zeros(2, dtype)))
    np.testing.assert_allclose(sol.x[0][0], np.log([3, 2]), 1e-3)


@pytest.mark.medium
@pytest.mark.quick(1)
@dtypes
@pytest.mark.parametrize("method", ["auto", "sr2_fista"])
def test_a_small_target_is_fitted_beside_a_large_one(method, dtype):
    A, b = regression(dtype=dtype)
    targets = np.stack([1e-4 * b, 1e3 * b[::-1]], axis=1)
    sol = jaxprox.solve(losses.LeastSquares(A, targets), method=method)
    exact = np.linalg.lstsq(A.astype(float), targets.astype(float))[0]
    assert (np.linalg.norm(np.asarray(sol.x) - exact, axis=0) < 1e-3 * np.linalg.norm(exact, axis=0)).all()


@pytest.mark.quick(1)
@dtypes
@pytest.mark.parametrize("method", ["auto", "sr2_fista"])
def test_a_curvature_that_falls_by_ten_orders_does_not_stop_the_solve(method, dtype):
    sol = jaxprox.solve(lambda x: jnp.exp(x) - 2 * x, None, dtype(25), method=method)
    np.testing.assert_allclose(sol.x, np.log(2), rtol=1e-4)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize(
    ("row", "weight"), [([1.0, 2.0], 1e-4), ([1.0, 2.0], 1e-7), ([1.0, 1.01], 1e-5), ([3.0, -3.3], 1e-6)]
)
@pytest.mark.parametrize("method", ["auto", "sr2_fista"])
def test_a_nearly_flat_valley_is_followed_to_the_sparse_solution(method, row, weight):
    sol = jaxprox.solve(losses.LeastSquares([row], [1.0]), prox.L1(weight), method=method)
    np.testing.assert_allclose(sol.x, [0, (1 - weight / abs(row[1])) / row[1]], atol=1e-8)


@pytest.mark.medium
@dtypes
def test_uncentred_columns_with_an_intercept_converge(dtype):
    X, y = load_breast_cancer(return_X_y=True)
    sol = jaxprox.solve(losses.LeastSquares(X.astype(dtype), y, intercept=True) / 569, prox.L1(0.002018))
    assert lasso_objective(X, y, 0.002018, sol.x) == pytest.approx(least_objective(X, y, 0.002018), rel=1e-6)


@dtypes
def test_the_largest_useful_weight_of_a_raw_table(dtype):
    X, y, _ = wine()
    weight = jaxprox.lambda_max(losses.LeastSquares(X.astype(dtype), y, intercept=True))
    assert weight == pytest.approx(np.abs(X.T @ (y - y.mean())).max(), rel=1e-5)


@pytest.mark.medium
@dtypes
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("entry", "target"), [(99, 0), (1e30, 0), (np.nan, 1), (1, np.nan), (np.inf, -1)])
def test_a_row_of_weight_zero_is_absent(entry, target, layout, dtype):
    A, y = layout(np.array([[1], [1], [entry]], dtype)), np.array([2, 4, target], dtype)
    sol = jaxprox.solve(losses.Poisson(A, y, weights=[1, 1, 0]))
    np.testing.assert_allclose(sol.x, [np.log(3)], rtol=1e-5)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(2)
@pytest.mark.parametrize(
    "loss",
    [
        losses.LeastSquares,
        losses.Huber,
        losses.Logistic,
        losses.SquaredHinge,
        losses.PoissonKL,
        losses.Multinomial,
    ],
)
def test_every_loss_ignores_what_a_row_of_weight_zero_holds(loss):
    A, b = regression(n=3)
    A, y, weights = np.abs(A), (b > 0).astype(float), np.arange(40) % 4.0
    spoiled, labels = A.copy(), y.copy()
    spoiled[0, 1], spoiled[4], labels[8], labels[12] = np.nan, 1e300, np.nan, -7
    kept = weights > 0
    clean, f = loss(A[kept], y[kept], weights=weights[kept]), loss(spoiled, labels, weights=weights)
    x = np.full(clean.template.shape, 0.3)
    np.testing.assert_allclose(f(x), clean(x), rtol=1e-12)
    np.testing.assert_allclose(jax.grad(f)(x), jax.grad(clean)(x), rtol=1e-12)


@pytest.mark.x64
@pytest.mark.slow
def test_a_faulty_row_fails_just_the_lanes_that_use_it_and_has_no_derivative_in_the_others():
    A, b = np.array([[1.0], [1.0], [2.0], [np.nan]]), np.array([2.0, 4.0, 1.0, 0.0])

    def fit(A, weights):
        return jaxprox.solve(losses.LeastSquares(A, b, weights=weights))

    sols = jax.jit(jax.vmap(fit, (None, 0)))(A, np.array([[1.0, 1, 0, 0], [1, 1, 0, 1]]))
    assert sols.status.tolist() == [jaxprox.Status.CONVERGED, jaxprox.Status.NON_FINITE]
    # x = Σwab/Σwa², so the derivative in a weight is a(b − ax)/Σwa², at weight 0 too.
    slopes = jax.grad(lambda weights: fit(A, weights).x[0])(np.array([1.0, 1, 0, 0]))
    np.testing.assert_allclose(slopes, [-0.5, 0.5, -5, 0], atol=1e-8)


@pytest.mark.quick(1)
@dtypes
@pytest.mark.parametrize("method", ["auto", "sr2_fista", "ista"])
def test_a_trial_with_a_finite_value_and_an_infinite_gradient_is_rejected(method, dtype):
    scores = np.array([0, 3, 3], dtype)
    sol = jaxprox.solve(
        lambda x: -jnp.sum(entr(x)) - scores @ x, prox.Simplex(), np.full(3, 1 / 3, dtype), method=method
    )
    np.testing.assert_allclose(sol.x, softmax(scores), rtol=1e-4)


@pytest.mark.slow
@dtypes
@pytest.mark.parametrize("form", ["loss", "function"])
def test_separable_classes_converge_only_with_a_penalty(form, dtype):
    A, y = np.array([[-2], [-1], [1], [2]], dtype), np.array([0, 0, 1, 1])
    signed = A[:, 0] * (2 * y - 1).astype(dtype)
    f = losses.Logistic(A, y) if form == "loss" else lambda x: jnp.sum(jax.nn.softplus(-signed * x))
    assert ended(attempt(f, None, np.zeros(1, dtype))) in FAILURES
    exact = brentq(lambda x: 2 * expit(-x) + 4 * expit(-2 * x) - 1e-8, 1, 50)
    np.testing.assert_allclose(jaxprox.solve(f, prox.L1(1e-8), np.zeros(1, dtype)).x, [exact], rtol=1e-4)


@pytest.mark.medium
@dtypes
@pytest.mark.parametrize("form", ["loss", "function"])
@pytest.mark.parametrize("power", [0.3, 0.45, 0.52, 0.7])
def test_data_whose_products_underflow_never_give_a_false_convergence(power, form, dtype):
    unit = dtype(float(np.finfo(dtype).tiny) ** power)
    A, b = unit * np.eye(2, dtype=dtype), unit * np.array([1, 2], dtype)
    f = losses.LeastSquares(A, b) if form == "loss" else lambda x: jnp.sum((A @ x - b) ** 2) / 2
    sol = attempt(f, prox.NonNegative(), np.zeros(2, dtype))
    assert np.allclose(sol.x, [1, 2], rtol=1e-4) if sol.converged else power > 0.3


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sr2_fista"])
def test_unrolled_steps_go_on_while_a_coarse_variable_is_unsolved(method):
    def solution(scale):
        options = {"method": method, "adjoint": "unrolled", "max_steps": 400, "rtol": 1e-4}
        sol = jaxprox.solve(two_bowls, None, np.array([1.0, 0.0]), args=(scale,), **options)
        return sol.x[1], sol.status

    (coarse, status), slope = jax.value_and_grad(solution, has_aux=True)(4.0)
    assert status == jaxprox.Status.CONVERGED
    np.testing.assert_allclose([coarse, slope], [4, 1], rtol=1e-2)


@pytest.mark.x64
@pytest.mark.slow
def test_a_poisson_solve_on_working_sets_continues_where_it_stopped():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 600))
    f = losses.Poisson(A, rng.poisson(np.exp(3 + A[:, 0] - A[:, 1] / 2)), intercept=True)
    run = jax.jit(lambda start, steps: jaxprox.solve(f, prox.L1(100.0), start, max_steps=steps))
    whole, halves = run(None, 5000), run(run(None, 20).state, 5000)
    assert whole.converged and halves.converged
    np.testing.assert_allclose(halves.state.origin.gradient, whole.state.origin.gradient)
    np.testing.assert_allclose(halves.x[0], whole.x[0], atol=1e-6)
