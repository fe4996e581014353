"""The one loop. Steps run until their estimate passes or a deadline comes; then the stopping rule looks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import stopping, trees
from jaxprox.core.arrays import PyTree
from jaxprox.core.method import is_running
from jaxprox.core.node import Node, is_valid
from jaxprox.core.solution import History
from jaxprox.core.status import RUNNING, Status
from jaxprox.driver import monitor
from jaxprox.driver.foreign import Foreign
from jaxprox.driver.job import Job
from jaxprox.driver.resume import first_state

_FIRST_WINDOW = 32


class Finding(NamedTuple):
    """A point that the stopping rule has seen. `value` is f there, and `scale` what `rtol` is relative to."""

    x: PyTree
    value: Array
    residual: Array
    tolerance: Array
    scale: Array


class Run(Node):
    """A solve in progress.

    Attributes:
        state: The method's state.
        status: RUNNING, or the verdict.
        residual: The residual at the last review.
        best: The best point seen so far, and in the end the point to return.
        target: The estimate of the residual at which the stopping rule looks next.
        deadline: The step at which it looks anyway, and asks whether there was progress.
        limit: The last step allowed.
        mark: The step, x and the least residual at the deadline before.
        history: The record of the steps, if one was asked for.
    """

    state: Any
    status: Array
    residual: Array
    best: Finding
    target: Array
    deadline: Array
    limit: Array
    mark: tuple[Array, PyTree, Array]
    history: History | None


def begin(job: Job) -> Run:
    """The run before its first step."""
    state = first_state(job)
    state = state.replace(status=jnp.where(is_valid(job.tolerance), state.status, Status.NON_FINITE.value))
    unknown = state.number(jnp.inf)
    target = job.tolerance.relative_to(state.origin.gradient)
    limit = state.num_steps + job.max_steps
    deadline = jnp.minimum(state.num_steps + _FIRST_WINDOW, limit)
    best = Finding(state.x, unknown, unknown, target, state.origin.gradient)
    mark = (state.num_steps, state.x, unknown)
    return Run(
        state,
        jnp.full((), RUNNING, jnp.int32),
        unknown,
        best,
        target,
        deadline,
        limit,
        mark,
        monitor.blank(job, state),
    )


def is_due(state: Any, target: Array, deadline: Array) -> Array:
    """Whether the steps should pause. An unfinished search keeps the residual of the step before."""
    return (state.residual <= target) | (state.num_steps >= deadline) | ~is_running(state)


def take_steps(job: Job, run: Run, most: int | None = None) -> Run:
    """The steps up to the next review, or `most` calls of `step` if that is sooner."""

    def going(carry: tuple[Any, History | None, Array]) -> Array:
        state, _, calls = carry
        return (
            (run.status == RUNNING)
            & ~is_due(state, run.target, run.deadline)
            & (most is None or calls < most)
        )

    def step(carry: tuple[Any, History | None, Array]) -> tuple[Any, History | None, Array]:
        state = job.method.step(job.problem, carry[0])
        return state, monitor.record(job, carry[1], state, run.limit), carry[2] + 1

    state, history, _ = lax.while_loop(going, step, (run.state, run.history, jnp.zeros((), jnp.int32)))
    return run.replace(state=state, history=history)


def examine(job: Job, run: Run, gradient: PyTree = None) -> tuple[Any, Finding, Array, Array]:
    """The state that carries the certificate, the finding there, whether it has stalled, and the trust in L.

    A caller that passes the `gradient` at x vouches for the state's subgradient, and for its L.
    """
    problem, vouched = job.problem, gradient is not None
    state = job.method.certified(problem, run.state) if isinstance(job.method, Foreign) else run.state
    gradient = gradient if vouched else problem.gradient_at(state.point)
    since, earlier, record = run.mark
    sizes = stopping.measure(state, gradient, earlier)
    # There is no subgradient outside the domain of h, and a method has none before its first step.
    known = (
        jnp.isfinite(problem.h.value(state.x)) if vouched else run.state.num_steps > run.limit - job.max_steps
    )
    sizes = sizes._replace(residual=jnp.where(known, sizes.residual, jnp.inf))
    steps, best = (
        jnp.maximum(run.state.num_steps - since, _FIRST_WINDOW),
        jnp.fmin(run.best.residual, sizes.residual),
    )
    stalled = (run.state.num_steps >= run.deadline) & (run.deadline < run.limit)
    stalled &= stopping.has_stalled(state, sizes, steps, record, best)
    trusted = state.number(1) if vouched else stopping.trust(problem, state, gradient, sizes, stalled)
    tolerance, scale = job.tolerance.threshold(state, sizes, trusted, stalled)
    found = Finding(state.x, problem.smooth_value(state.point), sizes.residual, tolerance, scale)
    return state, found, stalled, trusted


def verdict(state: Any, found: Finding, limit: Array, stalled: Array, why: Array | int) -> Array:
    """The status for a finding. `why` is the status for a stall."""
    finite = jnp.isfinite(found.value) & jnp.isfinite(found.tolerance)
    cases = [
        (finite & (found.residual <= found.tolerance), Status.CONVERGED.value),
        (~is_running(state), state.status),
        (~finite | jnp.isnan(found.residual), Status.NON_FINITE.value),
        (stalled, why),
        (state.num_steps >= limit, Status.MAX_STEPS.value),
    ]
    status = jnp.full((), RUNNING, jnp.int32)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status


def review(job: Job, run: Run, gradient: PyTree = None) -> Run:
    """Applies the stopping rule, and sets the next target and deadline."""
    state = run.state
    certified, found, stalled, trusted = examine(job, run, gradient)
    best = trees.where(found.residual > run.best.residual, run.best, found)
    found = trees.where(stalled & (found.residual > found.tolerance), best, found)
    # An L far above the curvature, that the search itself chose, is the mark of a kink or a wrong gradient.
    suspect = getattr(job.method, "searches", False) and not (job.problem.f.convex or job.problem.f.quadratic)
    kinked = suspect & (trusted < 0.1) & (state.num_trials > state.num_steps + 8)
    why = jnp.where(kinked, Status.LINE_SEARCH_FAILED.value, Status.PRECISION_LIMIT.value)
    status = verdict(state, found, run.limit, stalled, why)
    if isinstance(job.method, Foreign):  # without a verdict in its favour, return the user's own iterate
        value = job.problem.smooth_value(job.problem.point(state.x))
        found = trees.where(status == Status.MAX_STEPS.value, found._replace(x=state.x, value=value), found)
        state = state.replace(lipschitz=certified.lipschitz)
    late = state.num_steps >= run.deadline
    window = jnp.maximum(_FIRST_WINDOW, state.num_steps // 2)
    # If the estimate passed and the certificate did not, ask that much more of the estimate.
    target = found.tolerance * jnp.where(
        state.residual < found.residual, 0.9 * state.residual / found.residual, 1
    )
    return run.replace(
        state=state.replace(residual=jnp.where(status == RUNNING, jnp.inf, state.residual)),
        status=status,
        residual=found.residual,
        best=trees.where(status == RUNNING, best, found),
        target=jnp.where(target >= 0, target, 0),
        deadline=jnp.where(late, jnp.minimum(state.num_steps + window, run.limit), run.deadline),
        mark=trees.where(late, (state.num_steps, certified.x, best.residual), run.mark),
    )


def advance(job: Job, run: Run, most: int) -> Run:
    """At most `most` calls of `step`, and the review if it is then due. A finished run stays as it is."""
    run = take_steps(job, run, most)
    return trees.where(
        (run.status == RUNNING) & is_due(run.state, run.target, run.deadline), review(job, run), run
    )


def run_alone(job: Job) -> Run:
    """The whole solve."""
    return lax.while_loop(
        lambda run: run.status == RUNNING, lambda run: review(job, take_steps(job, run)), begin(job)
    )
