"""Every term and loss in the catalogues: both modes against finite differences and the unrolled steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import prox
from tests.losses import catalogue as loss_catalogue
from tests.prox.catalogue import CATALOGUE, THETA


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


@pytest.mark.parametrize("entry", CATALOGUE, ids=lambda entry: entry.name)
def test_each_term(entry):
    rng, size = np.random.default_rng(3), int(np.prod(entry.shape))
    A = np.eye(size) + 0.15 * rng.normal(size=(size, size)) / size**0.5
    b, tilt = 1.5 * rng.normal(size=size), 0.3 * rng.normal(size=size)

    def problem_at(theta):
        return lambda x: jnp.sum((A @ x.ravel() - b - theta * tilt) ** 2) / 2, entry.make(theta)

    check(problem_at, np.zeros(entry.shape), 144, method="ista", lipschitz=1.8)


@pytest.mark.parametrize("entry", loss_catalogue.CATALOGUE, ids=lambda entry: entry.name)
def test_each_loss(entry):
    h = prox.L1(loss_catalogue.WEIGHT)
    check(lambda theta: (entry.make(theta), h), entry.x0, 2500, method="ista")
