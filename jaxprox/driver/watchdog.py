"""The promise that a solve does not end above its start, or far above a point that it passed.

Steps with momentum need not lower F, and if F is not convex they can carry x over a ridge. As in the watchdog
technique (Chamberlain et al., 1982), the run keeps the lowest point that the stopping rule has seen. A run that
would converge well above that point goes back to it, and a run that fails there returns it.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.driver.job import Job
from jaxprox.driver.run import Candidate, Lowest
from jaxprox.numerics import trees
from jaxprox.stepping.line_search import VALUE_ROUNDINGS
from jaxprox.stepping.state import State
from jaxprox.stopping.norms import Units

# Of the fall of F so far: how much a run may give back. FISTA's ripples on a quadratic give back under 2%.
_LOST_SHARE = 0.1


def objective(job: Job, at: Candidate) -> Array:
    """F at a point."""
    return at.value + job.problem.h.value(at.x)


def at_start(job: Job, state: State, units: Units, start: Candidate) -> Lowest | None:
    """The record before any step. A resumed run counts its fall from where its first call began."""
    if not job.has_watchdog:
        return None
    first = units.first_value + job.problem.h.value(state.origin.x if job.resumed else state.x)
    if job.resumed:
        start = start._replace(value=job.problem.smooth_value(state.point))
        return Lowest(start, objective(job, start), first)
    return Lowest(start._replace(value=units.first_value), first, first)


def observe(lowest: Lowest, units: Units, latest: Candidate, value: Array) -> tuple[Lowest, Array]:
    """The record after a point where F has this `value`, and whether that point is too high.

    The terms of f may be as large as ‖x‖² in the scaled norm even where they cancel, so they set its rounding.
    """
    size = units.metric.squared_norm(lowest.point.x)
    rounding = VALUE_ROUNDINGS * trees.epsilon(value) * (jnp.abs(lowest.objective) + size)
    fall = jnp.where(lowest.first < jnp.inf, jnp.maximum(lowest.first - lowest.objective, 0), 0)
    too_high = jnp.isfinite(lowest.objective) & ~(value <= lowest.objective + _LOST_SHARE * fall + rounding)
    lower = (value < lowest.objective) & jnp.isfinite(value + latest.residual)
    first = jnp.where(lowest.first < jnp.inf, lowest.first, value)  # x0 may be outside the domain of h
    return trees.where(lower, Lowest(latest, value, first), lowest), too_high
