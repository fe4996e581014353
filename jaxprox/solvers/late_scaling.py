"""A method that was chosen by its name alone goes on in scaled variables, if its published steps are slow.

The structure of a state cannot change inside a compiled loop. So such a run begins with a diagonal metric of
ones, which the scales can later replace. We say that its state has *room* for them. The returned state has
the plain Euclidean metric again.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.problem.problem import Problem
from jaxprox.scaling.metric import BADLY_SCALED, Metric, conformed, fitted_metric, mismatch
from jaxprox.solvers.job import Job
from jaxprox.stepping.state import S, State

PUBLISHED_STEPS = 1024  # the promised 1,000, rounded up to a step at which the scales are measured anyway


def with_room(job: Job, state: S, measured: Metric) -> S:
    """The first state, with room for the `measured` scales if the job may turn to them."""
    if not job.scales_late:
        return state
    room = fitted_metric(job.problem, measured)
    ones = jax.tree.map(jnp.ones_like, room.diagonal)
    return state.replace(metric=room.replace(diagonal=ones, means=trees.zeros_like(room.means)))


def _is_wanted(job: Job, state: State, measured: Metric) -> Array:
    """Whether the steps are still the published ones, though the `measured` scales would help them much."""
    if not job.scales_late or state.metric.diagonal is None:
        return jnp.asarray(False)
    fitted = fitted_metric(job.problem, conformed(measured, state.metric))
    return state.metric.is_euclidean() & (mismatch(fitted, state.metric) > BADLY_SCALED)


def is_due(job: Job, state: State, measured: Metric) -> Array:
    """Whether to turn to scaled steps now."""
    return _is_wanted(job, state, measured) & (state.num_steps >= PUBLISHED_STEPS)


def is_ahead(job: Job, state: State, measured: Metric, limit: Array) -> Array:
    """Whether the run will still turn to scaled steps before the step `limit`. A stall is not final then."""
    return _is_wanted(job, state, measured) & (limit > PUBLISHED_STEPS)


def has_happened(job: Job, state: State) -> Array:
    """Whether the run has left its published steps."""
    return job.scales_late & ~state.metric.is_euclidean()


def without_room(job: Job, problem: Problem, state: S) -> S:
    """The state to return, in the Euclidean metric.

    After scaled steps it has no momentum, and its L is converted to that metric.
    """
    if not job.scales_late:
        return state
    plain = state.replace(metric=Metric())
    origin = state.origin._replace(dual_gradient=state.origin.gradient, size=trees.norm(state.origin.x))
    rested = plain.replace(origin=origin, lipschitz=state.lipschitz * state.metric.bounds()[1])
    return trees.where(has_happened(job, state), job.method.renewed(problem, rested), plain)
