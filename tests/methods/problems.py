"""Small problems, each written twice: for the library, and in NumPy with its constants and its solution."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxprox
from jaxprox import losses, prox

STEPS = 3000


class Twin(NamedTuple):
    """`problem` is for the library, and the rest is NumPy. `subgradient(x, g)` is the least of g + ∂h(x)."""

    problem: jaxprox.Problem
    f: Callable
    gradient: Callable
    h: Callable
    prox: Callable
    subgradient: Callable
    x0: np.ndarray
    lipschitz: float
    mu_f: float
    mu_h: float
    solution: np.ndarray = None

    def F(self, x):
        return self.f(x) + self.h(x)

    def residual(self, x):
        return np.linalg.norm(self.subgradient(x, self.gradient(x)))

    def solved(self):
        """With the solution, by many plain steps."""
        x = self.x0
        for _ in range(20_000):
            x = self.prox(x - self.gradient(x) / self.lipschitz, 1 / self.lipschitz)
        assert self.residual(x) < 1e-13
        return self._replace(solution=x)


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def elastic_net(l1, l2):
    return (
        lambda x: l1 * np.abs(x).sum() + l2 / 2 * x @ x,
        lambda v, step: soft(v, step * l1) / (1 + step * l2),
        lambda x, g: np.where(x == 0, soft(g, l1), g + l1 * np.sign(x) + l2 * x),
    )


def mcp(weight, gamma):
    def value(x):
        size = np.minimum(np.abs(x), gamma * weight)
        return np.sum(weight * size - size**2 / (2 * gamma))

    return (
        value,
        lambda v, step: np.where(np.abs(v) > gamma * weight, v, soft(v, step * weight) / (1 - step / gamma)),
        lambda x, g: np.where(
            x == 0, soft(g, weight), g + np.sign(x) * np.maximum(weight - np.abs(x) / gamma, 0)
        ),
    )


@functools.cache
def quadratic(least=0.004, l2=0.001, gamma=None):
    """Curvatures from `least` to 1, with an elastic net or, given `gamma`, MCP. Its gradients are cached."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    Q = basis * (least + (1 - least) * np.linspace(0, 1, 12) ** 3) @ basis.T
    c, x0 = 0.02 * rng.normal(size=12), rng.normal(size=12)
    term, h = (
        (prox.MCP(0.004, gamma), mcp(0.004, gamma))
        if gamma
        else (prox.ElasticNet(0.004, l2), elastic_net(0.004, l2))
    )
    smooth = lambda x: x @ Q @ x / 2 + c @ x, lambda x: Q @ x + c
    problem = jaxprox.Problem(losses.Quadratic(Q, c), term)
    return Twin(problem, *smooth, *h, x0, 1.0, least, -1 / gamma if gamma else l2).solved()


@functools.cache
def logistic():
    """A plain function, so nothing is cached and the search compares values."""
    rng = np.random.default_rng(1)
    A, ridge = rng.normal(size=(9, 12)) / 3, 0.004
    problem = jaxprox.Problem(
        lambda x: jnp.logaddexp(0, A @ x).sum() + ridge / 2 * x @ x, prox.ElasticNet(0.01, 0.001)
    )
    smooth = (
        lambda x: np.logaddexp(0, A @ x).sum() + ridge / 2 * x @ x,
        lambda x: expit(A @ x) @ A + ridge * x,
    )
    lipschitz = np.linalg.norm(A, 2) ** 2 / 4 + ridge
    return Twin(
        problem, *smooth, *elastic_net(0.01, 0.001), 5 * rng.normal(size=12), lipschitz, ridge, 0.001
    ).solved()


@jax.jit
def _scan(method, problem, x0):
    def step(state, _):
        state = method.step(problem, state)
        return state, state

    return jax.lax.scan(step, method.init(problem, x0), length=STEPS)[1]


def run(method, twin):
    """The states after each of `STEPS` steps, stacked. New numbers need no new compilation."""
    return jax.device_get(_scan(method, twin.problem.bind(jnp.asarray(twin.x0)), twin.x0))


def gaps(twin, states, count=400):
    """F(x_k) − F* for k = 1, …, count."""
    return np.array([twin.F(x) for x in states.x[:count]]) - twin.F(twin.solution)
