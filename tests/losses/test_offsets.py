"""The offset of a linear model: z = Ax + intercept + offset."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxprox
from jaxprox import losses, prox
from tests.losses.catalogue import COUNTS, LABELS, MODELS, SIGNS, WEIGHTS, A, B, M, N, differences, minimise
from tests.losses.test_linear import assert_same, each_model, pair_for, value_and_gradient, with_ones


def offset_for(name):
    return np.random.default_rng(4).uniform(0.1, 1.5, (M, *MODELS[name].targets))


def with_gaps(offset):
    """The offset with what a table may hold in the rows that are left out."""
    offset = offset.copy()
    offset[WEIGHTS == 0] = np.reshape([np.nan, -np.inf, np.inf, 1e300], (4,) + (1,) * (offset.ndim - 1))
    return offset


@pytest.mark.x64
@each_model
def test_value_and_gradient_with_rows_left_out(name):
    model, (w, b), offset = MODELS[name], pair_for(name), offset_for(name)
    design, stacked = model.design(1.0), np.concatenate([w, b[None]])

    def reference(x):
        return WEIGHTS @ model.terms(cp.Constant(with_ones(design) @ x + offset)).value

    f = model.build(design, weights=WEIGHTS, intercept=True, offset=with_gaps(offset))
    expected = differences(reference, stacked)
    assert_same(value_and_gradient(f, (w, b)), (reference(stacked), expected[:-1], expected[-1]), atol=1e-6)
    np.testing.assert_allclose(f.image((w, b)), with_ones(design) @ stacked)


@pytest.mark.parametrize("name", ["LeastSquares", "Poisson", "Gamma", "Tweedie"])
def test_the_null_intercept_is_the_best(name):
    model, offset = MODELS[name], offset_for(name) + 30
    f = model.build(A, weights=WEIGHTS, intercept=True, offset=with_gaps(offset))
    best = scipy.optimize.minimize_scalar(
        lambda b: WEIGHTS @ model.terms(cp.Constant(offset + b)).value, (-31, -29)
    )
    np.testing.assert_allclose(f.null_intercept(), best.x, atol=1e-5)


@pytest.mark.medium
@pytest.mark.quick(2)
@pytest.mark.parametrize("name", ["Tweedie", "Logistic", "LeastSquares", "NegativeBinomial", "Multinomial"])
def test_lambda_max(name):
    model, offset = MODELS[name], offset_for(name)

    def loss(z):
        return WEIGHTS @ model.terms(cp.Constant(z + offset)).value

    start, tolerance = np.zeros(model.targets or 1), {"xatol": 1e-9, "fatol": 1e-13}
    b = scipy.optimize.minimize(loss, start, method="Nelder-Mead", options=tolerance).x
    gradient = differences(lambda w: loss(A @ w + b), np.zeros((N, *model.targets)))
    f = model.build(A, weights=WEIGHTS, intercept=True, offset=with_gaps(offset))
    np.testing.assert_allclose(jaxprox.lambda_max(f), np.abs(gradient).max(), rtol=1e-5)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("build", "terms"),
    [
        (lambda **o: losses.Hinge(A, SIGNS, **o), lambda z: cp.pos(1 - cp.multiply(SIGNS, z))),
        (lambda **o: losses.Quantile(A, B, 0.8, **o), lambda z: cp.maximum(0.8 * (B - z), 0.2 * (z - B))),
    ],
)
def test_it_moves_a_kink(build, terms):
    offset, x = offset_for("Huber"), cp.Variable(N + 1)
    best = minimise(WEIGHTS @ terms(with_ones(A) @ x + offset) + cp.norm1(x[:-1]))
    sol = jaxprox.solve(build(weights=WEIGHTS, intercept=True, offset=with_gaps(offset)), prox.L1(1.0))
    np.testing.assert_allclose(sol.value, best, rtol=1e-6)
    np.testing.assert_allclose(sol.x[0], x.value[:-1], atol=1e-4)


def test_a_large_offset_does_not_round_the_image_away():
    offset = np.float32(1e6) * np.arange(M, dtype=np.float32) / 32
    b, x = offset + B.astype(np.float32), np.full(N, 1e-3, np.float32)
    gradient = value_and_gradient(losses.LeastSquares(A.astype(np.float32), b, offset=offset), x)[1]
    np.testing.assert_allclose(gradient, A.T @ (A @ x + offset - b), rtol=1e-5)


@pytest.mark.x64
def test_a_complex_offset():
    x, f = np.ones(N) + 2j, losses.LeastSquares(A, B, offset=1j * B[::-1])
    residual = A @ x + 1j * B[::-1] - B
    assert_same(value_and_gradient(f, x), (np.linalg.norm(residual) ** 2 / 2, A.T @ residual))
    assert f.dtype == np.complex128


@pytest.mark.x64
@pytest.mark.slow
def test_a_batch_of_offsets_on_working_sets():
    rng = np.random.default_rng(5)
    design, b, offsets = rng.normal(size=(30, 120)), rng.normal(size=30), rng.normal(size=(64, 30))

    def fit(offset):
        return jaxprox.solve(losses.LeastSquares(design, b, intercept=True, offset=offset), prox.L1(6.0)).x

    w, intercept = map(np.asarray, jax.vmap(fit)(offsets))
    residuals = w @ design.T + intercept[:, None] + offsets - b
    gradients = residuals @ design
    np.testing.assert_allclose(residuals.sum(axis=1), 0, atol=1e-6)
    np.testing.assert_allclose(gradients[w != 0], -6 * np.sign(w[w != 0]), atol=1e-6)
    assert np.abs(gradients).max() < 6 + 1e-6


@pytest.mark.slow
def test_the_derivative_of_the_solution():
    offset = offset_for("Poisson")

    def first(offset):
        return jaxprox.solve(losses.Poisson(A, COUNTS, weights=WEIGHTS, intercept=True, offset=offset)).x

    w, b = first(offset)
    weighted = with_ones(A).T * WEIGHTS * np.exp(A @ np.asarray(w) + float(b) + offset)
    expected = -np.linalg.solve(weighted @ with_ones(A), weighted)[0]
    np.testing.assert_allclose(jax.grad(lambda o: first(o)[0][0])(with_gaps(offset)), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: losses.Poisson(A, COUNTS, offset=1.0), ValueError, r"shape \(\), but must have \(24,\)"),
        (lambda: losses.Huber(A, B, offset=B[:, None]), ValueError, r"shape \(24, 1\).*not broadcast"),
        (lambda: losses.Multinomial(A, LABELS, offset=B), ValueError, r"\(24, 3\).*each target or class"),
        (lambda: losses.Logistic(A, SIGNS, offset=1j * B), TypeError, "complex `offset`"),
        (lambda: losses.Poisson(A, COUNTS, offset=jnp.log(WEIGHTS)), ValueError, "no exposure the weight 0"),
    ],
)
def test_errors(build, error, words):
    with pytest.raises(error, match=words):
        build()
