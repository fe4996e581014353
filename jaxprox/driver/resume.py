"""The first state of a solve: a new one, or the one that an earlier solve ended with."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver import late_scaling, recovery
from jaxprox.driver.caches import has_caches, is_point, with_reading
from jaxprox.driver.job import Job
from jaxprox.inputs.node import is_valid
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Point, Problem
from jaxprox.results.status import RUNNING, Status
from jaxprox.scaling.curvature import measured_metric
from jaxprox.scaling.metric import Metric, conformed
from jaxprox.stepping.start import first_point, unless_empty
from jaxprox.stepping.state import Origin, S, State
from jaxprox.termination.norms import Units

_ROUNDINGS = 32  # a cache that differs by no more than this belongs to the same data


def refreshed(problem: Problem, state: S) -> S:
    """The state with the caches of this problem. If the data are the same, it is unchanged to the bit."""

    def refresh(node: Any) -> Any:
        return problem.point(node.x) if has_caches(node) else node

    fresh = jax.tree.map(refresh, state, is_leaf=is_point)
    # Near a solution the gradient is a small difference of terms of this size, which set its rounding.
    summands = state.lipschitz * trees.norm(state.metric.weigh(state.x))
    same = jnp.asarray(True)
    for name, terms in (("image", 0), ("gradient", summands)):
        before, after = getattr(state.point, name), getattr(fresh.point, name)
        if jax.tree.leaves(after):
            rounding = _ROUNDINGS * trees.epsilon(after) * (trees.norm(after) + terms)
            same &= trees.norm(trees.sub(before, after)) <= rounding
    return refitted(problem, trees.where(same, state, fresh))


def refitted(problem: Problem, state: S) -> S:
    """The state with a metric that this h can take. In one fitted to another h, its prox would be wrong."""
    old = state.metric.diagonal
    if old is None:
        return state
    # Centring shifts the intercept after the prox, which is sound only if h leaves it free.
    if not (problem.free_intercept and problem.f.model_layout == state.metric.layout):
        state = state.replace(metric=state.metric.replace(means=trees.zeros_like(state.metric.means)))
    new = problem.h.fit_metric(old)
    shifts = jax.tree.map(lambda before, after: jnp.max(jnp.abs(after / before - 1)), old, new)
    same = trees.total(shifts) <= 2 * _ROUNDINGS * trees.epsilon(old)
    return state.replace(metric=state.metric.replace(diagonal=trees.where(same, old, new)))


def _check_fit(job: Job, state: State) -> None:
    """Means are left out, since whether a function shows an intercept is no reason to refuse its state."""
    expected = jax.eval_shape(lambda: job.method.init(job.problem.as_written, state.x))
    expected, state = (own.replace(metric=own.metric.replace(means=None)) for own in (expected, state))
    given = [leaf.shape for leaf in jax.tree.leaves([getattr(state, f.name, None) for f in expected._fields])]
    if not isinstance(state, type(expected)) or given != [leaf.shape for leaf in jax.tree.leaves(expected)]:
        raise ValueError(
            f"`x0` is a {type(state).__name__} that does not belong to this method, these options or this "
            "kind of problem. Pass the arguments of the earlier solve, or `sol.x` to start afresh from it."
        )


def _continued(job: Job) -> State:
    _check_fit(job, job.start)
    state = refreshed(job.problem, with_reading(job.problem, job.method, job.start))
    return reopened(job.problem, state, is_valid((job.method, job.problem)))


def reopened(problem: Problem, state: S, valid: Array) -> S:
    """A state with fresh caches, ready for more steps if the problem is `valid` and finite there."""
    sound = valid & trees.all_finite((state.point, problem.smooth_value(state.point)))
    state = state.replace(
        residual=state.number(jnp.inf),
        retries=jnp.where(state.status == RUNNING, state.retries, 0),
        status=jnp.where(sound, RUNNING, Status.NON_FINITE.value).astype(jnp.int32),
    )
    return unless_empty(problem, state, valid)


def is_same_gradient(origin: Origin, gradient: PyTree) -> Array:
    """Whether this gradient at x0 has the norm that the earlier solve saw. If not, the data have changed."""
    slope = trees.norm(gradient)
    return jnp.abs(slope - origin.gradient) <= trees.epsilon(slope) ** 0.5 * slope


def _resumed(job: Job) -> tuple[State, Units]:
    """The earlier state if the data are the same. For other data, a new run from its x.

    That run counts its steps from zero, since the methods and the schedules go by the steps on one problem.
    """
    problem, state = job.problem, _continued(job)
    frozen, origin = lax.stop_gradient((problem, state.origin))
    point = frozen.point(origin.x)
    gradient = frozen.gradient_at(point)
    # A state of format 1 has lost its x0. It has x in its place, and still the size of the true one.
    way, size = norms(trees.sub(origin.x, state.x), state.metric.weigh(state.x))
    lost = (way == 0) & (jnp.abs(size - origin.size) > _ROUNDINGS * trees.epsilon(size) * size)
    same = is_same_gradient(origin, gradient) | lost

    start = trees.where(same, state.point, first_point(problem, state.x))
    metric = measured_metric(problem, start.x, state.metric)
    state = late_scaling.with_room(job, state, metric)
    fresh, units = new_state(job, start, metric)
    if job.scales_late:
        state = recovery.rescaled(job, state, metric, gradient)
    # The norm of the gradient at x0 bounds the scaled one, even if x0 is lost.
    least = origin.gradient * lax.rsqrt(metric.bounds()[1])
    first = jnp.fmax(trees.norm(metric.standardise(gradient)), least)
    continued = state, Units(metric, first, frozen.smooth_value(point))
    return trees.where(same, continued, (_in_place_of(state, fresh), units))


def _in_place_of(old: State, fresh: State) -> State:
    """A first state with the type, the kind of metric, the trials and the restarts of an old one."""
    metric = fresh.metric if old.metric.diagonal is None else conformed(fresh.metric, old.metric)
    return old.replace(**vars(fresh)).replace(metric=metric, num_trials=old.num_trials, restarts=old.restarts)


def new_state(job: Job, point: Point, metric: Metric) -> tuple[State, Units]:
    """The state at the first point, where `metric` was measured, and the scales of the variables there."""
    problem = job.problem
    first = trees.norm(metric.standardise(problem.gradient_at(point)))
    units = Units(metric, first, lax.stop_gradient(problem.smooth_value(point)))
    return late_scaling.with_room(job, job.method.start(problem, point, metric), metric), units


def with_earlier_steps(job: Job, run: Any, state: Any) -> Any:
    """The state to return, which also counts the steps that a resumed state had taken on other data."""
    counted = run.limit - job.max_steps  # at the start of this run
    return state.with_earlier_steps(job.start.num_steps - counted) if job.resumed else state


def first_state(job: Job) -> tuple[State, Units]:
    """The state from which the loop starts, and the scales of the variables there."""
    if job.resumed:
        return _resumed(job)
    point = first_point(job.problem, job.start)
    return new_state(job, point, measured_metric(job.problem, point.x))
