"""Every term and loss in the catalogues: both modes against finite differences and the unrolled steps.

With x64 off, the same solves run at the default tolerance, against differences taken in float64.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import prox
from tests.losses import catalogue as loss_catalogue
from tests.prox.catalogue import CATALOGUE, THETA
from tests.sampling import sampled

# tests/prox/test_laws.py tests the Jacobian of every prox, so a quick run solves with one term of each sort.
QUICK_TERMS = ["L1", "MCP", "GroupL1-labels", "Simplex", "TV1D", "AffineSet", "Custom"]
each_term = sampled("entry", CATALOGUE, quick=QUICK_TERMS)
each_loss = sampled("entry", loss_catalogue.CATALOGUE, quick=["LeastSquares", "Multinomial", "f + function"])


def check(problem_at, x0, steps, **options):
    """`problem_at(theta)` is (f, h). One program gives the result, its derivatives and the unrolled ones."""

    def solved(theta, **more):
        sol = jaxprox.solve(*problem_at(theta), x0, rtol=1e-13, **options, **more)
        return (sol.x, sol.value), sol.converged

    @jax.jit
    def derivatives(theta):
        result, forward, converged = jax.linearize(solved, theta, has_aux=True)
        slope = forward(1.0)
        (squared,) = jax.linear_transpose(forward, theta)(slope)
        unrolled = jax.jvp(lambda t: solved(t, adjoint="unrolled", max_steps=steps)[0][0], (theta,), (1.0,))[
            1
        ]
        return result, slope, squared, unrolled, converged

    (above, *_), (below, *_), (_, slope, squared, unrolled, converged) = (
        derivatives(THETA + shift) for shift in (1e-5, -1e-5, 0.0)
    )
    assert converged
    for exact, high, low in zip(slope, above, below, strict=True):
        assert_allclose(exact, (high - low) / 2e-5, atol=1e-6, rtol=1e-6)
    assert_allclose(squared, np.sum(slope[0] ** 2) + slope[1] ** 2, rtol=1e-9, atol=1e-12)
    assert_allclose(unrolled, slope[0], atol=1e-7, rtol=1e-7)


def with_term(entry):
    """A well-conditioned least squares problem with that term, and a start."""
    rng, size = np.random.default_rng(3), int(np.prod(entry.shape))
    A = np.eye(size) + 0.15 * rng.normal(size=(size, size)) / size**0.5
    b, tilt = 1.5 * rng.normal(size=size), 0.3 * rng.normal(size=size)

    def problem_at(theta):
        return lambda x: jnp.sum((A @ x.ravel() - b - theta * tilt) ** 2) / 2, entry.make(theta)

    return problem_at, np.zeros(entry.shape)


def with_loss(entry):
    return lambda theta: (entry.make(theta), prox.L1(loss_catalogue.WEIGHT)), entry.x0


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@each_term
def test_each_term(entry):
    check(*with_term(entry), 144, method="ista", lipschitz=1.8)


@pytest.mark.x64
@pytest.mark.slow
@each_loss
def test_each_loss(entry):
    check(*with_loss(entry), 2500, method="ista")


def differences(setting, name):
    """The slopes of x and of F, by central differences of float64 solves."""
    jax.config.update("jax_enable_x64", True)
    entries = CATALOGUE if setting is with_term else loss_catalogue.CATALOGUE
    problem_at, x0 = setting(next(entry for entry in entries if entry.name == name))
    solve = jax.jit(lambda theta: jaxprox.solve(*problem_at(theta), x0, method="ista", rtol=1e-13))
    above, below = (jax.device_get(solve(THETA + shift)) for shift in (1e-5, -1e-5))
    assert above.converged and below.converged and above.x.dtype == np.float64
    return (above.x - below.x) / 2e-5, (above.value - below.value) / 2e-5


@pytest.fixture(scope="module")
def elsewhere():
    """A process for x64. JAX remembers the dtype that it gave a NumPy array, so the modes must not mix."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


def check_float32(setting, entry, elsewhere):
    """The default solve, as a user calls it. Its x is right to about 1e-6 times the condition number."""
    problem_at, x0 = setting(entry)

    def solved(theta):
        sol = jaxprox.solve(*problem_at(theta), x0)
        return (sol.x, sol.value), sol.converged

    @jax.jit
    def derivatives(theta):
        _, forward, converged = jax.linearize(solved, theta, has_aux=True)
        slope = forward(1.0)
        return slope, jax.linear_transpose(forward, theta)(slope)[0], converged

    expected = elsewhere.submit(differences, setting, entry.name).result()
    slope, squared, converged = jax.device_get(derivatives(THETA))
    assert converged
    chex.assert_type([*slope, squared], np.float32)
    chex.assert_tree_all_finite((slope, squared))
    chex.assert_trees_all_close(slope, expected, rtol=1e-4, atol=1e-4)
    assert_allclose(squared, np.sum(expected[0] ** 2) + expected[1] ** 2, rtol=2e-4, atol=1e-4)


@pytest.mark.medium
@pytest.mark.float32
@each_term
def test_each_term_in_float32(entry, elsewhere):
    check_float32(with_term, entry, elsewhere)


@pytest.mark.medium
@pytest.mark.float32
@each_loss
def test_each_loss_in_float32(entry, elsewhere):
    check_float32(with_loss, entry, elsewhere)
