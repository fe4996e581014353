"""Restart tests, and comparisons of F that rounding does not decide."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core.problem import Point, Problem
from jaxprox.core.search import Trial

Restart = Literal["gradient", "function"] | None


def check_restart(restart: Any, *others: str) -> None:
    """Raises an error unless `restart` is None or the name of a test."""
    if not (restart is None or (isinstance(restart, str) and restart in ("gradient", "function", *others))):
        raise ValueError(f'`restart` must be None, "gradient" or "function"; got {restart!r}.')


def objective_of(problem: Problem, trial: Trial) -> Array:
    """F(x⁺), from the search's value of f if it has one."""
    problem, trial = lax.stop_gradient((problem, trial))
    smooth = problem.smooth_value(trial.point) if trial.value is None else trial.value
    return smooth + problem.h.value(trial.point.x)


def resolved(first: Array, second: Array) -> Array:
    """Whether two values of F differ by more than their rounding."""
    noise = 32 * jnp.finfo(first.dtype).eps * (jnp.abs(first) + jnp.abs(second))
    return (jnp.abs(first - second) > noise) | (jnp.isinf(first) != jnp.isinf(second))


def first_objective(problem: Problem, restart: Restart, point: Point) -> Array | None:
    """F at the start, if the restart test needs it."""
    if restart != "function":
        return None
    if not problem.h.has_value:
        raise ValueError(
            '`restart="function"` needs the value of `h`. Give `Custom` a `value`, or use "gradient".'
        )
    return lax.stop_gradient(problem.objective(point))


def should_restart(
    problem: Problem, restart: Restart, last: Array | None, trial: Trial
) -> tuple[Array, Array | None]:
    """The verdict, and the F to remember. The gradient test stands in where F is too close to call."""
    if restart is None:
        return jnp.asarray(False), None
    if last is None:
        return trial.overshoot > 0, None
    objective = objective_of(problem, trial)
    return jnp.where(resolved(objective, last), objective > last, trial.overshoot > 0), objective
