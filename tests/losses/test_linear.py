"""What the linear models share: weights, the intercept, kinds of matrix, and cached products."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import jaxprox
from jaxprox import linops, losses, prox
from jaxprox.losses.linear import LinearModel
from tests.losses.catalogue import (
    AMOUNTS,
    CLAIMS,
    COUNTS,
    KINKED,
    MODELS,
    SIGNS,
    WEIGHTS,
    A,
    B,
    M,
    N,
    differences,
    minimise,
)

each_model = pytest.mark.parametrize("name", MODELS)

UNBOUNDED = {  # φ″, for the models that use no bound on it
    "Poisson": np.exp,
    "PoissonKL": lambda z: COUNTS / (z + 0.5) ** 2,
    "Gamma": lambda z: AMOUNTS / np.exp(z),
    "Tweedie": lambda z: 0.7 * np.exp(0.7 * z) + 0.3 * CLAIMS * np.exp(-0.3 * z),
    "NegativeBinomial": lambda z: (COUNTS + 2.5) * 2.5 * np.exp(z) / (2.5 + np.exp(z)) ** 2,
}


def pair_for(name):
    rng, targets = np.random.default_rng(2), MODELS[name].targets
    return rng.uniform(0.1, 0.6, (N, *targets)), rng.uniform(0.1, 0.6, targets)


def with_ones(design):
    return np.column_stack([design, np.ones(len(design))])


@jax.jit
def value_and_gradient(f, x):
    return f(x), jaxprox.Problem(f).gradient(x)


def assert_same(first, second, **tolerance):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, **tolerance)


def test_every_linear_model_is_listed():
    models = {name for name in losses.__all__ if issubclass(getattr(losses, name), LinearModel)}
    assert {*MODELS, *KINKED, "Cox"} == models


@pytest.mark.x64
@each_model
def test_weights_and_intercept(name):
    model, (w, b) = MODELS[name], pair_for(name)
    design, stacked = model.design(1.0), np.concatenate([w, b[None]])

    def reference(x):
        return WEIGHTS @ model.terms(cp.Constant(with_ones(design) @ x)).value

    value, gradient = value_and_gradient(model.build(design, weights=WEIGHTS, intercept=True), (w, b))
    expected = differences(reference, stacked)
    assert_same((value, gradient), (reference(stacked), expected[:-1], expected[-1]), atol=1e-6)


@pytest.mark.medium
@pytest.mark.x64
@each_model
def test_the_bound_and_the_curvature_with_weights_and_intercept(name):
    model = MODELS[name]
    design = model.design(1.0) + 3
    f = model.build(design, weights=WEIGHTS, intercept=True)
    bound, curvature = jax.jit(lambda f, x: (f.lipschitz_bound(), f.curvature(x)))(f, pair_for(name))
    most = {"Logistic": 0.25, "SquaredHinge": 2, "SmoothedHinge": 2, "Multinomial": 0.5}.get(name, 1)
    z = design @ pair_for(name)[0] + pair_for(name)[1]
    second = UNBOUNDED[name](z) if name in UNBOUNDED else most
    means = np.average(design, axis=0, weights=second * WEIGHTS)
    np.testing.assert_allclose(curvature.means, means)
    for diagonal in np.reshape(curvature.diagonal[0], (N, -1)).T:
        np.testing.assert_allclose(diagonal, second * WEIGHTS @ (design - means) ** 2)
    np.testing.assert_allclose(curvature.diagonal[1], np.sum(second * WEIGHTS))
    least = most * np.linalg.norm(np.sqrt(WEIGHTS)[:, None] * with_ones(design), 2) ** 2
    assert bound is None if name in UNBOUNDED else least <= bound <= 3 * least


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("name", ["LeastSquares", "Logistic", "Poisson", "Tweedie", "Multinomial"])
def test_a_sparse_fold_with_an_intercept_agrees_with_cvxpy(name):
    model = MODELS[name]
    design = model.design(1.0) * (np.abs(A) > 0.5)
    x = cp.Variable((N + 1, *model.targets))
    best = minimise(WEIGHTS @ model.terms(with_ones(design) @ x) + cp.sum(cp.abs(x[:-1])))
    f = model.build(scipy.sparse.csr_array(design), weights=WEIGHTS, intercept=True)
    sol = jaxprox.solve(f, prox.L1(1.0))
    np.testing.assert_allclose(sol.value, best, rtol=1e-8)
    np.testing.assert_allclose(sol.x[0], x.value[:-1], atol=1e-4)
    determined = np.diff if name == "Multinomial" else np.asarray
    np.testing.assert_allclose(determined(sol.x[1]), determined(x.value[-1]), atol=1e-4)


@pytest.mark.medium
@pytest.mark.x64
@each_model
def test_sparse_and_matrix_free_input(name):
    model, x = MODELS[name], pair_for(name)
    design = model.design(1.0) * (np.abs(A) > 0.5)
    expected = value_and_gradient(model.build(design, weights=WEIGHTS, intercept=True), x)
    sparse = model.build(scipy.sparse.coo_array(design), weights=WEIGHTS, intercept=True)
    assert_same(value_and_gradient(sparse, x), expected, rtol=1e-12)
    if not model.targets:
        free = linops.FromFunction(lambda v: jnp.dot(design, v), (N,))
        assert_same(
            value_and_gradient(model.build(free, weights=WEIGHTS, intercept=True), x), expected, rtol=1e-12
        )


@pytest.mark.parametrize(
    "name", ["Logistic", "Multinomial", "Huber", "SmoothedHinge", "SquaredHinge", "NegativeBinomial"]
)
def test_large_margins_in_single_precision(name):
    model = MODELS[name]
    x, f = (1e5 * (pair_for(name)[0] - 0.3)).astype(np.float32), model.build(A.astype(np.float32))

    def reference(x):
        return model.terms(cp.Constant(A @ x)).value.sum()

    value, gradient = value_and_gradient(f, x)
    assert value.dtype == gradient.dtype == np.float32
    assert_same((value, gradient), (reference(x.astype(float)), differences(reference, x, 1e-2)), rtol=1e-4)


def test_a_sample_that_is_left_out_does_not_limit_the_domain():
    f = losses.PoissonKL([[1.0], [-1.0]], [2.0, 3.0], weights=[1, 0])
    assert_same(value_and_gradient(f, np.ones(1)), (2 * np.log(2) - 1, -1.0))
    assert value_and_gradient(f, -np.ones(1))[0] == np.inf


@pytest.mark.x64
@pytest.mark.slow
def test_several_targets_with_a_weight_for_each_entry():
    rng = np.random.default_rng(3)
    targets, weights = rng.normal(size=(M, 2)), rng.uniform(size=(M, 2))
    sol = jaxprox.solve(losses.LeastSquares(A, targets, weights=weights, intercept=True))
    for k, root in enumerate(np.sqrt(weights).T):
        expected = np.linalg.lstsq(root[:, None] * with_ones(A), root * targets[:, k])[0]
        np.testing.assert_allclose([*sol.x[0][:, k], sol.x[1][k]], expected, atol=1e-7)


@pytest.mark.slow
def test_complex_least_squares():
    design, b = A + 1j * A[::-1], B + 2j * B[::-1]
    x = cp.Variable(N + 1, complex=True)
    minimise(cp.sum_squares(with_ones(design) @ x - b) / 2 + 8 * cp.norm1(x[:-1]))
    w, intercept = jaxprox.solve(losses.LeastSquares(design, b, intercept=True), prox.L1(8.0)).x
    np.testing.assert_allclose([*w, intercept], x.value, atol=1e-4)


@pytest.mark.x64
@pytest.mark.parametrize("design", [A, A + 1j * A[::-1]])
@pytest.mark.parametrize("b", [B, B + 2j * B[::-1]])
@pytest.mark.parametrize("x", [np.ones(N), np.arange(N) * (1 - 2j)])
def test_every_mix_of_real_and_complex(design, b, x):
    residual = design @ x - b
    gradient = design.conj().T @ (WEIGHTS * residual)
    expected = WEIGHTS @ np.abs(residual) ** 2 / 2, gradient if np.iscomplexobj(x) else gradient.real
    assert_same(value_and_gradient(losses.LeastSquares(design, b, weights=WEIGHTS), x), expected, rtol=1e-12)


def products(jaxpr, depth=0):
    """For each product with A, how many loops are around it and the length of its result."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general" and A.shape in [v.aval.shape for v in equation.invars]:
            yield depth, equation.outvars[0].aval.size
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from products(inner, depth + (equation.primitive.name == "while"))


@pytest.mark.parametrize(
    "f",
    [
        lambda: losses.LeastSquares(A, B),
        lambda: 2 * losses.LeastSquares(A, B, weights=WEIGHTS, intercept=True),
        lambda: losses.Logistic(A, SIGNS, intercept=True),
        lambda: losses.Huber(A, B) + (lambda x: jnp.sum(jnp.cosh(x))),
    ],
)
@pytest.mark.parametrize("method", [jaxprox.methods.Auto(), jaxprox.methods.SR2FISTA()], ids=type)
def test_a_step_costs_one_product_each_way(f, method):
    problem = jaxprox.Problem(f(), prox.L1(1.0))
    state = jax.eval_shape(lambda: method.init(problem))
    found = list(products(jax.make_jaxpr(lambda state: method.step(problem, state))(state).jaxpr))
    assert sorted(length for _, length in found) == [N, M]
    if problem.f.quadratic or isinstance(
        method, jaxprox.methods.Auto
    ):  # a rejection then costs no product with Aᵀ
        assert (0, N) in found


def test_logistic_regression_fits_proportions_as_it_does_their_single_trials():
    rng = np.random.default_rng(0)
    table, trials = rng.normal(size=(30, 3)), rng.integers(1, 9, 30)
    successes = rng.binomial(trials, 1 / (1 + np.exp(1 - table @ [1, -2, 0])))
    w, b = jaxprox.solve(losses.Logistic(table, successes / trials, weights=trials, intercept=True)).x
    labels = np.concatenate([np.arange(n) < k for k, n in zip(successes, trials, strict=True)])
    fit = LogisticRegression(C=np.inf, tol=1e-10).fit(np.repeat(table, trials, axis=0), labels)
    np.testing.assert_allclose(np.append(w, b), np.append(fit.coef_, fit.intercept_), atol=1e-4)
