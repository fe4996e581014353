"""Small programmes, and their solutions from Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxprox
from jaxprox import prox

_RATES = np.zeros((5, 5))
_RATES[0, 1] = _RATES[2, 3] = 1
_RATES[1, 2], _RATES[3, 2], _RATES[1, 4], _RATES[3, 4] = -0.98, 21.56, 1, -2
_A, _B = np.split(scipy.linalg.expm(0.05 * _RATES)[:4], [4], axis=1)


def newton(f, h, x0=None, **options):
    """Under `jit`, so that it does not warn."""
    return jax.jit(lambda: jaxprox.solve(f, h, x0, method="newton", **options))()


def quadratic(P, q, K, lower, upper, low, high, start=None, penalty=np.inf, **options):
    """min ½xᵀPx + qᵀx with lower ≤ Kx ≤ upper and low ≤ x ≤ high. `auto` must choose Newton's method."""
    h = prox.LinearConstraint(K, lower, upper, penalty) + prox.Box(low, high)
    start = jnp.zeros_like(q) if start is None else start
    return jaxprox.solve(lambda x: x @ (P @ x) / 2 + q @ x, h, start, **options)


_compiled = jax.jit(quadratic, static_argnames="scaling")


def padded(P, q, K, lower, upper, low, high, dtype=np.float32, start=None, **options):
    """`quadratic` with 4 variables and 3 rows. The added ones have no effect, so one program serves all."""
    n, m = len(q), len(K)

    def filled(values, count, length, value):
        return np.r_[np.broadcast_to(values, count), np.full(length - count, value)].astype(dtype)

    matrices = np.pad(P, (0, 4 - n)).astype(dtype), np.pad(K, ((0, 3 - m), (0, 4 - n))).astype(dtype)
    rows = filled(lower, m, 3, -np.inf), filled(upper, m, 3, np.inf)
    bounds, start = (
        (filled(low, n, 4, 0), filled(high, n, 4, 0)),
        np.zeros(4, dtype) if start is None else start,
    )
    return _compiled(matrices[0], filled(q, n, 4, 0), matrices[1], *rows, *bounds, start, **options)


def reference(objective, x, *constraints):
    """The minimiser."""
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return x.value


def cart_and_pole(state):
    """The arguments of `quadratic` for the 20 forces that balance a pole on a cart."""
    power, steps = np.linalg.matrix_power, range(20)
    drift = np.vstack([power(_A, k + 1) for k in steps]) @ state
    G = np.block([[power(_A, i - j) @ _B if j <= i else 0 * _B for j in steps] for i in steps])
    costs, limits = np.tile([10, 1, 100, 1], 20), np.tile([2, 0.8, 0.15, 1e3], 20)
    P = 2 * (G.T * costs) @ G + 0.2 * np.eye(20)
    return P, 2 * (costs * drift) @ G, G, -limits - drift, limits - drift, np.full(20, -8.0), np.full(20, 8.0)


def next_state(state, force):
    """That of the cart and pole."""
    return _A @ state + _B[:, 0] * force


def quadratic_reference(P, q, K, lower, upper, low, high):
    """For finite bounds."""
    x = cp.Variable(len(q))
    rows = K @ x >= lower, K @ x <= upper, x >= low, x <= high
    return reference(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, x, *rows)
