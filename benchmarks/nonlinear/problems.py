"""Smooth problems that are hard for accelerated gradient steps, and a trajectory past an obstacle."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import prox

HORIZON, INTERVAL, RADIUS = 20, 0.15, 0.5


class Smooth(NamedTuple):
    """f, h and x0. If h is a box, `bounds` has its two sides."""

    f: Callable[[Any], Array]
    h: Any
    x0: Any
    bounds: tuple[np.ndarray, np.ndarray] | None = None


def _bounded(f: Callable[[Any], Array], x0: np.ndarray, lower: float, upper: float) -> Smooth:
    return Smooth(f, prox.Box(lower, upper), x0, (np.full_like(x0, lower), np.full_like(x0, upper)))


def rosenbrock(size: int, upper: float) -> Smooth:
    """The chained Rosenbrock function. Its minimum is at all ones, if the bound allows that."""

    def f(x: Array) -> Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return _bounded(f, np.resize([-1.2, 0.5], size), -2.0, upper)


def _populations(rates: Array) -> Array:
    """Lotka and Volterra's predators and prey, by 100 steps of the classical Runge-Kutta method."""

    def slope(u: Array) -> Array:
        return u * jnp.stack([rates[0] - rates[1] * u[1], rates[2] * u[0] - rates[3]])

    def step(u: Array, _: None) -> tuple[Array, Array]:
        a = slope(u)
        b = slope(u + 0.025 * a)
        c = slope(u + 0.025 * b)
        u += 0.05 / 6 * (a + 2 * b + 2 * c + slope(u + 0.05 * c))
        return u, u

    return lax.scan(step, rates[4:], length=100)[1]


def ode_fit() -> Smooth:
    """The four rates and the first state of that model, from noisy counts."""
    seen = np.asarray(_populations(jnp.array([1.5, 1.0, 1.0, 3.0, 1.0, 1.0])))
    seen = seen + 0.1 * np.random.default_rng(0).normal(size=seen.shape)
    x0 = np.array([1.2, 0.8, 1.2, 2.5, 1.2, 1.2])
    return _bounded(lambda rates: jnp.mean((_populations(rates) - seen) ** 2), x0, 0.1, 5.0)


def network() -> Smooth:
    """A regression by a tanh network with 16 hidden units, and an ℓ1 penalty on its weights."""
    data, start = np.random.default_rng(1), np.random.default_rng(5)
    X = data.normal(size=(200, 10))
    y = np.sin(X[:, 0]) + X[:, 1] ** 2 / 2 + 0.1 * data.normal(size=200)

    def f(layers: Any) -> Array:
        inner, biases, outer, level = layers
        return jnp.mean((jnp.tanh(X @ inner + biases[None]) @ outer + level - y) ** 2)

    x0 = 0.2 * start.normal(size=(10, 16)), np.zeros(16), 0.2 * start.normal(size=16), 0.0
    return Smooth(f, (prox.L1(0.005), None, prox.L1(0.005), None), x0)


def positions(controls: Array) -> Array:
    """The path of a vehicle from the origin, given its speed and its rate of turn in each interval."""
    speeds, turns = controls.reshape(HORIZON, 2).T
    headings = INTERVAL * jnp.cumsum(turns)
    return INTERVAL * jnp.cumsum(speeds[:, None] * jnp.stack([jnp.cos(headings), jnp.sin(headings)], 1), 0)


def effort(controls: Array, scene: Array) -> Array:
    """The cost of the controls and of missing the goal. `scene` holds the goal and the obstacle."""
    return INTERVAL * controls @ controls / 2 + 10 * jnp.sum((positions(controls)[-1] - scene[0]) ** 2)


def clearances(controls: Array, scene: Array) -> Array:
    """The squared distances from the centre of the obstacle, less its squared radius."""
    return jnp.sum((positions(controls) - scene[1:]) ** 2, axis=1) - RADIUS**2


def scenes(count: int) -> np.ndarray:
    """Goals about 3 ahead, with an obstacle near the middle of the straight way."""
    rng = np.random.default_rng(0)
    goals, offsets = (
        np.array([3.0, 0.0]) + rng.uniform(-0.5, 0.5, (count, 2)),
        rng.uniform(-0.4, 0.4, (count, 2)),
    )
    return np.stack([goals, goals / 2 + offsets], axis=1)
