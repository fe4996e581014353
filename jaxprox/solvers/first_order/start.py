"""The first run of a solve: from x0, or from the state that an earlier solve ended with."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import is_valid
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import norms
from jaxprox.numerics.rounding import MOST_ROUNDINGS
from jaxprox.problem.problem import Point, Problem
from jaxprox.results.status import RUNNING, Status
from jaxprox.scaling.curvature import measured_metric
from jaxprox.scaling.metric import Metric, conformed
from jaxprox.solvers import late_scaling, monitor, resume
from jaxprox.solvers.first_order import recovery, watchdog
from jaxprox.solvers.first_order.run import FIRST_WINDOW, Candidate, FirstOrderRun, Mark
from jaxprox.solvers.iteration import begun
from jaxprox.solvers.job import Job
from jaxprox.stepping.start import first_point
from jaxprox.stepping.state import State
from jaxprox.termination.movement import Trail
from jaxprox.termination.norms import Reference
from jaxprox.termination.underflow import near_underflow


def _continued(job: Job) -> State:
    """The earlier state, ready for more steps."""

    def first_state(problem: Problem) -> State:
        return jax.eval_shape(lambda: job.method.init(problem, job.x0))

    def uncentred(state: State) -> State:  # whether an intercept is detected is no reason to refuse a state
        return state.replace(metric=state.metric.replace(means=None))

    resume.check_fit(uncentred(job.start), uncentred(first_state(job.problem.as_written)))
    return resume.reopened(
        job.problem, first_state(job.problem), job.start, is_valid((job.method, job.problem))
    )


def has_same_data(problem: Problem, state: State) -> Array:
    """Whether the gradient at x0 has the norm that the solve of this state saw there."""
    problem, state = lax.stop_gradient((problem, state))
    origin, gradient = state.origin, problem.gradient_at(problem.point(state.origin.x))
    slope, way, size = norms(gradient, trees.sub(origin.x, state.x), state.metric.weigh(state.x))
    # A state of format 1 has lost its x0. It has x in its place, and still the size of the true one.
    lost = (way == 0) & (jnp.abs(size - origin.size) > MOST_ROUNDINGS * trees.epsilon(size) * size)
    return (jnp.abs(slope - origin.gradient) <= trees.epsilon(slope) ** 0.5 * slope) | lost


def _resumed(job: Job) -> tuple[State, Reference]:
    """The earlier state if the data are the same. For other data, a new run from its x.

    That run counts its steps from zero, since the methods and the schedules go by the steps on one problem.
    """
    problem, state = job.problem, _continued(job)
    frozen, origin = lax.stop_gradient((problem, state.origin))
    point = frozen.point(origin.x)
    gradient, same = frozen.gradient_at(point), has_same_data(problem, state)

    start = trees.where(same, state.point, first_point(problem, state.x))
    metric = measured_metric(problem, start.x, state.metric)
    state = late_scaling.with_room(job, state, metric)
    fresh, reference = _new_state(job, start, metric)
    if job.scales_late:
        state = recovery.rescaled(job, state, metric, gradient)
    # The norm of the gradient at x0 bounds the scaled one, even if x0 is lost.
    least = origin.gradient * lax.rsqrt(metric.bounds()[1])
    first = jnp.fmax(trees.norm(metric.standardise(gradient)), least)
    continued = state, Reference(metric, first, frozen.smooth_value(point))
    return trees.where(same, continued, (_in_place_of(state, fresh), reference))


def _in_place_of(old: State, fresh: State) -> State:
    """A first state with the type, the kind of metric, the trials and the restarts of an old one."""
    metric = fresh.metric if old.metric.diagonal is None else conformed(fresh.metric, old.metric)
    return old.replace(**vars(fresh)).replace(metric=metric, num_trials=old.num_trials, restarts=old.restarts)


def _new_state(job: Job, point: Point, metric: Metric) -> tuple[State, Reference]:
    """The state at the first point, where `metric` was measured, and the scales of the variables there."""
    problem = job.problem
    first = trees.norm(metric.standardise(problem.gradient_at(point)))
    reference = Reference(metric, first, lax.stop_gradient(problem.smooth_value(point)))
    return late_scaling.with_room(job, job.method.start(problem, point, metric), metric), reference


def _run_from(job: Job, state: State, reference: Reference) -> FirstOrderRun:
    state = state.replace(status=jnp.where(is_valid(job.tolerance), state.status, Status.NON_FINITE.value))
    unknown = state.number(jnp.inf)
    tolerance = state.number(job.tolerance.atol) + job.tolerance.relative(state) * state.origin.gradient
    remeasure = recovery.next_remeasure(job, state.num_steps)
    return begun(
        *(FirstOrderRun, job, state, jnp.fmax(tolerance, near_underflow(tolerance)), FIRST_WINDOW),
        best=Candidate(state.x, unknown, unknown, tolerance, unknown, unknown),
        lowest=watchdog.at_start(job, state, reference),
        mark=Mark(state.num_steps, state.x, unknown),
        reference=reference,
        remeasure=remeasure,
        certificate=None if remeasure is None else trees.zeros_like(state.x),
        lowered_from=unknown,
    )


def run_at(job: Job, point: Point, metric: Metric) -> FirstOrderRun:
    """The run from the first point, where `metric` was measured."""
    return _run_from(job, *_new_state(job, point, metric))


def counted_from(job: Job, run: FirstOrderRun, earlier: State) -> FirstOrderRun:
    """A resumed run whose estimate of the error of x ignores the `earlier` steps if those were for another h.

    That happens along a path of weights.
    """
    start = jnp.where(resume.has_same_term(job.problem, earlier), 0, run.state.num_steps)
    return run.replace(trail=Trail.at(run.state, start))


def first_run(job: Job) -> FirstOrderRun:
    """The run before its first step."""
    if job.resumed:
        return counted_from(job, _run_from(job, *_resumed(job)), job.start)
    point = first_point(job.problem, job.start)
    return run_at(job, point, measured_metric(job.problem, point.x))


def pending_run(job: Job) -> FirstOrderRun:
    """A run whose start is deferred to the first pass. Until then all variables have the same scale."""
    blank, x = trees.zeros_like(jax.eval_shape(first_run, job)), first_point(job.problem, job.start).x
    ones = jax.tree.map(jnp.ones_like, trees.modulus(x))
    return blank.replace(
        state=blank.state.replace(point=blank.state.point.replace(x=x)),
        status=jnp.full_like(blank.status, RUNNING),
        history=monitor.blank(job, blank.state),
        reference=blank.reference._replace(metric=blank.reference.metric.replace(diagonal=ones)),
        certificate=jax.tree.map(jnp.ones_like, x),
        pending=jnp.asarray(True),
    )
