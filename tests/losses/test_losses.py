"""Single losses: against scikit-learn on real data, the quadratic, the algebra, and image denoising."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import skimage.data
from sklearn import datasets, linear_model

import jaxprox
from jaxprox import linops, losses, prox
from tests.driver.support import l1_residual
from tests.losses.catalogue import SIGNS, A, B, N, minimise
from tests.losses.test_linear import assert_same, value_and_gradient


@pytest.mark.quick(1)
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 2e-3), (np.float64, 1e-6)])
def test_the_lasso_on_raw_diabetes_data(dtype, rtol):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    peer = linear_model.Lasso(5.0, tol=1e-14, max_iter=100_000).fit(X, y)
    f = losses.LeastSquares(X.astype(dtype), y, intercept=True) / len(y)
    sol = jaxprox.solve(f, prox.L1(5.0))
    assert sol.x[0].dtype == dtype
    assert_same(sol.x, (peer.coef_, peer.intercept_), rtol=rtol, atol=rtol)
    assert sol.num_steps < 500


@pytest.mark.medium
def test_a_single_precision_certificate_holds_in_double():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X = ((X - X.mean(0)) / X.std(0)).astype(np.float32)
    sol = jaxprox.solve(losses.Logistic(X, y), prox.L1(2.0))
    gradient = (scipy.special.expit(X.astype(float) @ np.asarray(sol.x, float)) - y) @ X
    assert l1_residual(sol.x, gradient, 2.0) <= 1.2 * float(sol.tolerance)
    assert float(sol.tolerance) <= 1e-6 * np.linalg.norm((0.5 - y) @ X) * 1.01


@pytest.mark.x64
@pytest.mark.slow
def test_large_columns_do_not_excuse_a_poor_fit_in_single_precision():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    peer = linear_model.LogisticRegression(C=100.0, solver="newton-cholesky", tol=1e-12).fit(X, y)
    w, margins = peer.coef_[0], (2 * y - 1) * peer.decision_function(X)
    sol = jaxprox.solve(losses.Logistic(X.astype(np.float32), y, intercept=True), prox.SquaredL2(0.01))
    np.testing.assert_allclose(sol.value, np.logaddexp(0, -margins).sum() + 0.005 * w @ w, rtol=1e-4)


@pytest.mark.x64
@pytest.mark.slow
def test_softmax_regression_on_raw_wine_data():
    X, y = datasets.load_wine(return_X_y=True)
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    w, b = jaxprox.solve(losses.Multinomial(X, y, intercept=True), prox.SquaredL2(1.0)).x
    np.testing.assert_allclose(w.T, peer.coef_, atol=1e-4)
    np.testing.assert_allclose(b, peer.intercept_ - peer.intercept_.mean(), atol=1e-2)


@pytest.mark.x64
def test_labels_probabilities_and_traced_labels_agree():
    labels, x = np.arange(len(A)) % 3, np.arange(4.0 * N).reshape(N, 4) ** 0.5
    expected = value_and_gradient(losses.Multinomial(A, np.eye(4)[labels]), x)
    assert_same(value_and_gradient(losses.Multinomial(A, labels, 4), x), expected)
    assert_same(jax.jit(lambda y: value_and_gradient(losses.Multinomial(A, y, 4), x))(labels), expected)


_Q = np.array([[4, 1, 0], [3, 5, 0], [0, -2, 6]])


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        scipy.sparse.csr_array,
        scipy.sparse.dok_array,
        scipy.sparse.lil_matrix,
        scipy.sparse.dia_matrix,
        linops.Sparse,
        lambda Q: 1.0 * linops.Dense(Q),
    ],
)
def test_only_the_symmetric_part_of_a_quadratic_counts(convert):
    x, c = np.array([1.0, -2.0, 0.5]), np.array([1, 2, 3])
    Q = convert(scipy.sparse.csr_array(_Q) if convert is linops.Sparse else _Q)
    expected = x @ _Q @ x / 2 + c @ x, (_Q + _Q.T) @ x / 2 + c
    assert_same(value_and_gradient(losses.Quadratic(Q, c), x), expected)


def test_a_complex_quadratic():
    Q, c, x = _Q + 1j * _Q.T, np.array([1, 2j, 3]), np.array([1j, -2, 0.5 + 1j])
    expected = (x.conj() @ Q @ x / 2 + c.conj() @ x).real, (Q + Q.conj().T) @ x / 2 + c
    assert_same(value_and_gradient(losses.Quadratic(Q, c), x), expected)


@pytest.mark.x64
def test_multiples_and_sums_keep_their_structure():
    f, g, x = losses.LeastSquares(A, B), losses.Quadratic(np.eye(N)), np.ones(N)
    combined = sum([np.float64(2) * f, g / 4])
    assert combined.quadratic
    assert not (f + losses.Logistic(A, SIGNS)).quadratic
    assert (3 * f).stored_matrix is f.stored_matrix
    expected = np.sum((A @ x - B) ** 2) + N / 8, 2 * (A @ x - B) @ A + x / 4
    assert_same(value_and_gradient(combined, x), expected)
    diagonal = jax.jit(lambda f: f.curvature(x).diagonal)(combined)
    np.testing.assert_allclose(diagonal, 2 * np.sum(A**2, axis=0) + 0.25)


@pytest.mark.parametrize("name", ["LeastSquares", "Quadratic"])
def test_restricting_holds_the_other_rows_at_zero(name):
    f = 2 * (losses.LeastSquares(A, B) if name == "LeastSquares" else losses.Quadratic(A.T @ A, B @ A))
    rows, x = np.array([3, 0]), np.array([1.0, 0, 0, -2, 0])
    value, gradient = value_and_gradient(f, x)
    found = jax.jit(lambda f: value_and_gradient(f.restrict(rows), x[rows]))(f)
    assert_same(found, (value, np.asarray(gradient)[rows]))


@pytest.mark.medium
@pytest.mark.x64
def test_total_variation_denoising_through_the_dual():
    clean = skimage.data.camera()[100:228:8, 180:276:8] / 255
    noisy, weight = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape), 0.1
    D = linops.Gradient(noisy.shape)
    sol = jaxprox.solve(losses.LeastSquares(D.H, noisy), prox.GroupL2Ball(weight, axis=0), rtol=1e-7)
    image = noisy - np.asarray(D.H(sol.x))

    u = cp.Variable(noisy.shape)
    down = cp.vstack([cp.diff(u, axis=0), np.zeros((1, u.shape[1]))])
    right = cp.hstack([cp.diff(u, axis=1), np.zeros((u.shape[0], 1))])
    variation = cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(right, "C")]), axis=0))
    best = minimise(cp.sum_squares(u - noisy) / 2 + weight * variation)
    np.testing.assert_allclose(image, u.value, atol=1e-4)
    np.testing.assert_allclose(np.sum(noisy**2) / 2 - sol.value, best, rtol=1e-7)
