"""The rounds: rank the columns, solve on the best, and take the gradient on all."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree
from jaxprox.core.problem import Point, Problem
from jaxprox.core.status import RUNNING
from jaxprox.driver import loop, progress
from jaxprox.driver.job import Job
from jaxprox.driver.resume import is_same_gradient, refreshed
from jaxprox.driver.review import review
from jaxprox.driver.run import Run
from jaxprox.driver.working import costs, inner, selection
from jaxprox.driver.working.inner import Goal
from jaxprox.methods.auto import Auto, AutoState
from jaxprox.stepping.state import State

# After this many rounds without a new least residual, `auto` runs on all columns until there is one.
_PATIENCE = 12


class WorkingState(AutoState):
    """The state after a round. A solve that continues from it does that round again, from `earlier`.

    `least` is the least residual so far, and `idle` counts the rounds since.
    """

    gradient: PyTree
    least: Array
    idle: Array
    earlier: Any


def applies(job: Job) -> bool:
    """Whether to use working sets. A history has to see every step on the whole problem."""
    if not (isinstance(job.method, Auto) and job.method.unaided and job.method.scales) or job.history:
        return False
    if job.resumed and not isinstance(job.start, WorkingState):
        return False
    if not selection.is_sparse_model(job.problem, job.start.x if job.resumed else job.start):
        return False
    return costs.worthwhile(job.problem)


def as_working(problem: Problem, state: AutoState) -> WorkingState:
    """A state of `auto` from which rounds can start."""
    fields = {field.name: getattr(state, field.name) for field in AutoState._fields}
    working = WorkingState(
        **fields,
        gradient=problem.gradient_at(state.point),
        least=state.number(jnp.inf),
        idle=jnp.zeros_like(state.num_steps),
        earlier=None,
    )
    return working.replace(earlier=working)


def _moved(problem: Problem, state: WorkingState, inner_state: State, point: Point) -> WorkingState:
    """`state` at rest at `point`, with the counts of the inner solve and the gradient on all columns."""
    gradient = problem.gradient_at(point)
    point = point.replace(gradient=None if state.point.gradient is None else gradient)
    counts = {name: getattr(inner_state, name) for name in (*inner.COUNTS, "status")}
    return state.replace(point=point, gradient=gradient, age=jnp.zeros_like(state.age), **counts)


def _on_subset(problem: Problem, size: int, state: WorkingState, scores: Array, goal: Goal) -> WorkingState:
    subset = selection.best_rows(problem, scores, size)
    small, x, metric = subset.restricted(state.x), subset.take(state.x), subset.metric(state.metric)
    image = small.f.image(x) if problem.f.free_gradient else state.point.image
    goal = goal._replace(spare=state.num_steps + costs.spare_steps(problem, small))
    if costs.model_pays(small):
        point = Point(x, image, subset.take(state.gradient))
        end = inner.by_model(small, point, metric, state, goal)
    else:
        end = inner.from_rest(small, small.completed(Point(x, image)), metric, state, goal)
    x = subset.put(end.x, state.x)
    image = problem.f.image(x) if problem.f.free_gradient else end.point.image  # that one has a row a column
    return _moved(problem, state, end, Point(x, image))


def _on_model(problem: Problem, state: WorkingState, scores: Array, goal: Goal) -> WorkingState:
    point, goal = state.point.replace(gradient=state.gradient), goal._replace(enough=goal.final)
    end = inner.by_model(problem, point, state.metric, state, goal)
    return _moved(problem, state, end, end.point)


def _on_all(problem: Problem, state: WorkingState, scores: Array, goal: Goal) -> WorkingState:
    """Plain `auto`. It keeps its momentum from one such round to the next."""
    end = inner.pursue(problem, state, goal)
    return end.replace(gradient=problem.gradient_at(end.point))


def one_round(problem: Problem, run: Run) -> WorkingState:
    """The state after a round, for a run that has just been reviewed."""
    state, residual = run.state.replace(earlier=None), run.residual
    scores, support, wanted = selection.priorities(problem, state, state.gradient)
    need = jnp.minimum(wanted, support + jnp.maximum(0.15 * support, 16))
    sizes = costs.ladder(problem)
    branches: list[Callable[..., WorkingState]] = [partial(_on_subset, problem, size) for size in sizes]
    if costs.model_pays(problem):  # then all the columns are cheap, and many violators are reason enough
        branches.append(partial(_on_model, problem))
        need = last_need = jnp.where(support > 0, jnp.maximum(need, support + 0.4 * (wanted - support)), need)
    else:
        last_need = jnp.minimum(need, support + 4)
    branches.append(partial(_on_all, problem))
    choice, room = jnp.asarray(len(sizes), jnp.int32), jnp.asarray(jnp.inf, jnp.float32)
    for rung, count in reversed(list(enumerate(sizes))):
        fits = (need if count < sizes[-1] else last_need) <= count
        fits &= problem.f.matrix.fits(scores == jnp.inf, count)
        choice, room = jnp.where(fits, rung, choice), jnp.where(fits, count, room)
    better = residual < 0.9 * state.least
    idle = jnp.where(better, 0, state.idle + 1)
    choice = jnp.where(idle >= _PATIENCE, len(branches) - 1, choice)

    # The fewer the violators that are not yet in use, the likelier it is that this set is the last.
    gain = state.number(jnp.where(wanted <= support, 1e-6, jnp.where(wanted <= room, 0.01, 0.1)))
    # A loose solve leaves many small coefficients, which must not crowd the largest set.
    gain = jnp.where((choice == len(sizes) - 1) & (1.5 * need >= room), jnp.minimum(gain, 0.005), gain)
    final, deadline = (
        run.target / 2,
        jnp.minimum(state.num_steps + jnp.maximum(state.num_steps, 2000), run.limit),
    )
    known = jnp.where(jnp.isfinite(residual), residual, state.origin.gradient)  # x0 may be infeasible
    goal = Goal(known, jnp.maximum(gain * known, final), final, state.num_steps, deadline)
    start = state.replace(idle=idle, least=jnp.where(better, residual, state.least))
    new = lax.switch(choice, branches, start, scores, goal)
    return new.replace(earlier=state)


def _replayed(job: Job, last: WorkingState) -> WorkingState:
    """The start of the last round. For data of another scale, whose L and tolerance differ, a fresh start."""
    earlier = refreshed(job.problem, last.earlier).replace(status=last.status, earlier=last.earlier)
    earlier = earlier.replace(gradient=job.problem.gradient_at(earlier.point))
    fresh = as_working(
        job.problem,
        job.method.init(job.problem, last.x).replace(num_steps=last.num_steps, num_trials=last.num_trials),
    )
    shifts = jax.tree.map(
        lambda old, new: jnp.abs(jnp.log(new / old)).max(), last.metric.diagonal, fresh.metric.diagonal
    )
    same = trees.total(shifts) < 0.1
    if not job.problem.f.constant_hessian:  # the scales may then differ from one point to the next
        origin = last.earlier.origin
        same |= is_same_gradient(origin, job.problem.gradient_at(job.problem.point(origin.x)))
    return trees.where(same, earlier, fresh)


def run_in_rounds(job: Job) -> Run:
    """The whole solve."""
    problem, run = job.problem, loop.begin(job)

    def advance(run: Run) -> Run:
        state = run.state
        certificate = selection.least_certificate(problem, state.metric, state.x, state.gradient)
        state = state.replace(
            subgradient=trees.sub(certificate, state.gradient), residual=state.number(jnp.inf)
        )
        # Rounds that have stalled may be very short, so each also brings the next look for a stall nearer.
        deadline = jnp.minimum(run.deadline, run.limit - 1) - jnp.maximum(state.num_steps // 16, 4)
        run = review(job, run.replace(state=state, deadline=deadline), state.gradient)
        if job.progress:
            progress.report(state.num_steps - (run.limit - job.max_steps), job.max_steps, run.residual)
        state = lax.cond(
            run.status == RUNNING,
            partial(one_round, problem),
            lambda run: run.state.replace(residual=run.residual),
            run,
        )
        return run.replace(state=state)

    first = _replayed(job, run.state) if job.resumed else as_working(problem, run.state)
    return lax.while_loop(lambda run: run.status == RUNNING, advance, run.replace(state=first))
