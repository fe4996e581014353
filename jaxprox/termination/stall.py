"""Detecting that rounding errors have ended a solve's progress."""

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.termination.norms import Sizes
from jaxprox.termination.progress import is_progress

_IDLE_SPEED = 0.25  # in residuals for each step: noise cancels, so it moves x more slowly than progress does
_NOISE_RANGE = 1e4  # a residual this many times the rounding, or the best so far, is not noise


def idle_travel(residual: Array, steps: Array) -> Array:
    """The most that noise would move L·x in these steps. Real progress moves it by a residual in each."""
    return _IDLE_SPEED * steps.astype(residual.dtype) * residual


def has_stalled(sizes: Sizes, steps: Array, record: Array, best: Array) -> Array:
    """Whether rounding has ended progress, if the least residual went from `record` to `best` in `steps`."""
    epsilon, (residual, gradient_size, size, first_size) = trees.epsilon(sizes), sizes.scaled
    stuck = residual <= ROUNDINGS / 2 * epsilon * size  # it can hardly move x
    idle = (sizes.travel <= idle_travel(residual, steps)) | stuck
    near_noise = residual <= _NOISE_RANGE * jnp.minimum(epsilon * (size + gradient_size + first_size), best)
    return ~is_progress(best, record) & idle & near_noise
