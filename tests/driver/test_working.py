"""Working sets and column scaling: the same answers and certificates, for less work."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso, MultiTaskLasso

import jaxprox
from jaxprox import Status, linops, losses, prox
from jaxprox.problem.problem import Point
from jaxprox.scaling.metric import Metric
from jaxprox.solvers.working_sets import model
from jaxprox.solvers.working_sets.state import WorkingState
from jaxprox.sparsity import costs
from tests.driver.designs import design, violation

A, B = design(40, 600)
TOP = abs(B @ A).max()
solve = jax.jit(jaxprox.solve)


def certified(sol, gradient, weight, x=None):
    assert sol.converged and isinstance(sol.state, WorkingState)
    slack = 4 * np.finfo(sol.residual.dtype).eps * np.linalg.norm(gradient)
    assert violation(sol.x if x is None else x, gradient, weight) <= 1.5 * float(sol.tolerance) + slack


@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_wide_lasso_from_any_start_and_at_any_scale(dtype):
    matrix, b = A.astype(dtype).astype(float), B.astype(dtype).astype(float)
    for share, start, unit in [(1.5, 0, 1), (0.3, 0, 1e-6), (0.01, 0, 1e6), (0.1, 1, 1)]:
        weight = share * TOP * unit**2
        f = losses.LeastSquares((unit * matrix).astype(dtype), unit * b)
        sol = solve(f, prox.L1(weight), np.full(600, start, dtype))
        reference = (
            Lasso(share * TOP / 40, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(matrix, b).coef_
        )
        assert_allclose(sol.x, reference, atol=2e-3 if dtype == "float32" else 1e-6)
        data, target = np.asarray(f.A.values, float), np.asarray(f.target, float)
        certified(sol, (data @ np.asarray(sol.x, float) - target) @ data, weight)


@pytest.mark.medium
def test_degenerate_columns_and_bad_data():
    matrix = A.copy()
    matrix[:, 1], matrix[:, 2] = matrix[:, 0], 0
    sol = solve(losses.LeastSquares(matrix, B), prox.L1(float(0.05 * TOP)), np.zeros(600))
    certified(sol, (matrix @ sol.x - B) @ matrix, 0.05 * TOP)
    matrix[3, 500] = np.nan
    sol = solve(losses.LeastSquares(matrix, B), prox.L1(1.0), np.zeros(600))
    assert (sol.status, sol.num_steps) == (Status.NON_FINITE, 0)


@pytest.mark.xla
def test_a_support_larger_than_any_working_set():
    sol = solve(losses.LeastSquares(A, B), prox.ElasticNet(0.01, 50.0))
    assert np.count_nonzero(sol.x) > 300
    certified(sol, (A @ sol.x - B) @ A + 50 * sol.x, 0.01)


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize(("shape", "sparse"), [((60, 900), True), ((4000, 40), True), ((700, 200), False)])
def test_logistic_regression_with_weights_and_an_intercept(shape, sparse):
    matrix, b = design(*shape)
    matrix, y = matrix * (abs(matrix) > 1) if sparse else matrix + 30, np.where(b > 1, 1.0, -1.0)
    weights = np.arange(shape[0]) % 3
    f = losses.Logistic(
        scipy.sparse.csr_array(matrix) if sparse else matrix, y, weights=weights, intercept=True
    )
    sol = solve(f, prox.L1(1.0))
    slope = -weights * y * expit(-y * (matrix @ sol.x[0] + sol.x[1]))
    certified(sol, slope @ matrix, 1.0, sol.x[0])
    assert abs(slope.sum()) <= 1.5 * sol.tolerance and sol.num_steps < 3000


@pytest.mark.medium
@pytest.mark.x64
def test_tall_nonnegative_least_squares_from_an_infeasible_start():
    matrix, b = design(800, 150)
    sol = solve(losses.LeastSquares(matrix, b), prox.NonNegative(), -np.ones(150))
    assert sol.converged and isinstance(sol.state, WorkingState)
    assert_allclose(sol.x, nnls(matrix, b)[0], atol=1e-7)


@pytest.mark.x64
@pytest.mark.slow
def test_groups_by_row_and_by_label():
    targets = np.stack([B, np.roll(B, 1)], axis=1)
    reference = MultiTaskLasso(0.2 * TOP / 40, fit_intercept=False, tol=1e-13).fit(A, targets).coef_.T
    by_row = solve(losses.LeastSquares(A, targets), prox.GroupL1(0.2 * TOP, axis=1))
    f = losses.LeastSquares(np.kron(A, np.eye(2)), targets.ravel())
    by_label = solve(f, prox.GroupL1(0.2 * TOP, np.arange(1200) // 2))
    for sol in (by_row, by_label):
        assert sol.converged and isinstance(sol.state, WorkingState)
        assert_allclose(sol.x.reshape(600, 2), reference, atol=1e-6)


@pytest.mark.medium
def test_a_quadratic_and_a_weakly_convex_term():
    Q, weight = A.T @ A + 40 * np.eye(600), 0.2 * TOP
    x = np.asarray((sol := solve(losses.Quadratic(Q, -B @ A), prox.MCP(weight, 0.1))).x)
    certified(sol, Q @ x - B @ A, np.maximum(weight - abs(x) / 0.1, 0))


@pytest.mark.x64
@pytest.mark.slow
def test_an_interrupted_solve_continues_with_the_same_iterates():
    run = jax.jit(
        lambda start, steps, rtol: jaxprox.solve(
            losses.LeastSquares(A, B), prox.L1(0.02 * TOP), start, max_steps=steps, rtol=rtol
        )
    )
    first, whole = run(np.zeros(600), 70, 1e-9), run(np.zeros(600), 150, 1e-9)
    second = run(first.state, 80, 1e-9)
    assert (first.num_steps, second.num_steps, second.status) == (70, 150, Status.MAX_STEPS)
    assert_allclose(second.x, whole.x, atol=1e-12)
    faint = jaxprox.solve(losses.LeastSquares(1e-6 * A, 1e-6 * B), prox.L1(2e-14 * TOP), first.state)
    assert_allclose(faint.x, run(np.zeros(600), 20_000, 1e-9).x, atol=1e-6)
    hopeless = run(np.zeros(600), 20_000, 1e-20)
    assert hopeless.status == Status.PRECISION_LIMIT and hopeless.num_steps < 10_000


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("loss", [losses.LeastSquares, losses.Logistic])
def test_raw_columns_converge_about_as_fast_as_standardised_ones(loss):
    matrix, b = design(80, 20)
    matrix = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)
    scales, target = np.logspace(-3, 3, 20), b if loss is losses.LeastSquares else b > 0
    clean = solve(loss(matrix, target, intercept=True), prox.L1(np.ones(20)))
    raw = solve(loss((matrix + 5) * scales, target, intercept=True), prox.L1(scales))
    assert raw.converged and int(raw.num_steps) <= 1.5 * int(clean.num_steps)
    assert_allclose(raw.x[0] * scales, clean.x[0], atol=1e-5)


@pytest.mark.parametrize("centred", [False, True])
def test_the_gram_matrix_of_dense_and_sparse_storage(centred):
    matrix = design(37, 6)[0].clip(0)
    roots, scales, means = np.linspace(0, 1, 37), np.linspace(1, 2, 6 + centred), matrix.mean(axis=0)
    rows = (np.c_[matrix - means, np.ones(37)] if centred else matrix) * roots[:, None] * scales
    for stored in (linops.Dense(matrix), linops.Sparse(scipy.sparse.csr_array(matrix))):
        gram = jax.jit(type(stored).gram)(stored, roots, scales, means if centred else None)
        assert_allclose(gram, rows.T @ rows, atol=1e-4)


def test_the_gram_matrix_of_a_tall_matrix_counts_each_row_once(monkeypatch):
    monkeypatch.setattr("jaxprox.linops.dense.on_one_cpu", lambda: True)  # the tests have four devices
    rng = np.random.default_rng(0)
    matrix, roots = rng.normal(size=(200_003, 8)), np.zeros(200_003)
    roots[::997] = roots[-40_000::101] = 1
    gram = jax.jit(linops.Dense.gram)(linops.Dense(matrix), roots, np.ones(8), None)
    assert_allclose(gram, matrix.T * roots @ matrix, atol=1e-3)


@pytest.mark.parametrize("centred", [False, True])
def test_a_sampled_gram_matrix_sees_outliers_and_rare_dummies(monkeypatch, centred):
    monkeypatch.setattr("jaxprox.linops.dense.on_one_cpu", lambda: True)
    rng = np.random.default_rng(0)
    matrix = np.c_[
        rng.lognormal(0, 3, (20_000, 4)), rng.random((20_000, 4)) < 2e-4, rng.normal(size=(20_000, 4))
    ]
    roots, means = rng.integers(0, 3, 20_000) / 2, matrix.mean(axis=0)
    rows = (np.c_[matrix - means, np.ones(20_000)] if centred else matrix) * roots[:, None]
    scales, stored = 1 / np.linalg.norm(rows, axis=0), linops.Dense(matrix)
    assert stored.samples_rows
    gram = jax.jit(linops.Dense.sampled_gram)(stored, roots, scales, means if centred else None)
    ratios = scipy.linalg.eigvalsh(gram, (rows * scales).T @ (rows * scales))
    assert ratios.min() > 0.5 and ratios.max() < 1.6


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tall_fit_in_which_the_sample_misses_a_rare_level(monkeypatch, dtype):
    monkeypatch.setattr("jaxprox.linops.dense.on_one_cpu", lambda: True)
    rng = np.random.default_rng(0)
    matrix = np.c_[np.eye(20)[rng.integers(0, 20, 30_000)], rng.normal(size=(30_000, 20))]
    matrix[:10, :20] = 0  # the level that has no dummy
    counts = rng.poisson(np.exp(matrix @ rng.normal(size=40) / 5))
    f, h = losses.Poisson(matrix.astype(dtype), counts, intercept=True), (prox.L1(0.1), None)
    sol = jax.jit(lambda f: jaxprox.solve(f, h))(f)
    assert f.stored_matrix.samples_rows and costs.update_pays(jaxprox.Problem(f, h))
    w, b = (np.asarray(part, float) for part in sol.x)
    certified(sol, (np.exp(matrix @ w + b) - counts) @ matrix, 0.1, w)
    assert sol.num_steps < 2000


@pytest.mark.medium
def test_tall_least_squares_on_a_sample_of_correlated_rows(monkeypatch):
    monkeypatch.setattr("jaxprox.linops.dense.on_one_cpu", lambda: True)
    rng = np.random.default_rng(0)
    matrix = np.float32(rng.normal(size=(20_000, 60)).cumsum(axis=1))
    matrix[10:, 0] = 0  # a column that few rows have
    b = np.float32(matrix @ rng.normal(size=60) + rng.normal(size=20_000))
    f, h = losses.LeastSquares(matrix, b), prox.L1(5.0)
    sol = jax.jit(lambda f: jaxprox.solve(f, h))(f)
    reference = Lasso(5 / 20_000, fit_intercept=False, precompute=True, tol=1e-12, max_iter=10**6)
    assert sol.converged and costs.update_pays(jaxprox.Problem(f, h))
    assert_allclose(sol.x, reference.fit(np.float64(matrix), np.float64(b)).coef_, atol=5e-3)


@pytest.mark.parametrize("columns", [5, 400])
def test_a_gram_matrix_in_one_block_or_in_three(columns):
    rng = np.random.default_rng(0)
    matrix, roots, scales, means = (
        np.float32(rng.normal(size=shape)) for shape in ((30, columns), 30, columns + 1, columns)
    )
    factor = roots[:, None] * np.c_[matrix - means, np.ones(30)] * scales
    gram = jax.jit(linops.Dense.gram)(linops.Dense(matrix), roots, scales, means)
    assert_allclose(gram, factor.T @ factor, rtol=1e-4, atol=1e-3)


@pytest.mark.x64
def test_a_few_columns_of_a_large_sparse_matrix():
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((3000, 4000), density=0.1, format="csc", rng=rng)
    columns = np.int32(rng.permutation(4000)[:200])
    taken = jax.jit(linops.Sparse.take)(linops.Sparse(matrix), columns)
    assert_array_equal(taken.values, matrix[:, columns].toarray())


def test_an_updated_gram_matrix_explains_the_last_step():
    rng = np.random.default_rng(0)
    root, (step, diagonal) = rng.normal(size=(9, 6)), rng.uniform(1, 2, (2, 6))
    gram, start = np.float32(root.T @ root), np.zeros(6)
    layout = losses.LeastSquares(root, np.ones(9)).model_layout
    old = model.Model(gram, Metric(diagonal), start, start, np.float64(3), layout)
    change = old.image(step) / 2 + rng.normal(size=6)
    updated, sound = model.updated(old, Point(step, None, change))
    assert sound and np.linalg.eigvalsh(updated).min() > 0
    assert_allclose(old.replace(gram=updated).image(step), change, rtol=1e-3)
    assert not model.updated(old, Point(step, None, -change))[1]


@pytest.mark.quick(1)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tall_logistic_regression_with_few_gram_matrices(dtype):
    matrix, b = design(3000, 300)
    f, signs = losses.Logistic(matrix.astype(dtype), np.sign(b)), np.sign(b)
    sol = solve(f, prox.L1(2.0))
    assert costs.update_pays(jaxprox.Problem(f, prox.L1(2.0)))
    certified(sol, -signs * expit(-signs * (matrix @ np.asarray(sol.x))) @ matrix, 2.0)


@pytest.mark.medium
def test_no_round_spends_its_steps_below_rounding():
    rng = np.random.default_rng(0)
    matrix = np.c_[rng.integers(2015, 2021, 20_000), rng.random((20_000, 40)) < 0.1].astype(np.float32)
    b = (matrix - matrix.mean(axis=0)) @ rng.normal(size=41) / 10 + rng.normal(size=20_000)
    sol = solve(losses.LeastSquares(matrix, np.float32(b), intercept=True), (prox.L1(2.0), None))
    assert sol.converged and sol.num_steps < 1000


@pytest.fixture
def as_if_huge(monkeypatch):
    """Working sets of a sparse matrix stay sparse, as they do when it has very many rows."""
    monkeypatch.setattr(linops.Sparse, "_dense_for", lambda self, count: False)


@pytest.mark.slow
def test_working_sets_that_stay_sparse(as_if_huge):
    matrix, b = design(50, 700)
    matrix *= abs(matrix) > 1.5
    sol = solve(losses.LeastSquares(scipy.sparse.csr_array(matrix), b), prox.L1(3.0))
    certified(sol, (matrix @ sol.x - b) @ matrix, 3.0)


def test_sparse_columns_that_do_not_fit_are_left_empty(as_if_huge):
    matrix = np.eye(64, 1600)
    matrix[:, :3] = 1
    stored = linops.Sparse(scipy.sparse.csr_array(matrix))
    assert not stored.fits(np.arange(1600) < 3, 4) and stored.fits(np.arange(1600) == 9, 4)
    taken = stored.take(jax.numpy.array([9, 0, 1, 2]))
    assert_array_equal(jax.vmap(taken)(np.eye(4)).T, matrix[:, [9, 0, 1, 2]] * [1, 0, 0, 0])


@pytest.mark.x64
@pytest.mark.slow
def test_float32_columns_with_large_means_never_pass_off_a_poor_fit():
    matrix, y = load_breast_cancer(return_X_y=True)
    for offset in (0, 1e2, 1e3, 1e4):
        data = (matrix + offset).astype("float32")
        sol, exact = (
            solve(losses.Logistic(data.astype(dtype), y, intercept=True), prox.L1(0.01))
            for dtype in ("float32", "float64")
        )
        assert exact.converged
        assert float(sol.value) <= 1.01 * float(exact.value) if sol.converged else offset > 0
