"""Solves that must not pass for a success. They depend on the device's underflow and callbacks."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox
from jaxprox import prox


def underflow_is_not_certified() -> bool:
    """With data of 1e-20 the gradient underflows. The solve must fail, or else find x = (1, 2)."""
    A, b = np.float32(1e-20 * np.eye(2)), np.array([1e-20, 2e-20], np.float32)
    solve = jax.jit(
        lambda A, b: jaxprox.solve(lambda x: jnp.sum((A @ x - b) ** 2), prox.NonNegative(), 0 * b)
    )
    sol = solve(A, b)
    return not sol.converged or np.allclose(sol.x, [1, 2], rtol=1e-3)


def a_failure_is_thrown() -> bool:
    """With `throw=True`, a compiled solve on NaN data must raise an error that names its status."""
    solve = jax.jit(
        lambda b: jaxprox.solve(lambda x: jnp.sum((x - b) ** 2), None, jnp.zeros(2), throw=True).x
    )
    try:
        jax.block_until_ready(solve(np.array([1, np.nan], np.float32)))
    except jax.errors.JaxRuntimeError as error:
        return "NON_FINITE" in str(error)
    return False
