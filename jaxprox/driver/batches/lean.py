"""The lean step: that of `auto`, with only x, its predecessor and their images, and with no review.

Lean steps just bring the lanes of a batch near their solutions. The usual loop then takes each lane over,
with all its safeguards, and gives the verdict.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.compaction import compacted_loop
from jaxprox.batching.lanes import Lanes
from jaxprox.driver import loop
from jaxprox.driver.job import Job
from jaxprox.driver.run import FIRST_WINDOW, Run
from jaxprox.methods.auto import Auto, at_start
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import products, sums
from jaxprox.problem.problem import Point, Problem
from jaxprox.scaling.metric import Metric
from jaxprox.stepping.line_search import STEP_ROUNDINGS, LineSearch
from jaxprox.termination.stall import PROGRESS

_LEAST_LANES = 64  # fewer do not repay the compilation
_PAIRS = 8  # of trials in a round
_MARGIN = 0.3  # on the tolerance, so that the first review is likely to pass
_MOST_UNMEASURED = 256  # steps before the usual loop measures scales that may have changed


class Task(NamedTuple):
    """What a lane's steps do not change. `first` is ‖∇f(x0)‖, and `limit` the last step allowed."""

    problem: Problem
    metric: Metric
    first: Array
    rtol: Array
    atol: Array
    limit: Array


class Iterate(NamedTuple):
    """A lane's steps so far. `lipschitz` is the L of its next trial, and `residual` an estimate."""

    point: Point
    previous: Point
    momentum: Array
    residual: Array
    lipschitz: Array
    steps: Array
    trials: Array
    going: Array


def applies(lanes: Lanes) -> bool:
    """Whether these lanes may begin with lean steps, whose test by slopes needs a convex or quadratic f."""
    job = lanes.tree(lanes.own)
    f, watched = job.problem.f, job.history or job.progress
    plain = type(job.method) is Auto and job.method.searches and not (job.resumed or watched)
    return plain and lanes.count >= _LEAST_LANES and (f.convex or f.quadratic) and not job.problem.h.nonconvex


def task_of(job: Job) -> Task:
    """The task of a lane. It leaves the last step to the usual loop."""
    run = loop.begin(job)
    state, limit = run.state, run.limit - 1
    limit = limit if run.remeasure is None else jnp.minimum(limit, _MOST_UNMEASURED)
    tolerances = job.tolerance.relative(state), state.number(job.tolerance.atol)
    return Task(job.problem, state.metric, state.origin.gradient, *tolerances, limit)


def first_iterate(job: Job) -> Iterate:
    """The lane at x0. One whose h is only weakly convex takes no lean step."""
    run = loop.begin(job)
    state, point = run.state, run.state.point.replace(gradient=None)
    going = state.running & (run.limit > 1) & (state.number(job.problem.h.convexity) >= 0)
    counts = state.num_steps, state.num_trials
    return Iterate(point, point, state.number(0), state.residual, state.lipschitz, *counts, going)


def target(task: Task, last: Iterate, slope: Array | float = 0.0) -> Array:
    """A little less than the residual that the stopping rule will ask for, where ‖∇f(x)‖ is `slope`."""
    weighed = task.metric.weigh(last.point.x)
    size = last.lipschitz * jnp.sqrt(sums(products(weighed, weighed))[0])
    scale = jnp.maximum(slope, jnp.minimum(task.first, size))
    return _MARGIN * (task.atol + task.rtol * scale)


def step(task: Task, goal: Array, last: Iterate) -> Iterate:
    """One trial. The lane stops at the `goal`, where rounding decides the test, or where f is not finite."""
    problem, metric, x, L, rule = task.problem, task.metric, last.point, last.lipschitz, LineSearch()
    f, y = problem.f, x + last.momentum * (x - last.previous)
    slope = f.evaluate(y.x, y.image)[1]()
    new, _ = metric.descend(problem.h, y.x, f.gradient_from(slope, y.x), L)
    new = Point(new, f.image(new))
    move = new - y
    bend = f.pair(trees.sub(f.evaluate(new.x, new.image)[1](), slope), move.x, move.image)
    push = metric.apply(move.x)
    distance, overshoot, square, size = sums(
        products(push, move.x),
        products(push, trees.sub(x.x, new.x)),
        products(push, push),
        products(metric.replace(means=None).apply(y.x), y.x),
    )
    sound = last.going & jnp.isfinite(bend + distance + L)
    taken, residual = sound & (bend <= L * distance), L * jnp.sqrt(square)
    steps = last.steps + taken.astype(jnp.int32)
    rounded = distance <= (jnp.where(taken, 1, STEP_ROUNDINGS) * trees.epsilon(L)) ** 2 * size
    going = sound & ~rounded & ~(taken & (residual <= goal)) & (steps < task.limit)
    momentum = (overshoot <= 0).astype(L.dtype)
    moved = trees.where(
        taken, last._replace(point=new, previous=x, momentum=momentum, residual=residual), last
    )
    L = jnp.where(going, jnp.where(taken, rule.decrease, rule.increase) * L, L)
    return moved._replace(
        lipschitz=L, steps=steps, trials=last.trials + last.going.astype(jnp.int32), going=going
    )


def two_steps(task: Task, goal: Array, last: Iterate) -> Iterate:
    """Two trials, which a loop can take without copying x to its predecessor."""
    return step(task, goal, step(task, goal, last))


class _Lane(NamedTuple):
    """`record` is the residual to beat by the step `due`."""

    iterate: Iterate
    record: Array
    due: Array


def _judged(lane: _Lane, end: Iterate) -> _Lane:
    """The lane after a round. It stops if it has made no progress for half as many steps as it has taken."""
    better = end.residual < PROGRESS * lane.record
    due = jnp.where(better, end.steps + jnp.maximum(end.steps // 2, FIRST_WINDOW), lane.due)
    end = end._replace(going=end.going & (end.steps < due))
    return _Lane(end, jnp.where(better, end.residual, lane.record), due)


def approach(jobs: Lanes) -> Iterate:
    """The lanes after lean steps on all columns."""

    def advance(tasks: Lanes, lanes: _Lane) -> _Lane:
        goals = tasks.map(target, lanes.iterate)
        end = lax.fori_loop(0, _PAIRS, lambda _, last: tasks.map(two_steps, goals, last), lanes.iterate)
        return _judged(lanes, end)

    def trials(lanes: _Lane) -> Array:
        return jnp.where(lanes.iterate.going, lanes.iterate.trials.astype(jnp.float32), jnp.inf)

    start = jobs.map(first_iterate)
    lanes = _Lane(start, start.residual, start.steps + FIRST_WINDOW)
    return compacted_loop(jobs.derived(task_of), lanes, advance, trials).iterate


def continued(job: Job, end: Iterate) -> Run:
    """The run of the usual loop, at rest where a lane's lean steps ended."""
    run, point = loop.begin(job), job.problem.completed(end.point)
    state = run.state.replace(
        point=point, lipschitz=end.lipschitz, num_steps=end.steps, num_trials=end.trials
    )
    return run.replace(
        state=at_start(state),
        deadline=jnp.minimum(end.steps + FIRST_WINDOW, run.limit),
        mark=run.mark._replace(step=end.steps, x=point.x),
        remeasure=None if run.remeasure is None else jnp.maximum(run.remeasure, end.steps + 1),
    )
