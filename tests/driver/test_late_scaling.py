"""A method that is chosen by its name keeps its published steps for a while, and then copes with raw data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet

import jaxprox
from jaxprox import losses, methods, prox
from jaxprox.methods import _BY_NAME
from tests.driver.support import attempt, ended, regression

pytestmark = pytest.mark.lenient

X, Y = load_diabetes(return_X_y=True, scaled=False)
RAW, NOTE = losses.LeastSquares(X, Y, intercept=True) / len(Y), "went on in scaled variables"


def reference(l1, l2):
    return ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-12, max_iter=10**6).fit(X, Y).coef_


def assert_fits(w, l1, l2=0.0):
    expected = reference(float(l1), float(l2))
    assert_allclose(w, expected, atol=3e-3 * np.abs(expected).max())


@pytest.mark.xla
def test_a_sweep_of_sr2_fista_on_a_raw_table():
    """The first eight weights are those of the README."""

    def fit(l1, l2):
        def error(model):
            return jnp.mean((X @ model["w"] + model["b"] - Y) ** 2) / 2

        h = {"w": prox.ElasticNet(l1, l2), "b": None}
        return jaxprox.solve(error, h, {"w": jnp.zeros(10), "b": 0.0}, method="sr2_fista")

    nets = np.geomspace(0.005, 50, 24)
    l1, l2 = np.r_[np.linspace(1, 100, 8), nets], np.r_[np.zeros(8), nets]
    sweep = jax.vmap(fit)(l1, l2)
    assert sweep.converged.all() and NOTE in repr(sweep)
    for lane in zip(sweep.x["w"], l1, l2, strict=True):
        assert_fits(*lane)


@pytest.mark.slow
@pytest.mark.parametrize("method", sorted(set(_BY_NAME) - {"auto", "fgm", "prox_item"}))
def test_every_named_method_copes(method):
    sol = jaxprox.solve(RAW, prox.L1(20.0), method=method)
    assert sol.num_steps > 1000 and NOTE in repr(sol)
    assert_fits(sol.x[0], 20)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("method", ["sr2_fista", "acgm", "greedy_fista"])
def test_the_first_thousand_steps_are_the_published_ones(method):
    named, published = (
        attempt(RAW, prox.ElasticNet(5.0, 5.0), method=method, max_steps=1000)
        for method in (method, _BY_NAME[method]())
    )
    assert (named.num_trials, repr(named)) == (published.num_trials, repr(published))
    assert jax.tree.structure(named.state) == jax.tree.structure(published.state)
    assert_allclose(np.hstack(named.x), np.hstack(published.x), rtol=1e-6, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"scaling": False},
        {"lipschitz": 1e5},
        {"mu_f": 0.0},
        {"history": True},
        {"rtol": 0.0},
        {"method": methods.SR2FISTA()},
    ],
    ids=lambda options: next(iter(options)),
)
def test_these_options_keep_the_method_on_its_course(options):
    sol = attempt(RAW, prox.L1(20.0), max_steps=2000, **{"method": "sr2_fista"} | options)
    assert ended(sol) == "MAX_STEPS" and NOTE not in repr(sol) and "`scaling=True`" in repr(sol)


@pytest.mark.slow
def test_a_slow_problem_in_good_scales_keeps_the_published_steps():
    A, b = regression()
    f = losses.LeastSquares(A + 5 * A[:, :1], b)
    sol = attempt(f, prox.L1(0.1), method="ista", max_steps=1500)
    assert sol.num_steps == 1500 and NOTE not in repr(sol)
    assert_allclose(sol.x, attempt(f, prox.L1(0.1), method=methods.ISTA(), max_steps=1500).x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sr2_fista", "greedy_fista"])
@pytest.mark.parametrize(
    "h", [prox.L1(20.0), prox.Composed(prox.L1(20.0), np.eye(10))], ids=["plain", "split"]
)
def test_a_run_in_pieces_turns_to_scaled_steps_too(h, method):
    run = jax.jit(lambda start, steps: jaxprox.solve(RAW, h, start, method=method, max_steps=steps))
    sol = run(None, 600)
    for steps, scaled in ((400, False), (300, True), (20_000, True)):
        sol = run(sol.state, steps)
        assert (NOTE in repr(sol)) == scaled
    assert ended(sol) == "CONVERGED"
    assert_fits(sol.x[0], 20)


@pytest.mark.slow
def test_a_printed_batch_gives_the_advice_of_its_failures():
    sweep = jax.vmap(lambda w: jaxprox.solve(RAW, prox.L1(w), method=methods.FISTA(), max_steps=50))
    text = repr(sweep(np.array([1.0, -1.0])))
    assert "MAX_STEPS: The variables differ widely in scale" in text and "NON_FINITE: A NaN" in text
