"""Gradients in float32 where a solve ends many kinks away from the solution, since F is almost flat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from benchmarks.layers import trial
from benchmarks.layers.kinds import KINDS
from jaxprox import prox
from tests.driver.test_ties import gradients, lasso, squares

pytestmark = [pytest.mark.float32, pytest.mark.slow]


@jax.jit
def net_gradients(D, signals, l1, l2, output, rtol=None):
    def total(b):
        h = prox.L1(l1) if l2 is None else prox.ElasticNet(l1, l2)
        return jaxprox.solve(squares(D, b), h, jnp.zeros_like(output), rtol=rtol).x @ output

    return jax.vmap(jax.grad(total))(signals)


def errors(shape, common, count, l1, l2=None, rtol=None):
    """The relative errors away from the kinks, against LARS. The columns have a `common` part."""
    rng, (rows, columns) = np.random.default_rng(2), shape
    D, signals, output = rng.normal(size=shape), 3 * rng.normal(size=(count, rows)), rng.normal(size=columns)
    D = (1 - common) * D + common * rng.normal(size=(rows, 1))
    D, signals, output = (array.astype("f") for array in (D, signals, output))
    found = np.float64(net_gradients(D, signals, l1, l2, output, rtol))
    D, signals = np.r_[D, (l2 or 0) ** 0.5 * np.eye(columns)], np.c_[signals, np.zeros((count, columns))]
    codes = np.array([lasso(D, 1e6 * b, 1e6 * l1) / 1e6 for b in signals])  # LARS has an absolute tolerance
    codes[np.abs(codes) < 1e-12] = 0
    exact = np.array([output[x != 0] @ np.linalg.pinv(D[:, x != 0])[:, :rows] for x in codes])
    margins = np.where(codes == 0, 1 - np.abs((signals - codes @ D.T) @ D) / l1, np.abs(codes))
    clear = margins.min(axis=1) > 1e-4
    assert clear.mean() > 0.99
    return (np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1))[clear]


@pytest.mark.parametrize(
    ("common", "count", "weight"), [(0, 1500, 1 / 256), (0, 600, 1 / 4096), (0.8, 600, 1 / 64)]
)
def test_a_tiny_weight_is_no_tie(common, count, weight):
    assert errors((10, 24), common, count, weight).max() < 0.02


def test_correlated_columns_do_not_magnify_the_error_of_a_newton_step():
    """A large weight leaves few nonzeros, and the solve ends with a residual near its rounding."""
    assert errors((40, 36), 0.67, 600, 4.0).max() < 1e-3


def test_a_step_does_not_jump_over_a_narrow_threshold():
    """Each solution has one zero, with half of the weight as its margin. The solve stops short of it."""
    rng, weight = np.random.default_rng(0), 1 / 256
    D, output = np.float64(np.float32(np.cumsum(rng.normal(size=(30, 24)), axis=1) / 3)), rng.normal(size=24)
    signs = rng.choice([-1.0, 1.0], (20, 24))
    codes = np.c_[np.zeros(20), (signs * rng.uniform(2, 5, signs.shape))[:, 1:]]
    signals = codes @ D.T + weight * np.where(codes == 0, signs / 2, signs) @ np.linalg.pinv(D)
    starts = codes + 10 * weight * signs[:, :1] * np.linalg.inv(D.T @ D)[0]
    found = gradients(squares, D, signals, prox.L1(weight), output, starts, atol=20 * weight)
    exact = output[1:] @ np.linalg.pinv(D[:, 1:])
    assert np.linalg.norm(found - exact, axis=1).max() < 0.02 * np.linalg.norm(exact)


def test_a_ridge_may_keep_more_nonzeros_than_samples():
    assert errors((10, 24), 0.8, 300, 0.1, 1e-3).max() < 0.02


def test_a_ridge_that_rounding_blurs_gives_nan_and_no_wrong_number():
    rng, ridges = np.random.default_rng(1), np.geomspace(1e-6, 1, 200, dtype="f")
    D, b, output = (rng.normal(size=shape).astype("f") for shape in ((10, 24), 10, 24))

    def total(b, ridge):
        return jaxprox.solve(squares(D, b), prox.SquaredL2(ridge), jnp.zeros_like(output)).x @ output

    found, D = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(b, ridges), np.float64(D)
    exact = np.array([np.linalg.solve(D @ D.T + ridge * np.eye(10), D @ output) for ridge in ridges])
    error = np.linalg.norm(np.float64(found) - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert np.isfinite(error[ridges > 1e-3]).all() and np.nanmax(error) < 0.02


@pytest.mark.parametrize(("weight", "rtol", "share"), [(3.0, 0.05, 1), (0.1, 1e-3, 0.75), (0.1, 1e-4, 1)])
def test_a_loose_tolerance_gives_the_derivative_of_the_right_support(weight, rtol, share):
    """At least this `share` is finite. A solve that ends too many kinks away gives NaN."""
    found = errors((100, 100), 0.5, 40, weight, rtol=rtol)
    assert np.isfinite(found).mean() >= share and np.nanmax(found) < 0.02


def test_a_failed_solve_is_differentiated_at_the_point_that_it_returns():
    """One of these lanes ends at `PRECISION_LIMIT`, with an x that is 15% from the polished one."""
    assert trial.run(KINDS["lasso"], 10_000, correlation=0.8).failures == 0


def test_a_solve_that_ends_far_from_its_support_gives_no_wrong_number():
    loose, tight = (errors((100, 100), 0.5, 40, 0.1, rtol=rtol) for rtol in (0.05, 1e-4))
    assert tight.max() < 0.02 and not np.any(loose > 0.02)
