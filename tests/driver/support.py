"""What the tests of `solve` share."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox


def toy(x, b):
    """½‖x − b‖²."""
    return jnp.sum(jnp.abs(x - b) ** 2) / 2


def attempt(*arguments, **options):
    """A solve that is allowed to fail without a warning."""
    with warnings.catch_warnings(action="ignore", category=jaxprox.ConvergenceWarning):
        return jaxprox.solve(*arguments, **options)


def ended(solution):
    """The name of the status."""
    return jaxprox.Status(int(solution.status)).name


def regression(m=40, n=12, dtype=np.float64, seed=0):
    """A noisy least squares problem (A, b) with correlated columns and a sparse signal."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) + rng.normal(size=(m, 1))
    b = A @ (rng.normal(size=n) * (np.arange(n) % 3 == 0)) + rng.normal(size=m)
    return A.astype(dtype), b.astype(dtype)


def l1_residual(x, gradient, weight):
    """The least norm in gradient + weight·∂‖x‖₁, in float64."""
    x, gradient = np.asarray(x, float), np.asarray(gradient, float)
    at_zero = np.maximum(np.abs(gradient) - weight, 0)
    return np.linalg.norm(np.where(x == 0, at_zero, gradient + weight * np.sign(x)))


def lasso_residual(A, b, weight, x):
    """The true residual of the lasso at x."""
    A, b, x = (np.asarray(item, float) for item in (A, b, x))
    return l1_residual(x, (A @ x - b) @ A, weight)


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each program compiled inside the block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
