"""The restart rules, and comparisons of F that rounding does not decide."""

from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.rounding import MOST_ROUNDINGS
from jaxprox.stepping.step import Step

Restart = Literal["gradient", "function"] | None


def check_restart(restart: object) -> None:
    """Raises an error unless `restart` is None or the name of a rule."""
    if not (restart is None or (isinstance(restart, str) and restart in ("gradient", "function"))):
        raise ValueError(f'`restart` must be None, "gradient" or "function"; got {restart!r}.')


def resolved(first: Array, second: Array) -> Array:
    """Whether two values of F differ by more than their rounding."""
    noise = MOST_ROUNDINGS * jnp.finfo(first.dtype).eps * (jnp.abs(first) + jnp.abs(second))
    return (jnp.abs(first - second) > noise) | (jnp.isinf(first) != jnp.isinf(second))


def should_restart(step: Step, before: Array | None, after: Array | None) -> Array:
    """Whether F rose. Where its values are not kept or are too close to call, whether the step overshot."""
    if before is None or after is None:
        return step.overshoot > 0
    return jnp.where(resolved(after, before), after > before, step.overshoot > 0)
