"""The models with a log link, on tables like an insurer's: raw columns, dummies and exposures."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from sklearn.linear_model import TweedieRegressor

import jaxprox
from jaxprox import losses, prox
from tests.losses.catalogue import AMOUNTS, CLAIMS, COUNTS, WEIGHTS, A, N, differences
from tests.losses.test_linear import assert_same, value_and_gradient

BUILD = {
    "Gamma": losses.Gamma,
    "Tweedie": functools.partial(losses.Tweedie, power=1.5),
    "NegativeBinomial": functools.partial(losses.NegativeBinomial, theta=2.0),
    "Poisson": losses.Poisson,
}
X = np.linspace(-0.5, 0.7, N)


def table(name, rows, unit=1.0):
    """The matrix, the targets in this unit, and the log of the exposure."""
    rng = np.random.default_rng(6)
    raw = np.column_stack([rng.normal(45, 14, rows), rng.lognormal(10, 0.5, rows)])
    design = np.column_stack([raw, np.eye(16)[rng.integers(16, size=rows), 1:]])
    offset = np.log(rng.uniform(0.01, 1, rows))
    mean = np.exp(design @ np.r_[0.02, -1e-5, 0.5, -0.5, np.zeros(13)] + offset)
    y = {
        "Gamma": rng.gamma(2, mean),
        "Tweedie": rng.gamma(2, mean) * (rng.uniform(size=rows) < 0.3),
        "NegativeBinomial": rng.poisson(rng.gamma(2, mean)),
        "Poisson": rng.poisson(mean),
    }
    return design, unit * y[name], offset


def newton(name, design, y, offset):
    """The unpenalised fit by iteratively reweighted least squares, in standardised variables."""
    design = np.column_stack([scipy.stats.zscore(design), np.ones(len(y))])
    x = np.r_[np.zeros(design.shape[1] - 1), np.log(y.sum() / np.exp(offset).sum())]
    for _ in range(40):
        mean = np.exp(design @ x + offset)
        variances = {"Gamma": mean**2, "Tweedie": mean**1.5, "NegativeBinomial": mean + mean**2 / 2}
        weighted = design.T * mean**2 / variances.get(name, mean)
        x += np.linalg.solve(weighted @ design, weighted @ (y / mean - 1))
    return x[:-1]


@pytest.mark.x64
def test_they_are_the_negative_log_likelihoods_of_scipy():
    def of_scipy(x):
        mean = np.exp(A @ x)
        gamma, counts = scipy.stats.gamma(1, scale=mean), scipy.stats.nbinom(2.5, 2.5 / (2.5 + mean))
        return -np.array([gamma.logpdf(AMOUNTS).sum(), counts.logpmf(COUNTS).sum()])

    falls = [f(X) - f(0 * X) for f in (losses.Gamma(A, AMOUNTS), losses.NegativeBinomial(A, COUNTS, 2.5))]
    np.testing.assert_allclose(falls, of_scipy(X) - of_scipy(0 * X))


@pytest.mark.parametrize(("power", "limit"), [(1, losses.Poisson), (2, losses.Gamma)])
def test_tweedie_at_the_ends_of_its_range(power, limit):
    f = losses.Tweedie(A, AMOUNTS, power)
    assert_same(value_and_gradient(f, X), value_and_gradient(limit(A, AMOUNTS), X))
    assert_same(jax.jit(jax.grad(f))(X), value_and_gradient(f, X)[1])


def test_an_amount_of_zero_may_have_a_mean_that_underflows():
    f = losses.Tweedie(np.float32([[-200.0], [0.0]]), [0.0, 1.0], 1.9)
    expected = 10 * np.exp(-20) + 10 + 1 / 0.9, -200 * np.exp(-20)
    assert_same(value_and_gradient(f, np.float32([1])), expected, rtol=1e-4)


@pytest.mark.medium
@pytest.mark.float32
@pytest.mark.quick(1)
@pytest.mark.parametrize("rows", [400, 8000])
@pytest.mark.parametrize("name", BUILD)
def test_the_units_of_the_target_cost_no_accuracy_in_single_precision(name, rows):
    @jax.jit
    def fit(design, y, offset):
        return jaxprox.solve(BUILD[name](design, y, intercept=True, offset=offset) / rows, prox.L1(0.0))

    for unit in (1e-6, 1.0, 1e9):
        design, y, offset = table(name, rows, unit)
        sol = fit(*(array.astype(np.float32) for array in (design, y, offset)))
        assert sol.converged and ("Gram model" in repr(sol)) == (rows == 8000)
        np.testing.assert_allclose(
            np.asarray(sol.x[0]) * design.std(axis=0), newton(name, design, y, offset), atol=1e-4
        )


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.lenient
@pytest.mark.parametrize("power", [1.4, 2])
def test_against_scikit_learn(power):
    peer = TweedieRegressor(power=power, alpha=0.1, link="log", solver="newton-cholesky", tol=1e-12)
    peer.fit(A, AMOUNTS, WEIGHTS)
    f = losses.Tweedie(A, AMOUNTS, power, weights=WEIGHTS, intercept=True) / WEIGHTS.sum()
    assert_same(jaxprox.solve(f, prox.SquaredL2(0.1)).x, (peer.coef_, peer.intercept_), atol=1e-7)


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.lenient
@pytest.mark.parametrize("name", BUILD)
def test_against_glum(name):
    glum = pytest.importorskip("glum")
    families = {
        "Tweedie": glum.TweedieDistribution(1.5),
        "NegativeBinomial": glum.NegativeBinomialDistribution(0.5),
    }
    design, y, offset = table(name, 8000)
    weights = np.random.default_rng(7).uniform(0, 2, len(y))
    options = {"alpha": 0.004, "l1_ratio": 1, "link": "log", "gradient_tol": 1e-10}
    peer = glum.GeneralizedLinearRegressor(family=families.get(name, name.lower()), **options)
    peer.fit(design, y, sample_weight=weights, offset=offset)
    f = BUILD[name](scipy.sparse.csr_array(design), y, weights=weights, intercept=True, offset=offset)
    sol = jaxprox.solve(f / weights.sum(), prox.L1(0.004))
    assert 2 < np.count_nonzero(sol.x[0]) < 17
    assert_same(sol.x, (peer.coef_, peer.intercept_), rtol=1e-4, atol=1e-9)


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("loss", [losses.Tweedie, losses.NegativeBinomial])
def test_the_derivative_in_the_parameter(loss):
    @jax.jit
    def first(parameter):
        f = loss(A, CLAIMS, parameter, intercept=True, offset=WEIGHTS)
        return jaxprox.solve(f, prox.L1(0.5), rtol=1e-13).x[0][0]

    np.testing.assert_allclose(jax.grad(first)(1.4), differences(first, 1.4, 1e-5), rtol=1e-5)


def test_the_default_start():
    y = np.column_stack([COUNTS, 0 * COUNTS])  # the best intercept for the second is −∞
    f = 2 * losses.Poisson(A, y, intercept=True, offset=np.full(y.shape, 3.0)) + (
        lambda x: jnp.sum(x[0] ** 2)
    )
    w, b = jaxprox.Problem(f).prepare(None)[1]
    assert_same((w, b), (np.zeros((N, 2)), np.array([np.log(COUNTS.mean()) - 3, 0])))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: losses.Gamma(A, CLAIMS), "Gamma: `y` must be positive .*use `Tweedie`.*; got 0"),
        (lambda: losses.Tweedie(A, CLAIMS, 2), "Tweedie: `y` must be positive"),
        (lambda: losses.Tweedie(A, -AMOUNTS, 1.5), "`y` must be zero or positive; got -"),
        (lambda: losses.Tweedie(A, AMOUNTS, 3), "`power` must be from 1 to 2"),
        (lambda: losses.NegativeBinomial(A, -COUNTS, 1), "`y` must be zero or positive; got -"),
        (lambda: losses.NegativeBinomial(A, COUNTS, 0), "`theta` must be positive"),
    ],
)
def test_errors(build, words):
    for call in (build, jax.jit(build)):
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_a_traced_target_out_of_range_gives_a_status_unless_it_is_left_out():
    def status(y, weights):
        return jaxprox.solve(losses.Gamma(A, y, weights=weights, intercept=True)).status

    found = jax.jit(jax.vmap(status, (None, 0)))(CLAIMS, np.stack([CLAIMS >= 0, CLAIMS > 0]))
    assert found.tolist() == [jaxprox.Status.NON_FINITE, jaxprox.Status.CONVERGED]
