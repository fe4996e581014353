"""Problems that people solve every day. Each function gives the arguments (f, h, x0) of `solve`."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxprox import prox


def network_start(seed):
    rng = np.random.default_rng(seed)
    layers = 0.2 * rng.normal(size=(10, 16)), np.zeros(16), 0.2 * rng.normal(size=16), 0.0
    return tuple(np.float32(layer) for layer in layers)


def network(start):
    """One hidden layer of 16 tanh units, of which the ℓ1 penalty switches off all but four."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(200, 10))
    y = np.sin(X[:, 0]) + X[:, 1] ** 2 / 2 + 0.1 * rng.normal(size=200)

    def error(p):
        return jnp.mean((jnp.tanh(X @ p[0] + p[1]) @ p[2] + p[3] - y) ** 2)

    return error, (prox.L1(0.005), None, prox.L1(0.005), None), start


_RATES = np.array([[0, 1, 0, 0, 0], [0, 0, -0.98, 0, 1], [0, 0, 0, 1, 0], [0, 0, 21.56, 0, -2], [0] * 5])
MOTION = scipy.linalg.expm(0.05 * _RATES)[:4]
"""The next state of a cart and pole, from its state followed by the force."""
_HORIZON, _COSTS, _LIMITS = 20, np.array([10, 1, 100, 1, 0.1]), np.array([2, 0.8, 0.15, np.inf, 8])
_OWN, _EARLIER = np.c_[np.eye(4), -MOTION[:, 4]], np.c_[MOTION[:, :4], np.zeros(4)]
_DYNAMICS = np.kron(np.eye(_HORIZON), _OWN) - np.kron(np.eye(_HORIZON, k=-1), _EARLIER)


def cart_pole(state, unit=1.0):
    """Predictive control. Each row of x is a state and the force that led to it. F is in this `unit`."""
    right = jnp.pad(MOTION[:, :4] @ state, (0, 4 * _HORIZON - 4))
    h = prox.Box(-_LIMITS, _LIMITS) + prox.LinearConstraint(_DYNAMICS, right, right)
    return lambda x: jnp.sum(_COSTS * x**2) / unit, h, jnp.zeros((_HORIZON, 5))


def first_force(state):
    """That of `cart_pole`, by an interior-point method."""
    x, right = cp.Variable(5 * _HORIZON), np.pad(MOTION[:, :4] @ state, (0, 4 * _HORIZON - 4))
    costs, limits = np.tile(_COSTS, _HORIZON), np.tile(np.minimum(_LIMITS, 1e3), _HORIZON)
    cp.Problem(cp.Minimize(costs @ x**2), [_DYNAMICS @ x == right, cp.abs(x) <= limits]).solve(cp.CLARABEL)
    return x.value[4]


def barrier(wish, position, gain):
    """The control nearest to a wish that keeps clear of four round obstacles."""
    away = position - np.array([[0.0, 0], [2, 1.5], [-2, 1], [1, -2]]).astype(position.dtype)
    h = prox.Box(-1.0, 1.0) + prox.LinearConstraint(-2 * away, upper=gain * (jnp.sum(away**2, -1) - 0.8**2))
    return lambda u: jnp.sum((u - wish) ** 2) / 2, h, jnp.zeros_like(wish)
