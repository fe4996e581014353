"""The problems as a user gives them to jaxprox."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxprox
from benchmarks.trust.problems import REGRESSIONS, Configuration, Problem
from jaxprox import losses, prox

LOSSES: dict[str, Callable[..., Any]] = {
    "lasso": losses.LeastSquares,
    "logistic": losses.Logistic,
    "poisson": losses.Poisson,
    "nonnegative": losses.LeastSquares,
    "simplex": losses.LeastSquares,
}


class Answer(NamedTuple):
    """What jaxprox returned, with x laid out as `Problem.x0` is."""

    x: np.ndarray
    status: str
    steps: int


def smooth_term(kind: str, form: str, A: Array, y: Array, scale: Array) -> Any:
    """f, as a built-in loss, as a plain function, or as one whose structure the solver cannot see."""
    if form == "loss":
        return scale / len(y) * LOSSES[kind](A, y, intercept=kind in REGRESSIONS)

    def f(x: Any) -> Array:
        z = A @ x[0] + x[1] if kind in REGRESSIONS else A @ x
        if kind == "logistic":
            return scale * jnp.mean(jax.nn.softplus(z) - y * z)
        if kind == "poisson":
            return scale * jnp.mean(jnp.exp(z) - y * z)
        return scale * 0.5 * jnp.mean((z - y) ** 2)

    return jax.checkpoint(f) if form == "opaque" else f


def make_solver(configuration: Configuration, **options: Any) -> Callable[[list[Problem]], list[Answer]]:
    """A solver for one configuration, which compiles once. It takes the problems of one `batch_of`.

    The options go to `solve`.
    """
    shape, kind, form, dtype = configuration

    def solve(A: Array, y: Array, scale: Array, weight: Array, x0: Array) -> tuple[Array, Array, Array]:
        f = smooth_term(kind, form, A, y, scale)
        if kind in REGRESSIONS:
            sol = jaxprox.solve(f, (prox.L1(weight), None), (x0[:-1], x0[-1]), **options)
            return jnp.append(*sol.x), sol.status, sol.num_steps
        sol = jaxprox.solve(f, prox.Simplex() if kind == "simplex" else prox.NonNegative(), x0, **options)
        return sol.x, sol.status, sol.num_steps

    def alone(A: Array, y: Array, scale: Array, weight: Array, x0: Array) -> tuple[Array, ...]:
        return tuple(result[None] for result in solve(A, y[0], scale, weight[0], x0))

    compiled = jax.jit(jax.vmap(solve, (None, 0, None, 0, None)) if shape == "batch" else alone)

    def answers(problems: list[Problem]) -> list[Answer]:
        first, targets, weights = problems[0], [p.y for p in problems], [p.weight for p in problems]
        data = (first.A, targets, first.scale, weights, first.x0)
        with jax.enable_x64(dtype == "float64"):
            found = jax.device_get(compiled(*(np.asarray(numbers, dtype) for numbers in data)))
        return [
            Answer(x.astype(np.float64), jaxprox.Status(status).name, int(steps))
            for x, status, steps in zip(*found, strict=True)
        ]

    return answers
