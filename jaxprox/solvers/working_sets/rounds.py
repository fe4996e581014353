"""The rounds: rank the columns, solve on the best, and take the gradient on all."""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver import loop, progress
from jaxprox.driver.job import Job
from jaxprox.driver.resume import refreshed
from jaxprox.driver.review import Gradients, review
from jaxprox.driver.run import Run
from jaxprox.methods.auto import Auto
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Point, Problem, gradient_of
from jaxprox.results.status import RUNNING
from jaxprox.solvers.working_sets import inner
from jaxprox.solvers.working_sets.inner import Goal
from jaxprox.solvers.working_sets.state import WorkingState, as_working
from jaxprox.sparsity import costs, selection
from jaxprox.stepping.state import State
from jaxprox.termination.stall import PROGRESS

_PATIENCE = 12  # rounds without progress, after which `auto` runs on all columns until there is some
_GROWTH, _LEAST_GROWTH = 0.15, 16  # room for violators: this share of the support, and at least this many
_LAST_GROWTH = 4  # the largest set makes do with this many, since the whole problem costs far more
_MODEL_GROWTH = 0.4  # of the violators, where the model on all columns is cheap too
# What a round leaves of the residual. The fewer violators it leaves out, the likelier it is to be the last.
_GAIN_IF_NONE, _GAIN_IF_ALL_FIT, _GAIN = 1e-6, 0.01, 0.1
# A loose solve leaves many small coefficients, which must not crowd a largest set that is two thirds full.
_CROWDED, _GAIN_IF_CROWDED = 1.5, 0.005
_LEAST_STEPS = 2000  # that a round may take: a hard inner problem then still gets its momentum
_FIRST_REMEASURE = 512  # steps: a measurement passes over all columns, and so costs as much as a hundred
# Stalled rounds are very short, so each brings the deadline nearer: by 1/16 of the steps, or at least by 4.
_HASTE, _LEAST_HASTE = 16, 4


def is_possible(job: Job) -> bool:
    """Whether the job allows working sets. A history has to see every step on the whole problem."""
    if not (isinstance(job.method, Auto) and job.method.unaided and job.method.scales) or job.history:
        return False
    if job.resumed and not isinstance(job.start, WorkingState):
        return False
    return selection.is_sparse_model(job.problem, job.start.x if job.resumed else job.start)


def applies(job: Job) -> bool:
    """Whether to use working sets."""
    return is_possible(job) and costs.worthwhile(job.problem)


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
    end = inner.run_until(problem, state, goal)
    return end.replace(gradient=problem.gradient_at(end.point))


def _choose_size(
    problem: Problem, sizes: list[int], scores: Array, support: Array, wanted: Array
) -> tuple[Array, Array]:
    """The index of the least size that fits, or len(sizes), and the round's factor on the residual."""
    need = jnp.minimum(wanted, support + jnp.maximum(_GROWTH * support, _LEAST_GROWTH))
    last_need = jnp.minimum(need, support + _LAST_GROWTH)
    if costs.model_pays(problem):
        more = jnp.maximum(need, support + _MODEL_GROWTH * (wanted - support))
        need = last_need = jnp.where(support > 0, more, need)
    choice, room = jnp.asarray(len(sizes), jnp.int32), jnp.asarray(jnp.inf, jnp.float32)
    for index, count in reversed(list(enumerate(sizes))):
        fits = (need if count < sizes[-1] else last_need) <= count
        fits &= problem.f.stored_matrix.fits(scores == jnp.inf, count)
        choice, room = jnp.where(fits, index, choice), jnp.where(fits, count, room)
    gain = jnp.where(wanted <= support, _GAIN_IF_NONE, jnp.where(wanted <= room, _GAIN_IF_ALL_FIT, _GAIN))
    crowded = (choice == len(sizes) - 1) & (_CROWDED * need >= room)
    return choice, jnp.where(crowded, jnp.minimum(gain, _GAIN_IF_CROWDED), gain)


def _goal(job: Job, run: Run, gain: Array) -> Goal:
    state, final, epsilon = run.state, run.target / 2, trees.epsilon(run.state.x)
    if job.tolerance.rtol is not None:  # a round that aimed below rounding would take all the steps it may
        rounding = inner.rounding_of(state, state.metric)
        floor = jnp.where(job.tolerance.relative(state) < epsilon, jnp.minimum(rounding, run.residual / 2), 0)
        final = jnp.maximum(final, floor)
    known = jnp.where(jnp.isfinite(run.residual), run.residual, state.origin.gradient)  # x0 may be infeasible
    deadline = jnp.minimum(state.num_steps + jnp.maximum(state.num_steps, _LEAST_STEPS), run.limit)
    return Goal(known, jnp.maximum(state.number(gain) * known, final), final, state.num_steps, deadline)


def _one_round(job: Job, run: Run) -> WorkingState:
    """The state after a round, for a run that has just been reviewed."""
    problem = job.problem
    state, sizes = cast(WorkingState, run.state).replace(earlier=None), costs.working_set_sizes(problem)
    branches: list[Callable[..., WorkingState]] = [partial(_on_subset, problem, size) for size in sizes]
    branches += [partial(_on_model, problem)] if costs.model_pays(problem) else []
    branches.append(partial(_on_all, problem))

    scores, support, wanted = selection.priorities(
        problem, state.metric, state.x, state.gradient, state.origin.dual_gradient
    )
    choice, gain = _choose_size(problem, sizes, scores, support, wanted)
    better = run.residual < PROGRESS * state.least
    start = state.replace(
        idle=jnp.where(better, 0, state.idle + 1), least=jnp.where(better, run.residual, state.least)
    )
    choice = jnp.where(start.idle >= _PATIENCE, len(branches) - 1, choice)
    return lax.switch(choice, branches, start, scores, _goal(job, run, gain)).replace(earlier=state)


def _replayed(job: Job, run: Run) -> WorkingState:
    """The start of the last round of a resumed run, unless its data are new and it has begun afresh."""
    last = cast(WorkingState, run.state)
    assert last.earlier is not None
    earlier = refreshed(job.problem, last.earlier).replace(status=last.status, earlier=last.earlier)
    earlier = earlier.replace(gradient=job.problem.gradient_at(earlier.point))
    return trees.where(last.num_steps == 0, as_working(job.problem, last), earlier)


def _reviewed(job: Job, run: Run, insisting: Array) -> tuple[Run, Array]:
    """The run after a review, and whether that would have ended it but for the gradient that it used.

    Only the gradient of f as it is written can end a run. That costs more than the one at hand, so it is
    taken if the other looks small enough, or if `insisting`.
    """
    problem, state = job.problem, cast(WorkingState, run.state)

    def certificate_of(gradient: PyTree) -> PyTree:
        return selection.least_certificate(problem, state.metric, state.x, gradient)

    gradient, final = state.gradient, jnp.asarray(True)
    if problem.written is not None:
        final = insisting | (trees.norm(certificate_of(gradient)) <= run.target)
        gradient = lax.cond(final, lambda: gradient_of(problem.as_written, state.x), lambda: state.gradient)
    state = state.replace(
        subgradient=trees.sub(certificate_of(gradient), gradient), residual=state.number(jnp.inf)
    )
    haste = jnp.maximum(state.num_steps // _HASTE, _LEAST_HASTE)
    due = run.replace(state=state, deadline=jnp.minimum(run.deadline, run.limit - 1) - haste)
    reviewed = review(job, due, Gradients(gradient, state.gradient))
    early = ~final & (reviewed.status != RUNNING)
    return (reviewed if problem.written is None else lax.cond(early, lambda: run, lambda: reviewed)), early


def run_in_rounds(job: Job) -> Run:
    """The whole solve."""
    problem, run = job.problem, loop.begin(job)
    if run.remeasure is not None:
        run = run.replace(remeasure=jnp.maximum(run.remeasure, _FIRST_REMEASURE))

    def advance(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, early = _reviewed(job, *carry)
        if job.progress:
            progress.report(run.state.num_steps - (run.limit - job.max_steps), job.max_steps, run.residual)
        state = lax.cond(
            (run.status == RUNNING) & ~early,
            partial(_one_round, job),
            lambda run: run.state.replace(residual=run.residual),
            run,
        )
        return run.replace(state=state), early

    first = _replayed(job, run) if job.resumed else as_working(problem, run.state)
    start = run.replace(state=first), jnp.asarray(False)
    return lax.while_loop(lambda carry: carry[0].status == RUNNING, advance, start)[0]
