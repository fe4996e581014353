"""Derivatives that are a small difference of large terms are right or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from jaxprox import prox

pytestmark = [pytest.mark.float32, pytest.mark.medium]

RIDGES = np.geomspace(1e-4, 1, 40, dtype="f")
rng = np.random.default_rng(0)
A, b, prior = (rng.normal(size=shape).astype("f") for shape in ((15, 20), 15, 20))
weights = rng.uniform(0.5, 2, 20).astype("f")


def fit(ridge, place):
    """A wide regression, whose ridge is weighted if it is in f. In `row`, Newton's method solves it."""

    def squares(x):
        return jnp.sum((A @ x - b) ** 2) / 2

    if place == "h":
        return jaxprox.solve(squares, prox.SquaredL2(ridge), jnp.zeros(20)).x
    h = prox.LinearConstraint(np.ones((1, 20)), -1e3, 1e3) if place == "row" else None
    centre = prior if place == "prior" else 0
    return jaxprox.solve(lambda x: squares(x) + ridge * weights @ (x - centre) ** 2 / 2, h, jnp.zeros(20)).x


def exact(ridge, place, order):
    D, centre, own = np.float64(A), prior * (place == "prior"), np.ones(20) if place == "h" else weights
    hessian = D.T @ D + np.diag(np.float64(ridge) * own)
    change = np.linalg.solve(hessian, D.T @ (b - D @ centre))
    for factor in range(1, order + 1):
        change = -factor * np.linalg.solve(hessian, own * change)
    return change


@pytest.mark.parametrize(
    ("place", "modes"),
    [
        ("f", [jax.jacrev, jax.jacfwd]),
        ("h", [jax.jacrev]),
        ("row", [jax.jacfwd]),
        pytest.param("f", [jax.jacrev], marks=pytest.mark.slow),
        pytest.param("f", [jax.jacfwd, jax.jacfwd], marks=pytest.mark.slow),
        pytest.param("prior", [jax.jacrev], marks=pytest.mark.slow),
        pytest.param("h", [jax.jacrev, jax.jacrev], marks=pytest.mark.slow),
        pytest.param("row", [jax.jacrev, jax.jacfwd], marks=pytest.mark.slow),
    ],
)
def test_the_derivatives_of_a_wide_regression_in_its_ridge(place, modes):
    def derivative(ridge):
        return fit(ridge, place)

    for mode in modes:
        derivative = mode(derivative)
    derivative = jax.jit(derivative)
    found = np.array([derivative(ridge) for ridge in RIDGES])
    right = np.array([exact(ridge, place, len(modes)) for ridge in RIDGES])
    errors = np.abs(found - right) / np.linalg.norm(right, axis=1, keepdims=True)
    assert np.isfinite(found[RIDGES > 0.2]).all() and np.nanmax(errors) < 0.05


def test_a_derivative_that_is_zero_is_no_cancellation():
    """The scale of f leaves x alone, however ill-conditioned f is."""
    D = np.float32(A.T + 30 * prior[:, None])

    def total(scale):
        return jaxprox.solve(lambda x: scale * jnp.sum((D @ x - weights) ** 2), None, jnp.zeros(15)).x.sum()

    size = np.abs(np.linalg.lstsq(np.float64(D), weights)[0]).sum()
    assert abs(jax.jit(jax.grad(total))(1.0)) < 0.01 * size
