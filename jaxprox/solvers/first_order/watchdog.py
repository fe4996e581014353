"""The promise that a solve does not end above its start, or far above a point that it passed.

Steps with momentum need not lower F, and if F is not convex they can carry x over a ridge. As in the watchdog
technique (Chamberlain et al., 1982), the run keeps the lowest point that a termination check has seen. A run
that would converge well above that point goes back to it, and a run that fails well above it returns it.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.rounding import MOST_ROUNDINGS
from jaxprox.results.status import Status
from jaxprox.solvers.adapter import Adapter
from jaxprox.solvers.first_order.run import Candidate, FirstOrderRun, Lowest
from jaxprox.solvers.job import Job
from jaxprox.stepping.state import State
from jaxprox.termination.norms import Reference

# Of the fall of F so far: how much a run may give back. FISTA's ripples on a quadratic give back under 2%.
_LOST_SHARE = 0.1


def at_start(job: Job, state: State, reference: Reference) -> Lowest | None:
    """The record before any step. A resumed run counts its fall from where its first call began.

    The state of a user's own method does not say where that was, so it gets no watchdog.
    """
    if not job.may_fall_back or (isinstance(job.method, Adapter) and job.method.earlier is not None):
        return None
    problem = job.problem
    smooth = problem.smooth_value(state.point) if job.resumed else reference.first_value
    penalty = problem.h.value(state.x)
    # x0 may be outside the domain of h.
    first = reference.first_value + jnp.where(penalty < jnp.inf, penalty, 0)
    unknown = state.number(jnp.inf)
    return Lowest(state.x, smooth + penalty, unknown, first, unknown)


def _with_ceiling(lowest: Lowest, reference: Reference) -> Lowest:
    """The record with the highest F that is not too far above its own.

    Terms that cancel in f may be as large as ‖x‖² in the scaled norm, so that counts in the rounding of F.
    """
    least, size = lowest.objective, reference.metric.squared_norm(lowest.x)
    allowed = _LOST_SHARE * jnp.abs(lowest.first - least)
    allowed += MOST_ROUNDINGS * trees.epsilon(least) * (jnp.abs(least) + size)
    return lowest._replace(ceiling=least + allowed)


def _is_too_high(lowest: Lowest, value: Array) -> Array:
    return jnp.isfinite(lowest.objective) & ~(value <= lowest.ceiling)


def observe(job: Job, run: FirstOrderRun, latest: Candidate) -> tuple[Lowest | None, Array]:
    """The record after the `latest` point, and whether that point is too high."""
    if (lowest := run.lowest) is None:
        return None, jnp.asarray(False)
    value = latest.value + job.problem.h.value(latest.x)
    lower = (value < lowest.objective) & jnp.isfinite(value + latest.residual)
    found = lowest._replace(x=latest.x, objective=value, residual=latest.residual)
    record = _with_ceiling(trees.where(lower, found, lowest), run.reference)
    return record, _is_too_high(record, value)


def fallen_back(job: Job, run: FirstOrderRun) -> FirstOrderRun:
    """A finished run, with its lowest point as the result if it has failed at one that is too high."""
    if run.lowest is None:
        return run
    (x, objective, residual, *_), best, h = run.lowest, run.best, job.problem.h
    too_high = _is_too_high(run.lowest, best.value + h.value(best.x))
    unknown = jnp.full_like(objective, jnp.inf)
    lowest = Candidate(x, objective - h.value(x), residual, best.tolerance, unknown, unknown)
    return run.replace(best=trees.where(too_high & (run.status != Status.CONVERGED.value), lowest, best))
