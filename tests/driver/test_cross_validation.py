"""`cross_validate`, against scikit-learn and against loops that delete the held-out rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.linear_model import LassoCV, QuantileRegressor
from sklearn.model_selection import PredefinedSplit

import jaxprox
from jaxprox import ConvergenceError, ConvergenceWarning, Status, cross_validate, losses, prox
from jaxprox.tuning.folds import read_folds
from tests.driver.support import compilations, regression

A, B = regression()
WEIGHTS = np.random.default_rng(1).uniform(0.2, 3, len(B))
VALUES = np.geomspace(60, 0.06, 7)
TURNS = np.arange(len(B)) % 5


def lasso_cv(A, b, values, numbers, weights=None, intercept=False):
    """The scores, the best value and the coefficients by scikit-learn, whose loss is a mean."""
    total = len(b) if weights is None else weights.sum()
    options = {"fit_intercept": intercept, "tol": 1e-13, "max_iter": 10**6}
    fit = LassoCV(alphas=values / total, cv=PredefinedSplit(numbers), **options).fit(A, b, weights)
    return fit.mse_path_.T / 2, fit.alpha_ * total, fit.coef_


def assert_matches(cv, expected, rtol=1e-6):
    scores, value, w = expected
    assert np.all(cv.converged) and np.all(cv.solution.converged)
    assert_allclose(cv.scores, scores, rtol=rtol)
    assert_allclose(cv.best_value, value, rtol=1e-6)
    assert_allclose(jax.tree.leaves(cv.solution.x)[0], w, atol=rtol * abs(w).max())


def by_deleting(fit, loss, values, numbers, weights):
    """The scores, from `fit(rows, their weights, value)` and the loss of every sample at its result."""

    def score(out, value):
        x = fit(~out, weights[~out] * weights.sum() / weights[~out].sum(), value)
        return np.average(loss(x)[out], weights=weights[out])

    return np.array([[score(numbers == fold, value) for value in values] for fold in np.unique(numbers)])


def ridge(rows, weights, value, b=B):
    return np.linalg.solve(weights * A[rows].T @ A[rows] + value * np.eye(12), weights * A[rows].T @ b[rows])


def ridge_scores(values, b=B, weights=WEIGHTS):
    return by_deleting(
        lambda *given: ridge(*given, b), lambda x: (A @ x - b) ** 2 / 2, values, TURNS, weights
    )


@pytest.mark.x64
def test_the_lasso_matches_scikit_learn_and_compiles_one_program():
    jaxprox.tracing.compiling._options()  # which tries XLA's options, once in a process
    with compilations() as seen:
        cv = cross_validate(losses.LeastSquares(A, B), prox.L1, VALUES)
        other = cross_validate(losses.LeastSquares(2 * A, B), prox.L1, 3 * VALUES)
    assert len(seen) == 1
    assert_matches(cv, lasso_cv(A, B, VALUES, TURNS))
    assert_matches(other, lasso_cv(2 * A, B, 3 * VALUES, TURNS))
    assert VALUES[-1] < cv.best_value < VALUES[0]


@pytest.mark.x64
@pytest.mark.slow
def test_the_program_holds_the_solver_once_and_refits_as_a_path_does():
    f = losses.LeastSquares(A, B, weights=WEIGHTS)
    texts = [
        jax.jit(run, static_argnums=1).lower(f, prox.L1, VALUES) for run in (cross_validate, jaxprox.path)
    ]
    assert len({text.compile().as_text().count(" while(") for text in texts}) == 1
    cv, sols = (run(f, prox.L1, VALUES, x0=np.ones(12)) for run in (cross_validate, jaxprox.path))
    best = cv.scores.mean(axis=0).argmin()
    assert_allclose(cv.solution.x, sols.x[best], atol=1e-12)
    assert cv.solution.num_steps == sols.num_steps[best]


def test_raw_float32_data_under_jit_with_an_intercept_and_a_factor():
    table, y = load_wine(return_X_y=True)
    values, numbers = np.geomspace(1, 1e-3, 6), 2 * (np.arange(len(y)) % 3) + 1

    @jax.jit
    def run(table, y, values):
        return cross_validate(
            losses.LeastSquares(table, y, intercept=True) / len(y), prox.L1, values, numbers
        )

    cv = run(*(array.astype(np.float32) for array in (table, y, values)))
    assert cv.scores.dtype == cv.best_value.dtype == np.float32
    scores, value, w = lasso_cv(table, y, len(y) * values, numbers, intercept=True)
    assert_matches(cv, (scores, value / len(y), w), rtol=2e-3)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("storage", [scipy.sparse.csr_array, np.asarray])
def test_a_sample_of_weight_zero_counts_as_deleted(storage):
    kept, matrix = TURNS != 2, A * (abs(A) > 0.5)
    f = losses.LeastSquares(
        storage(matrix), np.where(kept, B, np.nan), weights=WEIGHTS * kept, intercept=True
    )
    expected = lasso_cv(matrix[kept], B[kept], VALUES, TURNS[: kept.sum()], WEIGHTS[kept], intercept=True)
    assert_matches(cross_validate(f, prox.L1, VALUES), expected)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("penalty", [lambda x: jnp.sum(x**2), losses.Quadratic(2 * np.eye(12), np.zeros(12))])
def test_parts_without_samples_are_neither_rescaled_nor_scored(penalty):
    f = 3 * (penalty + 0.5 * losses.LeastSquares(A, B, weights=WEIGHTS))
    cv = cross_validate(f, lambda v: prox.SquaredL2(v["a"] * v["b"]), {"a": VALUES, "b": np.full(7, 1.5)})
    scores = ridge_scores(VALUES + 4)
    best = VALUES[scores.mean(axis=0).argmin()]
    assert_matches(cv.replace(best_value=cv.best_value["a"]), (scores, best, ridge(..., WEIGHTS, best + 4)))


@pytest.mark.x64
@pytest.mark.slow
def test_several_targets_with_a_weight_for_each_entry():
    f = losses.LeastSquares(A, np.stack([B, B**2], axis=1), weights=np.stack([WEIGHTS, WEIGHTS], axis=1))
    cv = cross_validate(f, prox.SquaredL2, VALUES)
    assert_allclose(cv.scores, ridge_scores(VALUES) + ridge_scores(VALUES, B**2), rtol=1e-6)


@pytest.mark.parametrize("classes", [2, 3])
def test_each_fold_of_a_classifier_gets_its_share_of_every_class(classes):
    """The labels have the period of the folds, and some samples are absent."""
    y, weights = np.minimum(np.arange(40) % 3, classes - 1), 1.0 * (np.arange(40) >= 4)
    f = (losses.Logistic if classes == 2 else losses.Multinomial)(A, y, weights=weights)
    numbers = np.asarray(jax.jit(lambda f: read_folds(3, f).dealt(f).numbers)(f))
    counts = np.array([np.bincount(y, weights * (numbers == fold)) for fold in range(3)])
    assert np.ptp(counts, axis=0).max() <= 1 and np.ptp(counts.sum(axis=1)) <= 1


@pytest.mark.parametrize("count", [3, 40])
def test_a_classifier_is_dealt_in_turn_if_its_classes_could_reach_no_more_folds(count):
    f = losses.Logistic(A, np.arange(40) % 4 == 0, weights=np.ones(40))
    assert read_folds(count, f).dealt(f).numbers.tolist() == [sample % count for sample in range(40)]


@pytest.mark.slow
def test_labels_with_the_period_of_the_folds():
    f = losses.Logistic(A[:12], np.arange(12) % 3 == 0, intercept=True)
    cv = cross_validate(f, prox.L1, [3.0, 1.0], folds=3)
    assert cv.converged.all() and np.isfinite(cv.scores).all() and float(cv.best_value) in (3, 1)


@pytest.mark.x64
@pytest.mark.slow
def test_multinomial_regression():
    y, values, numbers = np.digitize(B, [-1, 1]), [4.0, 1.0], np.arange(40) % 2

    def fit(rows, weights, value):
        return jaxprox.solve(
            losses.Multinomial(A[rows], y[rows], weights=weights, intercept=True), prox.L1(value)
        ).x

    def loss(x):
        return -scipy.special.log_softmax(A @ np.asarray(x[0]) + np.asarray(x[1]), axis=1)[np.arange(40), y]

    cv = cross_validate(losses.Multinomial(A, y, intercept=True), prox.L1, values, numbers)
    assert_allclose(cv.scores, by_deleting(fit, loss, values, numbers, np.ones(40)), rtol=1e-6)


@pytest.mark.x64
@pytest.mark.slow
def test_quantile_regression():
    def fit(rows, weights, value):
        return QuantileRegressor(quantile=0.7, alpha=value / weights.sum()).fit(A[rows], B[rows], weights)

    def loss(model):
        return np.maximum(0.7 * (residual := B - model.predict(A)), -0.3 * residual)

    values = [10.0, 3.0, 1.0]
    cv = cross_validate(losses.Quantile(A, B, 0.7, weights=WEIGHTS, intercept=True), prox.L1, values)
    scores = by_deleting(fit, loss, values, TURNS, WEIGHTS)
    best = values[scores.mean(axis=0).argmin()]
    assert_matches(cv, (scores, best, fit(..., WEIGHTS, best).coef_), rtol=1e-5)


def test_a_failed_fit_is_reported_and_never_chosen():
    f, values = losses.LeastSquares(A, B), np.array([4e4, 3e4, 2e4, 1e4, 9e3, 8e3, 3.0])
    with pytest.warns(
        ConvergenceWarning, match="5 of 35 fits failed.*fold 0, at value number 6.*MAX_"
    ) as seen:
        cv = cross_validate(f, prox.L1, values, max_steps=4)
    assert len(seen) == 1 and seen[0].filename == __file__
    assert_array_equal(cv.converged, [values > 3] * 5)
    assert cv.scores.mean(axis=0).argmin() == 6 and cv.best_value == 4e4 and cv.solution.converged


def test_no_value_is_chosen_if_all_fail():
    with pytest.warns(ConvergenceWarning, match="35 of 35 fits failed.*none was chosen"):
        cv = cross_validate(losses.LeastSquares(A, B), prox.L1, VALUES / 100, max_steps=1)
    assert np.isnan(cv.best_value) and np.isnan(cv.solution.x).all()
    assert cv.solution.status == Status.NON_FINITE.value


@pytest.mark.slow
def test_throw_raises_with_and_without_jit():
    def run(steps):
        return cross_validate(
            losses.LeastSquares(A, B), prox.L1, VALUES, max_steps=steps, throw=True
        ).best_value

    with pytest.raises(ConvergenceError, match="fits failed"):
        run(2)
    assert jax.jit(run)(1000) == run(1000)
    with pytest.raises(Exception, match="fits failed"):
        jax.jit(run)(2).block_until_ready()


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["damped", "unrolled"])
def test_the_step_limit_is_no_failure_where_few_steps_are_expected(adjoint):
    cv = cross_validate(losses.LeastSquares(A, B), prox.L1, VALUES, max_steps=5, adjoint=adjoint)
    best = cv.scores.mean(axis=0).argmin()
    assert cv.best_value == VALUES[best] and not cv.converged[:, best].any() and cv.solution.num_steps == 5


@pytest.mark.x64
@pytest.mark.slow
def test_each_lane_of_a_vmap_makes_its_own_choice():
    targets = np.stack([B, np.random.default_rng(2).normal(size=40), A[:, 0]])
    batch = jax.vmap(lambda b: cross_validate(losses.LeastSquares(A, b), prox.L1, VALUES))(targets)
    assert len(set(batch.best_value.tolist())) == 3
    for lane, b in enumerate(targets):
        assert_matches(
            jax.tree.map(lambda leaf, lane=lane: leaf[lane], batch), lasso_cv(A, b, VALUES, TURNS), 1e-4
        )


@pytest.mark.x64
@pytest.mark.slow
def test_derivatives_match_differences_beside_a_value_that_fails():
    def total(values, b, weights):
        cv = cross_validate(losses.LeastSquares(A, b, weights=weights), prox.SquaredL2, values)
        return cv.scores[:, 1:].sum() + cv.solution.x.sum()

    def expected(values, b, weights):
        scores = ridge_scores(values[1:], b, weights)
        return scores.sum() + ridge(..., weights, values[1 + scores.mean(axis=0).argmin()], b).sum()

    at = (np.array([-1.0, 30.0, 3.0, 1e-3]), B, WEIGHTS)
    for place, gradient in enumerate(jax.jit(jax.grad(total, (0, 1, 2)))(*at)):
        step = 1e-6 * np.cos(np.arange(len(gradient)))
        up, down = (expected(*at[:place], at[place] + move, *at[place + 1 :]) for move in (step, -step))
        assert_allclose(np.asarray(gradient) @ step, (up - down) / 2, rtol=1e-5)


@pytest.mark.devices
@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_rows_split_over_devices(kind):
    split = NamedSharding(jax.make_mesh((4,), ("parts",), axis_types=(kind,)), PartitionSpec("parts"))
    f = losses.LeastSquares(*jax.device_put((A, B), split))
    assert_matches(cross_validate(f, prox.L1, VALUES), lasso_cv(A, B, VALUES, TURNS))


@pytest.mark.devices
@pytest.mark.slow
def test_each_device_of_a_shard_map_has_its_own_problem():
    mesh, parts = jax.make_mesh((4,), ("parts",), axis_types=(AxisType.Auto,)), PartitionSpec("parts")
    targets = B + np.arange(4.0)[:, None] * A[:, 1]

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=parts, out_specs=parts)
    def run(b):
        return cross_validate(losses.LeastSquares(A, b[0]), prox.L1, VALUES).scores[None]

    assert_allclose(run(targets), [lasso_cv(A, b, VALUES, TURNS)[0] for b in targets], rtol=1e-6)


_F = losses.LeastSquares(A, B)


@pytest.mark.parametrize(
    ("f", "options", "error", "words"),
    [
        (lambda x: jnp.sum(x**2), {}, TypeError, "must be a linear model.*got function"),
        (2 * losses.Quadratic(np.eye(2), np.ones(2)), {}, TypeError, "must be a linear model"),
        (_F + 2 * _F, {}, TypeError, "sum of 2 linear models"),
        (_F, {"h": prox.L1(1.0)}, TypeError, "not an argument of `cross_validate`"),
        *((_F, {"folds": count}, ValueError, "from 2 to 40") for count in (1, 41, 2.5, True, np.nan)),
        (_F, {"folds": TURNS[1:]}, ValueError, "each of the 40 samples"),
        *((_F, {"folds": numbers}, ValueError, "whole numbers") for numbers in (TURNS - 1, TURNS / 2)),
        (_F, {"folds": 0 * TURNS}, ValueError, "at least two folds"),
        (_F.replace(weights=1.0 * (TURNS != 3)), {"folds": TURNS}, ValueError, "fold 3 has weight 0"),
    ],
)
def test_bad_arguments(f, options, error, words):
    with pytest.raises(error, match=words):
        cross_validate(f, prox.L1, VALUES, **options)


def test_traced_folds_are_refused():
    with pytest.raises(TypeError, match="`folds` is traced"):
        jax.jit(lambda folds: cross_validate(_F, prox.L1, VALUES, folds))(TURNS)
