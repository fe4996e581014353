"""The one loop. Steps run until their estimate passes or a deadline comes; then the stopping rule looks."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver import monitor, recovery, watchdog
from jaxprox.driver.job import Job
from jaxprox.driver.resume import first_state, new_state
from jaxprox.driver.review import judged, review
from jaxprox.driver.run import FIRST_WINDOW, Candidate, Mark, Run
from jaxprox.driver.split import review as split_review
from jaxprox.driver.split import start as split_start
from jaxprox.inputs.node import is_valid
from jaxprox.methods.auto import Auto
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.results.solution import History
from jaxprox.results.status import RUNNING, Status
from jaxprox.scaling.curvature import measured_metric
from jaxprox.scaling.metric import Metric
from jaxprox.solvers.augmented_lagrangian.method import PERIOD
from jaxprox.stepping.start import first_point
from jaxprox.stepping.state import State
from jaxprox.termination.norms import Units
from jaxprox.termination.tolerance import near_underflow

_SMALL_WORK = 30_000  # entries: the product that a rejected trial repeats then costs less than a nested loop

_Carry = tuple[State, History | None, Array]


def begin(job: Job) -> Any:
    """The run before its first step."""
    return split_start.begin(job) if job.is_split else _first_run(job, *first_state(job))


def reviewed(job: Job, run: Any, wanted: Array | bool = True) -> Any:
    """The run after a review, by the stopping rule for its kind of problem."""
    return split_review.review(job, run) if job.is_split else review(job, run, wanted=wanted)


def _first_run(job: Job, state: State, units: Units) -> Run:
    state = state.replace(status=jnp.where(is_valid(job.tolerance), state.status, Status.NON_FINITE.value))
    unknown, limit = state.number(jnp.inf), state.num_steps + job.max_steps
    tolerance = state.number(job.tolerance.atol) + job.tolerance.relative(state) * state.origin.gradient
    return Run(
        state=state,
        status=jnp.full((), RUNNING, jnp.int32),
        residual=unknown,
        best=Candidate(state.x, unknown, unknown, tolerance, unknown, unknown),
        lowest=watchdog.at_start(job, state, units),
        target=jnp.fmax(tolerance, near_underflow(tolerance)),
        deadline=jnp.minimum(state.num_steps + FIRST_WINDOW, limit),
        limit=limit,
        mark=Mark(state.num_steps, state.x, unknown),
        units=units,
        remeasure=recovery.next_remeasure(job, state.num_steps),
        lowered_from=unknown,
        history=monitor.blank(job, state),
    )


def is_due(state: State, target: Array, deadline: Array) -> Array:
    """Whether the steps should pause. An unfinished search keeps the residual of the step before.

    A review leaves an infinite residual, which meets no target. So a step is accepted between any two
    reviews, and `max_steps` bounds the loops around this one too.
    """
    met = (state.residual <= target) & (state.residual < jnp.inf)
    return met | (state.num_steps >= deadline) | ~state.running


def is_stepping(run: Run) -> Array:
    """Whether the run goes on, and is not due for a review."""
    return (run.status == RUNNING) & ~is_due(run.state, run.target, run.pause)


def take_steps(job: Job, run: Run, most: int | None = None) -> Run:
    """The steps up to the next review, or `most` calls of `step` if that is sooner."""

    def going(carry: _Carry) -> Array:
        state, _, calls = carry
        return is_stepping(run.replace(state=state)) & (most is None or calls < most)

    def step(carry: _Carry) -> _Carry:
        if job.is_split and not (job.history or job.progress):
            return job.method.stride(job.problem, carry[0], run.limit), None, carry[2] + PERIOD
        state = job.method.step(job.problem, carry[0])
        return state, monitor.record(job, carry[1], state, run.limit), carry[2] + 1

    state, history, _ = lax.while_loop(going, step, (run.state, run.history, jnp.zeros((), jnp.int32)))
    return run.replace(state=state, history=history)


def _between_measurements(job: Job) -> Run:
    """The whole solve, as a loop over the measurements of the scales. The first then shares their code."""
    problem, point = job.problem, first_point(job.problem, job.start)
    # Both are jitted, so that their shapes cost no second trace.
    measure = jax.jit(partial(measured_metric, problem), inline=True)
    start = jax.jit(lambda metric: _first_run(job, *new_state(job, point, metric)), inline=True)

    def stretch(carry: tuple[Run, PyTree, Array]) -> tuple[Run, PyTree, Array]:
        run, certificate, first = carry
        x, guess = trees.where(first, (point.x, ones), (run.state.x, Metric(run.units.metric.diagonal)))
        metric = measure(x, guess, recovery.least_scales(run, certificate))
        run = lax.cond(
            first, start, lambda metric: recovery.remeasured(job, run, metric, certificate), metric
        )
        run, certificate = lax.while_loop(
            lambda carry: (carry[0].status == RUNNING) & ~recovery.must_remeasure(carry[0]),
            lambda carry: judged(job, take_steps(job, carry[0])),
            (run, certificate),
        )
        return run, certificate, jnp.asarray(False)

    ones = Metric(jax.tree.map(jnp.ones_like, trees.modulus(point.x)))
    blank = trees.zeros_like(start.eval_shape(measure.eval_shape(point.x, ones, ones.diagonal)))
    carry = blank, trees.zeros_like(point.x), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[2] | (carry[0].status == RUNNING), stretch, carry)[0]


def _is_small(job: Job) -> bool:
    """Whether one loop of trials is quicker than a search inside each step."""
    if job.is_split:
        return (
            type(job.method.inner) is Auto
            and trees.size((job.problem, job.start.x if job.resumed else job.start)) <= _SMALL_WORK
        )
    matrix = job.problem.f.stored_matrix
    return type(job.method) is Auto and matrix is not None and matrix.work <= _SMALL_WORK


def run_alone(job: Job) -> Run:
    """The whole solve."""
    if _is_small(job):
        job = job.replace(problem=job.problem.replace(mode="single"))
    if recovery.remeasures(job) and not (job.resumed or job.is_split):
        return _between_measurements(job)
    return lax.while_loop(
        lambda run: run.status == RUNNING, lambda run: reviewed(job, take_steps(job, run)), begin(job)
    )
