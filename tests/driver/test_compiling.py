"""What the first call costs: its kernels, its compiler options, and JAX's persistent cache."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import losses, prox
from jaxprox.tracing import compiling
from tests.driver.support import compilations, regression


def squares(w, A, b):
    return jnp.sum((A @ w - b) ** 2) / 2


def logistic(w, A, b):
    return jnp.sum(jax.nn.softplus(-b * (A @ w)))


def opaque(w, A, b):
    return logistic(jnp.tanh(w), A, b)


def fit(A, b, f=squares, h=None, **options):
    return jaxprox.solve(f, h or prox.L1(1.0), jnp.zeros(A.shape[1]), args=(A, b), **options).x


def kernels(run, shape):
    with jax.enable_x64(False):
        lowered = jax.jit(run).lower(np.ones(shape, np.float32), np.ones(shape[0], np.float32))
        return lowered.compile().as_text().count(" fusion(")


@pytest.mark.medium
@pytest.mark.parametrize(
    ("f", "shape", "most"),
    [
        (squares, (50, 20), 165),
        pytest.param(logistic, (50, 20), 250, marks=pytest.mark.slow),
        pytest.param(opaque, (50, 20), 295, marks=pytest.mark.slow),
        (squares, (100, 2000), 385),
        pytest.param(logistic, (100, 2000), 520, marks=pytest.mark.slow),
    ],
)
def test_the_kernels_of_a_solve_are_capped(f, shape, most):
    assert 0 < kernels(lambda A, b: fit(A, b, f), shape) <= most


def batch(A, b):
    return jax.vmap(fit, (None, 0))(A, jnp.outer(jnp.arange(64.0), b))


def with_rows(A, b, **options):
    return fit(A, b, h=prox.LinearConstraint(np.eye(3, 20, dtype=np.float32), upper=1.0), **options)


def on_leaves(A, b):
    return jaxprox.solve(
        lambda w: squares(jnp.tanh(jnp.stack(w)), A, b), prox.L1(1.0), [jnp.zeros(())] * 20
    ).x


@pytest.mark.medium
@pytest.mark.quick(2)
@pytest.mark.parametrize(
    ("run", "most"),
    [
        pytest.param(jax.grad(lambda A, b: fit(A, b).sum()), 545, id="gradient"),
        pytest.param(with_rows, 380, id="Newton"),
        pytest.param(lambda A, b: with_rows(A, b, scaling=True), 390, id="split"),
        pytest.param(batch, 355, id="batch"),
        pytest.param(jax.grad(lambda A, b: batch(A, b).sum()), 875, id="gradient of a batch"),
        pytest.param(on_leaves, 320, id="pytree"),
    ],
)
def test_the_kernels_of_the_other_paths_are_capped(run, most):
    assert 0 < kernels(run, (50, 20)) <= most


def test_options_go_to_an_outermost_call_alone_and_an_unknown_one_is_dropped(monkeypatch):
    monkeypatch.setattr(compiling, "_QUICK", {"xla_cpu_enable_fast_min_max": False, "xla_no_such_option": 1})
    monkeypatch.setattr(compiling, "_options", compiling._options.__wrapped__)
    assert compiling._options() == {"xla_cpu_enable_fast_min_max": False}
    double = jax.jit(lambda x: 2 * x)

    def call(x):
        return compiling.compiled_quickly(double, x)

    assert call(3.0) == 6 and compiling._with_options(double) is not double
    assert jax.jit(lambda: call(3.0))() == 6 and jax.grad(call)(3.0) == 2
    assert jax.jit(jax.vmap(lambda x: x + call(3.0)))(jnp.ones(1)) == 7


SECOND_PROCESS = """
import sys, jax, numpy as np, jaxprox
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
A = np.random.default_rng(int(sys.argv[2])).normal(size=(20, 5))
sol = jaxprox.solve(lambda w: jax.nn.softplus(A @ w).mean(), jaxprox.prox.L1(0.05), np.zeros(5))
print(bool(sol.converged), events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.slow
def test_a_second_process_with_other_data_finds_the_solve_in_the_persistent_cache(tmp_path):
    def run(seed):
        command = [sys.executable, "-c", SECOND_PROCESS, str(tmp_path), str(seed)]
        result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"XLA_FLAGS": ""})
        converged, hits, misses = result.stdout.split()
        return converged == "True", int(hits), int(misses)

    (converged, _, written), second = run(0), run(1)
    assert converged and written > 0 and second[0] and second[1] >= written and second[2] == 0


@pytest.mark.x64
@pytest.mark.parametrize("name", ["LeastSquares", "Logistic", "Poisson", "Multinomial"])
def test_lambda_max_with_an_intercept_compiles_no_solver(name):
    A, b = regression(m=23)
    weights, labels = np.arange(23.0) % 3, np.digitize(b, np.quantile(b, [0.3, 0.8]))
    y = {"LeastSquares": b + 5, "Logistic": labels > 0, "Poisson": labels, "Multinomial": np.eye(3)[labels]}[
        name
    ]
    given = np.where(weights == 0, np.nan, y.T).T  # a sample that is left out may be missing
    f = 2 * getattr(losses, name)(A, given, weights=weights, intercept=True)
    with compilations() as seen:
        top = jaxprox.lambda_max(f)
    assert seen == ["jit(_compiled)"]
    assert_allclose(top, 2 * np.abs((weights * (y - np.average(y, 0, weights)).T) @ A).max())


@pytest.mark.x64
@pytest.mark.slow
def test_lambda_max_fits_an_intercept_that_has_no_closed_form():
    f = losses.Huber([[1.0], [2.0], [7.0]], [1.0, 1.0, 100.0], intercept=True)  # the intercept is 1.5
    assert_allclose(jaxprox.lambda_max(f), 7 - 0.5 - 1, rtol=1e-7)
