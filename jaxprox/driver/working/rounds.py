"""The rounds: rank the columns, solve on the best, and take the gradient on all."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import reductions, stopping, trees
from jaxprox.core.arrays import PyTree
from jaxprox.core.problem import Point, Problem
from jaxprox.core.state import State
from jaxprox.core.status import RUNNING
from jaxprox.driver import loop, progress
from jaxprox.driver.job import Job
from jaxprox.driver.loop import Run
from jaxprox.driver.resume import refreshed
from jaxprox.driver.working import inner, model, selection
from jaxprox.driver.working.inner import Goal
from jaxprox.methods.auto import Auto, AutoState

_LEAST_COLUMNS = 512
_LEAST_WORK = 100_000
# After this many rounds without a new least residual, `auto` runs on all columns until there is one.
_PATIENCE = 12


class WorkingState(AutoState):
    """The state after a round. A solve that continues from it does that round again, from `earlier`.

    `least` is the least residual so far, and `idle` counts the rounds since.
    """

    gradient: PyTree
    damping: Array
    least: Array
    idle: Array
    earlier: Any


def applies(job: Job) -> bool:
    """Whether to use working sets. A history has to see every step on the whole problem."""
    if not (isinstance(job.method, Auto) and job.method.unaided) or job.history:
        return False
    if job.resumed and not isinstance(job.start, WorkingState):
        return False
    if not selection.is_sparse_model(job.problem, job.start.x if job.resumed else job.start):
        return False
    matrix = job.problem.f.matrix
    tall = matrix.shape[0] >= matrix.shape[1] and matrix.work >= _LEAST_WORK
    return matrix.shape[1] >= _LEAST_COLUMNS or (
        tall and (model.pays(job.problem) or bool(selection.ladder(job.problem)))
    )


def _certified(problem: Problem, state: WorkingState, gradient: PyTree) -> WorkingState:
    """The state with this gradient, and with the subgradient that cancels the most of it."""
    subgradient = trees.sub(selection.least_certificate(problem, state.metric, state.x, gradient), gradient)
    return state.replace(gradient=gradient, subgradient=subgradient)


def as_working(problem: Problem, state: AutoState) -> WorkingState:
    """A state of `auto` from which rounds can start."""
    fields = {field.name: getattr(state, field.name) for field in AutoState._fields}
    working = WorkingState(
        **fields,
        gradient=problem.gradient_at(state.point),
        damping=state.number(inner.LEAST_DAMPING),
        least=state.number(jnp.inf),
        idle=jnp.zeros_like(state.num_steps),
        earlier=None,
    )
    return working.replace(earlier=working)


def _at_rest(state: WorkingState, moved: State, x: PyTree) -> WorkingState:
    """`state` at x, which has the image of `moved`. The gradient is stale."""
    counts = {
        name: getattr(moved, name) for name in ("lipschitz", "num_steps", "num_trials", "restarts", "status")
    }
    point = state.point.replace(x=x, image=moved.point.image)
    return state.replace(point=point, age=jnp.zeros_like(state.age), **counts)


def _on_subset(problem: Problem, size: int, state: WorkingState, scores: Array, goal: Goal) -> WorkingState:
    subset = selection.best_rows(problem, scores, size)
    small, x, metric = subset.restricted(state.x), subset.take(state.x), subset.metric(state.metric)
    image = small.f.image(x) if problem.f.free_gradient else state.point.image
    damping = state.damping
    if model.pays(small):
        point = Point(x, image, subset.take(state.gradient))
        moved, damping = inner.by_model(small, point, metric, state, goal, damping, refine=False)
    else:
        moved = inner.directly(small, x, image, metric, state, goal)
    x = subset.put(moved.x, state.x)
    if problem.f.free_gradient:  # its image has a row for each column
        moved = moved.replace(point=problem.point(x))
    return _at_rest(state, moved, x).replace(damping=damping)


def _on_model(
    problem: Problem, state: WorkingState, scores: Array, goal: Goal, tolerance: Array
) -> WorkingState:
    refine = problem.f.quadratic  # one Gram matrix then serves to the end
    goal = goal._replace(target=jnp.minimum(goal.target, tolerance)) if refine else goal
    point = state.point.replace(gradient=state.gradient)
    moved, damping = inner.by_model(problem, point, state.metric, state, goal, state.damping, refine)
    return _at_rest(state, moved, moved.x).replace(damping=damping)


def _on_all(job: Job, state: WorkingState, scores: Array, goal: Goal) -> WorkingState:
    """Plain `auto`. It keeps its momentum from one such round to the next."""
    start = state.replace(residual=state.number(jnp.inf))
    return loop.iterate(lambda state: job.method.step(job.problem, state), start, goal.target, goal.deadline)


def one_round(job: Job, state: WorkingState, limit: Array) -> WorkingState:
    """The state after a round, with the gradient and the least subgradient at its x."""
    problem, metric = job.problem, state.metric
    found = stopping.measure(state, state.gradient, state.x)
    residual, tolerance = found.residual, job.tolerance.threshold(state, found, 1.0, False)[0]
    unit = jnp.where((found.even[0] > 0) & (found.even[0] < jnp.inf), found.even[0], 1)
    scores = selection.priorities(problem, metric, state.x, state.gradient, unit)
    used = scores == jnp.inf
    support, wanted = reductions.sums(used.astype(jnp.float32), (scores > 0).astype(jnp.float32))
    need = jnp.minimum(wanted, support + jnp.maximum(GROW * support, 16))

    branches: list[Callable[..., WorkingState]] = []
    sizes = selection.ladder(problem)
    branches += [functools.partial(_on_subset, problem, size) for size in sizes]
    if model.pays(problem):
        branches.append(functools.partial(_on_model, problem, tolerance=0.5 * tolerance))
    branches.append(functools.partial(_on_all, job))
    choice, room = jnp.asarray(len(sizes), jnp.int32), jnp.asarray(jnp.inf, jnp.float32)
    for rung, count in reversed(list(enumerate(sizes))):
        fits = (need <= count) & problem.f.matrix.fits(used, count)
        choice, room = jnp.where(fits, rung, choice), jnp.where(fits, count, room)
    better = residual < 0.9 * state.least
    idle = jnp.where(better, 0, state.idle + 1)
    choice = jnp.where(idle >= _PATIENCE, len(branches) - 1, choice)

    # A set that holds every violator is probably the last, and worth solving well.
    gain = state.number(jnp.where(wanted <= room, TIGHT, LOOSE))
    deadline = jnp.minimum(state.num_steps + jnp.maximum(state.num_steps, 500), limit)
    goal = Goal(residual, jnp.maximum(gain * residual, 0.5 * tolerance), deadline)
    start = state.replace(earlier=None, idle=idle, least=jnp.where(better, residual, state.least))
    new = lax.switch(choice, branches, start, scores, goal)

    point = new.point.replace(gradient=None)
    gradient = problem.gradient_at(point)
    new = new.replace(point=point if new.point.gradient is None else point.replace(gradient=gradient))
    return _certified(problem, new, gradient).replace(earlier=state.replace(earlier=None))


import os

GROW, TIGHT, LOOSE = (float(v) for v in os.environ.get("WS", "0.3 0.01 0.1").split())


def _replayed(job: Job, last: WorkingState) -> WorkingState:
    """The start of the last round. For data of another scale, whose L and tolerance differ, a fresh start."""
    earlier = refreshed(job.problem, last.earlier).replace(status=last.status, earlier=last.earlier)
    fresh = as_working(job.problem, job.method.init(job.problem, last.x).replace(num_steps=last.num_steps, num_trials=last.num_trials))
    shifts = jax.tree.map(lambda old, new: jnp.abs(jnp.log(new / old)).max(), last.metric.diagonal, fresh.metric.diagonal)
    return trees.where(trees.total(shifts) < 0.1, earlier, fresh)


def run_in_rounds(job: Job) -> Run:
    """The whole solve."""
    run = loop.begin(job)
    problem = job.problem
    state = _replayed(job, run.state) if job.resumed else as_working(problem, run.state)
    state = _certified(problem, state, problem.gradient_at(state.point))

    def advance(run: Run) -> Run:
        state = one_round(job, run.state, run.limit)
        # Rounds that have stalled may be very short, so each also brings the next look for a stall nearer.
        deadline = jnp.minimum(run.deadline, run.limit - 1) - jnp.maximum(state.num_steps // 16, 4)
        run = loop.review(job, run.replace(state=state, deadline=deadline), state.gradient)
        if job.progress:
            progress.report(state.num_steps - (run.limit - job.max_steps), job.max_steps, run.best.residual)
        return run

    return lax.while_loop(lambda run: run.status == RUNNING, advance, run.replace(state=state))
