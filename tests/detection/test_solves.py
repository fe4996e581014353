"""Solves of plain functions with a detected structure, against scikit-learn and closed forms."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import ElasticNet, Lasso, MultiTaskLasso

import jaxprox
from jaxprox import Problem, losses, methods, prox, solve
from jaxprox.compat import jaxopt
from jaxprox.detection import detect
from tests import nnx
from tests.detection.catalogue import NEAR_MISSES, squares
from tests.driver.support import attempt, ended, l1_residual, regression
from tests.sampling import sampled

pytestmark = pytest.mark.lenient

_rng = np.random.default_rng(1)
M, N, ALPHA = 30, 520, 0.3
X = (_rng.normal(size=(M, N)) + 3) * 10 ** _rng.uniform(-1, 0, N) * (_rng.random((M, N)) < 0.6)
Y = X[:, :5] @ np.array([3.0, -2, 4, -3, 2]) + 10 + 0.1 * _rng.normal(size=M)
ZERO = {"w": np.zeros(N), "b": 0.0}
ON_W = {"w": prox.L1(ALPHA), "b": None}
ALL_PATHS = "cached products, cached gradient, column scaling, centring, working sets, Gram model"


def fitted(kind=Lasso, target=Y, **options):
    return kind(ALPHA, tol=1e-14, max_iter=10**6, **options).fit(X, target)


def half_mean_square(p, matrix=X):
    return jnp.mean((matrix @ p["w"] + p["b"] - Y) ** 2) / 2


@pytest.mark.slow
@sampled("storage", ["dense", "bcoo"], quick=["dense"])
def test_a_dict_with_a_bias_gets_every_path(storage):
    matrix = X if storage == "dense" else sparse.BCOO.fromdense(X)
    sol, peer = solve(lambda p: (half_mean_square(p, matrix), p["b"] + 1), ON_W, ZERO, has_aux=True), fitted()
    assert f"fast paths: {ALL_PATHS})" in repr(sol)
    assert_allclose(sol.x["w"], peer.coef_, atol=1e4 * max(1e-10, np.finfo(sol.value.dtype).eps))
    assert_allclose(sol.aux, peer.intercept_ + 1, rtol=1e-3)


@pytest.mark.x64
@pytest.mark.slow
def test_an_equinox_layer_with_a_weight_for_each_entry():
    layer, weights = eqx.nn.Linear(N, 1, key=jax.random.key(0)), 1 + np.arange(N) % 2
    h = eqx.tree_at(lambda m: (m.weight, m.bias), layer, (2 * prox.L1(ALPHA / 2 * weights[None]), None))
    sol = solve(lambda m: optax.l2_loss(jax.vmap(m)(X)[:, 0], Y).mean(), h, layer)
    peer = Lasso(ALPHA, tol=1e-14, max_iter=10**6).fit(X / weights, Y)
    assert "working sets" in repr(sol)
    assert_allclose(sol.x.weight[0], peer.coef_ / weights, atol=1e-6)
    assert_allclose(sol.x.bias, [peer.intercept_], atol=1e-6)


@pytest.mark.x64
@pytest.mark.versions
@pytest.mark.slow
def test_a_flax_layer_with_several_outputs_and_a_group_for_each_feature():
    targets = np.stack([Y, 2 - Y, Y[::-1]], axis=1)
    graph, state = nnx.split(nnx.Linear(N, 3, param_dtype=float, rngs=nnx.Rngs(0)))
    h = {"kernel": prox.GroupL1(ALPHA, axis=1), "bias": None}
    sol = solve(lambda p: squares(nnx.merge(graph, p)(X) - targets) / (2 * M), h, state)
    assert_allclose(sol.x["kernel"][...], fitted(MultiTaskLasso, targets).coef_.T, atol=1e-5)
    assert "working sets" in repr(sol)


@pytest.mark.x64
@pytest.mark.slow
def test_an_equinox_layer_with_a_group_for_each_feature():
    targets, layer = np.stack([Y, 2 - Y, Y[::-1]], axis=1), eqx.nn.Linear(N, 3, key=jax.random.key(0))
    h = eqx.tree_at(lambda m: (m.weight, m.bias), layer, (prox.GroupL1(np.full(N, ALPHA), axis=0), None))
    sol = solve(lambda m: squares(jax.vmap(m)(X) - targets) / (2 * M), h, layer)
    assert_allclose(sol.x.weight, fitted(MultiTaskLasso, targets).coef_, atol=1e-5)
    assert "working sets" in repr(sol)


RIDGED = {
    "function": lambda: lambda x: squares(X @ x[0] + x[1] - Y) / (2 * M) + ALPHA / 4 * squares(x[0]),
    "sum": lambda: losses.LeastSquares(X, Y, intercept=True) / M + (lambda x: ALPHA / 4 * x[0] @ x[0]),
    "two losses and a function": lambda: (
        (
            losses.LeastSquares(X[:9], Y[:9], intercept=True)
            + losses.LeastSquares(X[9:], Y[9:], intercept=True)
        )
        / M
        + (lambda x: ALPHA / 4 * squares(x[0]))
    ),
}


@pytest.mark.x64
@pytest.mark.slow
@sampled("name", RIDGED, quick=["sum"])
def test_a_ridge_in_f_keeps_the_working_sets(name):
    sol = solve(RIDGED[name](), (prox.L1(ALPHA / 2), None), (np.zeros(N), 0.0))
    assert ALL_PATHS in repr(sol)
    assert_allclose(sol.x[0], fitted(ElasticNet, l1_ratio=0.5).coef_, atol=1e-6)


@pytest.mark.x64
@pytest.mark.slow
def test_a_logistic_loss_from_optax_is_stationary():
    labels = np.median(Y) < Y
    sol = solve(
        lambda p: optax.sigmoid_binary_cross_entropy(X @ p["w"] + p["b"], labels).sum(),
        {"w": prox.L1(1.0), "b": None},
        ZERO,
    )
    slope = expit(X @ sol.x["w"] + sol.x["b"]) - labels
    assert "Gram model" in repr(sol) and 3 < np.count_nonzero(sol.x["w"]) < M
    assert l1_residual(sol.x["w"], slope @ X, 1.0) + abs(slope.sum()) <= 2 * sol.tolerance < 1e-6


@pytest.mark.x64
@pytest.mark.slow
def test_newton_steps_on_a_loss_that_is_not_convex_stay_below_the_start():
    def f(p):
        return jnp.sum(1 - jnp.exp(-((X @ p["w"] + p["b"] - Y) ** 2) / 50))

    start = {"w": np.zeros(N), "b": Y.mean()}
    run = jax.jit(lambda steps: solve(f, ON_W, start, max_steps=steps))
    values = [run(steps).value for steps in (0, 3, 10, 30, 100, 20_000)]
    sol = run(20_000)
    assert max(values[1:]) < values[0] and ended(sol) == "CONVERGED" and "Gram model" in repr(sol)
    assert l1_residual(sol.x["w"], jax.grad(f)(sol.x)["w"], ALPHA) < 1e-7


SOLVABLE = [
    *("negated intercept", "intercept on some", "intercept down the rows", "shifted coefficients"),
    *("coupled samples", "coupled penalty", "product with a penalty", "quartic penalty"),
]


@pytest.mark.x64
@pytest.mark.slow
@sampled("name", SOLVABLE, quick=["negated intercept"])
def test_a_near_miss_is_solved_as_it_is_written(name):
    way = NEAR_MISSES[name]()
    sol = solve(way.f, prox.L1(0.5), way.x)
    pairs = zip(jax.tree.leaves(sol.x), jax.tree.leaves(jax.grad(way.f)(sol.x)), strict=True)
    assert sum(l1_residual(x, gradient, 0.5) for x, gradient in pairs) < 1e-6


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("columns", [12, N])
def test_a_misreading_is_never_certified(columns, monkeypatch):
    true_matrix, A = detect.matrix_of, X[:, :columns]

    def wrong_matrix(*arguments):
        matrix = true_matrix(*arguments)
        return matrix.replace(values=matrix.values.at[0].multiply(1.001))

    monkeypatch.setattr(detect, "matrix_of", wrong_matrix)
    sol = attempt(lambda w: squares(Y - A @ w) / 2 / M + 0 * w[0], prox.L1(ALPHA), np.zeros(A.shape[1]))
    truth = l1_residual(sol.x, (A @ sol.x - Y) @ A / M, ALPHA)
    assert "column scaling" in repr(sol) and ended(sol) != "CONVERGED"
    assert 1e-5 < truth <= sol.residual * (1 + 1e-6)


@pytest.mark.x64
@pytest.mark.slow
def test_the_derivative_in_the_matrix_is_that_of_the_support():
    direction = np.random.default_rng(2).normal(size=X.shape)
    x, change = jax.jvp(lambda A: solve(half_mean_square, ON_W, ZERO, args=(A,)).x, (X,), (direction,))
    used = np.asarray(x["w"]) != 0
    B, D = np.c_[X[:, used], np.ones(M)], np.c_[direction[:, used], np.zeros(M)]
    v = np.r_[x["w"][used], x["b"]]
    exact = np.linalg.solve(B.T @ B, D.T @ (Y - B @ v) - B.T @ D @ v)
    assert_allclose(np.r_[change["w"][used], change["b"]], exact, atol=1e-5)
    assert not change["w"][~used].any()


@pytest.mark.x64
@pytest.mark.slow
@sampled("method", ["auto", "acgm", "amgs"], quick=["auto", "amgs"])
def test_a_state_has_no_cache_of_a_reading_and_so_suits_a_step_on_other_data(method):
    (A, b), (C, d) = regression(), regression(seed=1)

    def f(w, A, b):
        return squares(A @ w - b) / 2

    run = jax.jit(
        lambda start, steps: solve(f, prox.L1(1.0), start, args=(A, b), method=method, max_steps=steps)
    )
    first, whole = run(np.zeros(12), 5), run(np.zeros(12), 12)
    assert_allclose(run(first.state, 7).x, whole.x, atol=1e-12)
    other, stepper = Problem(f, prox.L1(1.0), args=(C, d)), methods._BY_NAME[method]()
    assert jax.tree.structure(first.state) == jax.tree.structure(
        jax.eval_shape(stepper.init, other, np.zeros(12))
    )
    state = jax.lax.fori_loop(0, 3000, lambda _, state: stepper.step(other, state), first.state)
    assert l1_residual(state.x, (C @ state.x - d) @ C, 1.0) < 1e-3


@pytest.mark.x64
@pytest.mark.slow
def test_a_state_moves_between_init_a_solve_and_a_function_that_shows_no_intercept():
    best, problem = fitted().coef_, Problem(half_mean_square, ON_W)
    begun = methods.Auto().init(problem, ZERO)
    sol = solve(half_mean_square, ON_W, begun)
    assert jax.tree.structure(sol.state) == jax.tree.structure(begun)
    assert_allclose(sol.x["w"], best, atol=1e-5)
    centred = attempt(half_mean_square, ON_W, ZERO, max_steps=5).state
    hidden = solve(lambda p: half_mean_square({**p, "w": jnp.sinh(jnp.arcsinh(p["w"]))}), ON_W, centred)
    assert_allclose(hidden.x["w"], best, atol=1e-5)
    penalised = solve(half_mean_square, prox.L1(ALPHA), centred)
    slope = X @ penalised.x["w"] + penalised.x["b"] - Y
    assert l1_residual(penalised.x["b"], slope.mean(), ALPHA) < 1e-6


@pytest.mark.x64
@pytest.mark.slow
def test_a_file_from_before_plain_functions_had_working_sets_opens():
    """Such a file has the leaves of `auto`'s own state, with no means."""
    problem, method = Problem(half_mean_square, ON_W), methods.Auto(scaling=False)
    state = jax.lax.fori_loop(0, 9, lambda _, s: method.step(problem, s), method.init(problem, ZERO))
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}
    file = io.BytesIO()
    np.savez(file, **{k: v for k, v in leaves.items() if not k.startswith((".origin.x", ".checks_gradient"))})
    like = jax.eval_shape(lambda: solve(half_mean_square, ON_W, ZERO).state)
    loaded = jaxprox.load_state(io.BytesIO(file.getvalue()), like)
    assert loaded.num_steps == 9 and np.array_equal(loaded.x["w"], state.x["w"])
    assert_allclose(solve(half_mean_square, ON_W, loaded).x["w"], fitted().coef_, atol=1e-6)


@pytest.mark.medium
@pytest.mark.x64
def test_the_drop_in_solves_a_wide_lasso_within_its_default_steps():
    centred, target = X - X.mean(0), Y - Y.mean()
    solver = jaxopt.ProximalGradient(
        lambda w, A: squares(A @ w - target) / (2 * M), jaxopt.prox.prox_lasso, tol=1e-8
    )
    x, state = solver.run(np.zeros(N), ALPHA, centred)
    assert state.error <= 1e-8
    assert_allclose(x, fitted().coef_, atol=1e-6)
    assert_allclose(solver.update(x, state, ALPHA, centred).params, x, atol=1e-7)


@pytest.mark.medium
def test_a_function_with_nothing_to_find_says_so():
    assert repr(solve(lambda x: jnp.sum(jnp.cosh(x - 1)), None, np.zeros(3))).endswith("fast paths: none)")
