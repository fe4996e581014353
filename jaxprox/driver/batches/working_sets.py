"""Working sets for many small least squares problems at once, on a CPU.

A round takes a few lanes. Each picks its own columns, and steps on their Gram matrix, which stays in the
cache. The rounds only bring the lanes near their solutions: the usual loop then reviews each, and goes on
with any that is not done.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.driver import loop
from jaxprox.driver.batches.lanes import Lanes, on_one_cpu
from jaxprox.driver.batches.rounds import in_rounds
from jaxprox.driver.job import Job
from jaxprox.driver.run import FIRST_WINDOW, Run
from jaxprox.driver.working_sets import model, rounds, selection
from jaxprox.linops.dense import DenseMatrix
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import products, sums
from jaxprox.problem.problem import Point, Problem
from jaxprox.scaling.metric import Metric
from jaxprox.stepping.line_search import LineSearch
from jaxprox.stopping.stall import PROGRESS

_WIDTH = 32  # lanes in a round: their Gram matrices then fit in the second-level cache
_LEAST_LANES = 64  # fewer do not repay the compilation
_MOST_SAMPLES, _LEAST_COLUMNS = 128, 96  # beyond these, a working set saves too little
_MOST_COLUMNS = 2048  # the Gram matrix of more would cost more than the solves
_SMALLEST, _ALIGNMENT = 16, 8
_LEAST_STEPS = 200  # a lane that may take fewer is better served by steps on all columns
_ROOM = 8  # violators that a working set should have room for
_FIRST_GAIN = 0.02  # the first set is a guess, and is solved loosely
_STEPS = 24  # more for each round that a lane has had, so that a hard one keeps its momentum
_STRAGGLERS = 0.15  # the share of its lanes that a round does not wait for
_PATIENCE = 3  # rounds without progress, after which a lane is left to the usual loop
_MARGIN = 0.3  # on the tolerance, so that the first review is likely to pass


class _Lane(NamedTuple):
    """A lane between rounds. `need` is the number of columns that it wants."""

    point: Point
    scores: Array
    need: Array
    residual: Array
    least: Array
    lipschitz: Array
    steps: Array
    trials: Array
    rounds: Array
    idle: Array
    going: Array


class _Task(NamedTuple):
    """What a lane's rounds do not change.

    `gram` is the Hessian in the variables of `scales`, and `metric` is that of the steps. `first` and `unit`
    are ‖∇f(x0)‖, as it is and scaled.
    """

    job: Job
    gram: Array
    scales: Metric
    metric: Metric
    first: Array
    unit: Array
    relative: Array
    limit: Array


class _Inner(NamedTuple):
    """The steps on a working set, which are those of `auto` with no safeguard."""

    point: Point
    previous: Point
    momentum: Array
    lipschitz: Array
    steps: Array
    trials: Array
    going: Array


def sizes(problem: Problem) -> list[int]:
    """The sizes of working set: half the samples, and enough for any lasso that has converged."""
    samples, columns = problem.f.stored_matrix.shape
    wanted = (min(max(share * samples, _SMALLEST), columns / 2) for share in (0.5, 1))
    return sorted({_ALIGNMENT * math.ceil(size / _ALIGNMENT) for size in wanted})


def _applies(lanes: Lanes) -> bool:
    """Whether these lanes should begin with such rounds."""
    job = lanes.example
    if not (on_one_cpu() and lanes.count >= _LEAST_LANES and rounds.is_possible(job)) or job.resumed:
        return False
    f = job.problem.f
    samples, columns = f.stored_matrix.shape
    small = samples <= _MOST_SAMPLES and max(_LEAST_COLUMNS, 2 * samples) <= columns <= _MOST_COLUMNS
    return small and f.quadratic and f.has_gram and isinstance(f.stored_matrix, DenseMatrix)


def _target(task: _Task, lane: _Lane) -> Array:
    """A little less than the residual that the stopping rule will ask for, or than rounding allows."""
    size = task.metric.weigh(lane.point.x)
    slope, size = map(jnp.sqrt, sums(*(products(v, v) for v in (lane.point.gradient, size))))
    scale = jnp.maximum(slope, jnp.minimum(task.first, lane.lipschitz * size))
    allowed = _MARGIN * (jnp.asarray(task.job.tolerance.atol).astype(scale.dtype) + task.relative * scale)
    return jnp.maximum(allowed, trees.epsilon(scale) * lane.lipschitz * size)


def _ranked(task: _Task, lane: _Lane) -> _Lane:
    """The lane with the scores of its columns and its residual, and whether it needs another round."""
    problem, x, gradient = task.job.problem, lane.point.x, lane.point.gradient
    scores, support, wanted = selection.priorities(problem, task.metric, x, gradient, task.unit)
    certificate = selection.least_certificate(problem, task.metric, x, gradient)
    residual = jnp.sqrt(sums(products(certificate, certificate))[0])
    better = residual < PROGRESS * lane.least
    idle = jnp.where(better, 0, lane.idle + 1)
    going = lane.going & (residual > _target(task, lane)) & (idle < _PATIENCE)
    going &= (lane.steps < task.limit) & (support <= sizes(problem)[-1])
    return lane._replace(
        scores=scores,
        need=jnp.minimum(wanted, support + _ROOM),
        residual=residual,
        least=jnp.where(better, residual, lane.least),
        idle=idle,
        going=going,
    )


def _step(local: Problem, metric: Metric, goal: Array, limit: Array, last: _Inner) -> _Inner:
    x, L, rule = last.point, last.lipschitz, LineSearch()
    y = x + last.momentum * (x - last.previous)
    new, _ = metric.descend(local.h, y.x, local.gradient_at(y), L)
    move, new = trees.sub(new, y.x), Point(new, local.f.image(new))
    push = metric.apply(move)
    distance, bend, overshoot, square = sums(
        products(push, move),
        products(trees.sub(new.image, y.image), move),
        products(push, trees.sub(x.x, new.x)),
        products(push, push),
    )
    taken = last.going & (bend <= L * distance)
    steps = last.steps + taken.astype(jnp.int32)
    done = taken & ((L**2 * square <= goal**2) | (steps >= limit))
    return _Inner(
        *trees.where(taken, (new, x, (overshoot <= 0).astype(L.dtype)), last[:3]),
        jnp.where(last.going & ~done, jnp.where(taken, rule.decrease, rule.increase) * L, L),
        steps,
        last.trials + last.going.astype(jnp.int32),
        last.going & ~done,
    )


def _local(size: int, task: _Task, lane: _Lane) -> tuple[Array, tuple[PyTree, ...], _Inner]:
    """A lane's columns, the arguments of `_step` on them, and its start."""
    problem, point = task.job.problem, lane.point
    subset = selection.best_rows(problem, lane.scores, size)
    small, x, metric = subset.restricted(point.x), subset.take(point.x), subset.metric(task.metric)
    order, layout = len(task.gram), small.f.model_layout
    rows = jnp.append(subset.rows, np.int32(order - 1)) if layout.intercept else subset.rows
    entries = task.gram.ravel().at[rows[:, None] * order + rows[None]]
    gram = entries.get(mode="promise_in_bounds", wrap_negative_indices=False)
    f = model.Model(gram, subset.metric(task.scales), x, subset.take(point.gradient), task.unit, layout)
    goal = jnp.maximum(_target(task, lane) / 2, jnp.where(lane.rounds == 0, _FIRST_GAIN * lane.residual, 0))
    start = Point(x, trees.zeros_like(x))
    inner = _Inner(start, start, 0 * lane.lipschitz, lane.lipschitz, lane.steps, lane.trials, lane.going)
    return subset.rows, (small.replace(f=f), metric, goal, task.limit), inner


def _moved(task: _Task, lane: _Lane, rows: Array, end: _Inner) -> _Lane:
    problem = task.job.problem
    x = selection.Subset(problem, rows).put(end.point.x, lane.point.x)
    moved = lane._replace(point=problem.point(x), lipschitz=end.lipschitz, steps=end.steps, trials=end.trials)
    return trees.where(lane.going, _ranked(task, moved._replace(rounds=lane.rounds + 1)), lane)


def _round(size: int, tasks: Lanes, lanes: _Lane) -> _Lane:
    rows, given, start = tasks.map(partial(_local, size), lanes)
    most = _STEPS * (1 + jnp.max(jnp.where(lanes.going, lanes.rounds, 0)))
    stragglers = jnp.floor(_STRAGGLERS * jnp.sum(lanes.going, dtype=jnp.float32))

    def going(carry: tuple[_Inner, Array]) -> Array:
        return (jnp.sum(carry[0].going, dtype=jnp.float32) > stragglers) & (carry[1] < most)

    def two_steps(carry: tuple[_Inner, Array]) -> tuple[_Inner, Array]:  # an even number needs no copies
        step = partial(jax.vmap(_step), *given)
        return step(step(carry[0])), carry[1] + 2

    end, _ = lax.while_loop(going, two_steps, (start, jnp.zeros_like(most)))
    return tasks.map(_moved, lanes, rows, end)


def _advance(tasks: Lanes, lanes: _Lane) -> _Lane:
    choices = sizes(tasks.example.job.problem)
    need = jnp.max(jnp.where(lanes.going, lanes.need, 0))
    choice = jnp.sum(need > jnp.asarray(choices[:-1], need.dtype), dtype=jnp.int32)
    return lax.switch(choice, [partial(_round, size) for size in choices], tasks, lanes)


def _task(job: Job) -> _Task:
    run = loop.begin(job)
    state, scales, relative = run.state, run.units.metric, job.tolerance.relative(run.state)
    unit = jnp.where(state.origin.dual_gradient > 0, state.origin.dual_gradient, 1)
    gram = model.gram_at(job.problem, state.point, scales)
    return _Task(job, gram, scales, state.metric, state.origin.gradient, unit, relative, run.limit)


def _first(task: _Task) -> _Lane:
    state, zero = loop.begin(task.job).state, jnp.zeros_like(task.limit)
    going = state.running & (task.limit >= _LEAST_STEPS)
    unknown = state.number(jnp.inf)
    start = _Lane(
        state.point, unknown, unknown, unknown, unknown, state.lipschitz, zero, zero, zero, zero, going
    )
    return _ranked(task, start)


def continued(job: Job, lane: _Lane) -> Run:
    """The run at rest at the lane's point. It is due for a review, unless it took no step."""
    run = loop.begin(job)
    state, x, gradient = run.state, lane.point.x, lane.point.gradient
    certificate = selection.least_certificate(job.problem, state.metric, x, gradient)
    moved = state.replace(
        point=lane.point,
        previous=lane.point,
        subgradient=trees.sub(certificate, gradient),
        residual=jnp.where(lane.steps > 0, lane.residual, jnp.inf),
        lipschitz=lane.lipschitz,
        num_steps=lane.steps,
        num_trials=lane.trials,
        due=state.due + lane.steps,
    )
    deadline = jnp.minimum(lane.steps + FIRST_WINDOW, run.limit)
    return run.replace(state=moved, deadline=deadline, mark=run.mark._replace(step=lane.steps, x=x))


def approach(jobs: Lanes) -> _Lane | None:
    """The lanes after the rounds, or None if they are not of this kind or do not share their Hessian."""
    if not _applies(jobs):
        return None
    tasks = jobs.derived(_task)
    if tasks.structure.unflatten(tasks.shared).gram is None:
        return None

    def order(lanes: _Lane) -> Array:  # lanes with the same needs share a round
        rank = lanes.rounds.astype(jnp.float32) + lanes.need / (lanes.scores.shape[-1] + 1)
        return jnp.where(lanes.going, rank, jnp.inf)

    return in_rounds(tasks, tasks.map(_first), _advance, order, width=_WIDTH)
