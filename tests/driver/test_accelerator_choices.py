"""What an accelerator would compute, run on the CPU."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox
from jaxprox import linops, losses, prox
from jaxprox.numerics import platform


@contextlib.contextmanager
def choosing_for(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: name)
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


def on_both(function, *arguments, name="gpu"):
    own = jax.jit(lambda *own: function(*own))(*arguments)
    with choosing_for(name):
        return own, jax.jit(lambda *own: function(*own))(*arguments)


def vectors(size):
    """Noise, ties, trends, a level, an outlier, and a fall that undoes a long rise."""
    rng, ramp = np.random.default_rng(0), np.arange(size)
    noise = rng.normal(size=(4, size))
    return np.float32(
        [*noise, noise[0].round(), 0 * ramp, ramp, -ramp, noise[1].cumsum(), 1000 + noise[2] / 10,
         np.where(ramp == size // 3, 1e4, noise[3]), np.where(ramp == size - 1, -5 * size, ramp)]
    )  # fmt: skip


TERMS = {
    "TV1D": lambda size: prox.TV1D(0.7),
    "Isotonic": lambda size: prox.Isotonic(),
    "Slope": lambda size: prox.Slope(np.linspace(2, 0, size, dtype="f")),
    "Simplex": lambda size: prox.Simplex(3.0),
    "KSparse": lambda size: prox.KSparse(5),
}


@pytest.mark.medium
@pytest.mark.parametrize("size", [200, *(pytest.param(size, marks=pytest.mark.slow) for size in (1, 2, 37))])
def test_the_parallel_proxes_and_their_derivatives_match_the_sequential_ones(size):
    points = vectors(size)

    def results(points):
        def one(h):
            slope = jax.jvp(h.prox, (points[0],), (points[1],))[1]
            return jnp.vstack([jax.vmap(h.prox)(points), slope])

        return {name: one(make(size)) for name, make in TERMS.items()}

    sequential, parallel = on_both(results, points)
    scales = np.maximum(np.abs([*points, points[1]]).max(axis=1, keepdims=True), 1)
    for name in TERMS:
        assert_allclose(np.divide(parallel[name], scales), np.divide(sequential[name], scales), atol=1e-6)
    assert_allclose(parallel["Simplex"][:-1].sum(axis=1), 3, rtol=1e-5)


def data(rows, columns):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    return A, A[:, :5].sum(axis=1) + rng.normal(size=rows)


def lasso(A, b, **options):
    return jaxprox.solve(losses.LeastSquares(A, b), prox.L1(5.0), rtol=1e-6, **options)


# A CPU would take a larger batch in parts, whose products round differently.
SOLVES = {
    "lasso": lasso,
    "history": lambda A, b: lasso(A, b, method="sr2_fista", history=True, max_steps=150),
    "batch": lambda A, b: jax.vmap(lambda k: lasso(A, k * b))(jnp.linspace(0.5, 2, 8)),
    "split": lambda A, b: jaxprox.solve(losses.LeastSquares(A, b), prox.TV(20.0), rtol=1e-5, scaling=True),
}


@pytest.mark.x64
@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("name", SOLVES)
def test_blocks_of_trials_change_no_iterate_and_no_count(name):
    stepwise, blocked = on_both(SOLVES[name], *data(170, 200))
    assert np.all(stepwise.num_trials > stepwise.num_steps) and np.all(
        stepwise.num_steps > 2 * platform.BLOCK
    )
    for field in ("status", "num_steps", "num_trials"):
        assert_array_equal(getattr(blocked, field), getattr(stepwise, field))
    assert_allclose(blocked.x, stepwise.x, atol=1e-9)
    if name == "history":
        assert_allclose(blocked.history.value, stepwise.history.value, rtol=1e-10)


@pytest.mark.slow
def test_a_whole_batch_advances_together():
    A, b = data(30, 20)

    def sweep(factors):
        return jax.vmap(lambda k: lasso(np.float32(A), k * np.float32(b)))(factors)

    factors = np.linspace(0.5, 2, 100, dtype="f")
    in_parts, together = on_both(sweep, factors)
    assert together.converged.all()
    assert_allclose(together.x, in_parts.x, atol=1e-3)
    assert "top_k" in str(jax.make_jaxpr(sweep)(factors))
    with choosing_for("gpu"):
        assert "top_k" not in str(jax.make_jaxpr(sweep)(factors))


@pytest.mark.x64
@pytest.mark.slow
def test_a_state_with_working_sets_moves_between_platforms():
    A, b = data(40, 800)
    stopped = lasso(A, b, max_steps=20, adjoint="damped")
    with choosing_for("gpu"):
        resumed = lasso(A, b, x0=stopped.state)
    assert resumed.converged and jax.tree.structure(resumed.state) == jax.tree.structure(stopped.state)
    assert_allclose(resumed.x, lasso(A, b).x, atol=1e-3)


@pytest.mark.x64
@pytest.mark.slow
def test_float64_on_a_tpu_needs_no_fft_no_bitcast_and_only_the_range_of_float32():
    rng = np.random.default_rng(0)
    kernel, x = rng.random(31), rng.normal(size=40)
    blur = linops.Convolution(kernel, 40, boundary="periodic")

    def fit(b):
        f = losses.LeastSquares(blur, b)
        return jaxprox.solve(f, prox.Slope(np.linspace(2, 1, 40))), blur(b), prox.KSparse(3).prox(b)

    native, emulated = on_both(fit, x, name="tpu")
    assert emulated[0].converged
    assert_allclose(emulated[0].x, native[0].x, atol=1e-6)
    assert_allclose(emulated[1], scipy.ndimage.convolve(x, kernel, mode="wrap"), atol=1e-12)
    with choosing_for("tpu"):
        text = jax.jit(fit).lower(x).as_text()
        assert platform.range_of(np.float64) == (np.finfo("f").tiny, np.finfo("f").max)
    assert "stablehlo.fft" not in text
    assert not any("bitcast_convert" in line and "f64" in line for line in text.splitlines())


def test_data_that_were_placed_on_the_cpu_get_its_choices(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with platform.beside([np.ones(2), jnp.ones(2)]):
        assert platform.choices().parallel
    with platform.beside([np.ones(2), jax.device_put(np.ones(2), jax.devices("cpu")[0])]):
        assert not platform.choices().parallel
    with jax.default_device(jax.devices("cpu")[0]):
        assert not platform.choices().parallel
