"""Working sets for many small least squares problems with one matrix, on a CPU.

A round takes a few lanes. Each picks its own columns, and takes lean steps on their part of the shared Gram
matrix, which stays in the cache.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.batching.compaction import compacted_loop
from jaxprox.batching.lanes import Lanes
from jaxprox.driver import loop
from jaxprox.driver.batches import lean
from jaxprox.driver.batches.lean import Iterate
from jaxprox.driver.job import Job
from jaxprox.driver.run import Run
from jaxprox.linops.dense import DenseMatrix
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import products, sums
from jaxprox.problem.problem import Point, Problem
from jaxprox.scaling.metric import Metric
from jaxprox.solvers.working_sets import model, rounds
from jaxprox.sparsity import selection
from jaxprox.termination.stall import PROGRESS
from jaxprox.tracing.devices import on_one_cpu

_WIDTH = 32  # lanes in a round: their Gram matrices then fit in the second-level cache
_MOST_SAMPLES, _LEAST_COLUMNS = 128, 96  # beyond these, a working set saves too little
_MOST_COLUMNS = 2048  # the Gram matrix of more would cost more than the solves
_SHARES, _SMALLEST, _ALIGNMENT = (0.375, 0.7, 1), 16, 8  # the sizes, as shares of the samples
_LEAST_STEPS = 200  # a lane that may take fewer is better served by steps on all columns
_ROOM, _GROWTH = 4, 0.3  # room for violators: this many, and this share of the support
_LOOSE_GAIN = 0.02  # on the residual, for a set that leaves violators out
_TRIALS = 24  # more for each round that a lane has had, so that a hard one keeps its momentum
_STRAGGLERS = 0.15  # the share of its lanes that a round does not wait for
_PATIENCE = 3  # rounds without progress, after which a lane is left to the usual loop
_ROWS = 16  # of a table of scores: XLA takes the maxima of such short columns with vector instructions
_NONE = Point(None)  # between rounds a lane is at rest, and keeps no predecessor


class _Task(NamedTuple):
    """`gram` is the Hessian in the variables of `scales`, and `unit` the scaled norm of ∇f(x0)."""

    lean: lean.Task
    gram: Array
    scales: Metric
    unit: Array


class Lane(NamedTuple):
    """A lane between rounds.

    Attributes:
        iterate: Its steps so far. The point has its gradient, and the residual is exact.
        scores: The rank of each column.
        wanted: The number of columns that are in use or violate optimality.
        need: The number that its next working set should have.
        goal: The residual at which it is done.
        least: The least residual so far.
        idle: The rounds since that.
        rounds: All its rounds.
    """

    iterate: Iterate
    scores: Array
    wanted: Array
    need: Array
    goal: Array
    least: Array
    idle: Array
    rounds: Array


def _sizes(problem: Problem) -> list[int]:
    samples, columns = problem.f.stored_matrix.shape
    wanted = (min(max(share * samples, _SMALLEST), columns / 2) for share in _SHARES)
    return sorted({_ALIGNMENT * math.ceil(size / _ALIGNMENT) for size in wanted})


def _applies(jobs: Lanes) -> bool:
    if not (on_one_cpu() and lean.applies(jobs) and rounds.is_possible(job := jobs.example)):
        return False
    f = job.problem.f
    samples, columns = f.stored_matrix.shape
    small = samples <= _MOST_SAMPLES and max(_LEAST_COLUMNS, 2 * samples) <= columns <= _MOST_COLUMNS
    return small and f.quadratic and f.has_gram and isinstance(f.stored_matrix, DenseMatrix)


def _ranked(task: _Task, iterate: Iterate, least: Array, idle: Array, count: Array) -> Lane:
    """The lane at an iterate, with the scores of its columns, and with whether it needs another round."""
    problem, metric, x = task.lean.problem, task.lean.metric, iterate.point.x
    point = problem.point(x)
    scores, support, wanted = selection.priorities(problem, metric, x, point.gradient, task.unit)
    vectors = selection.least_certificate(problem, metric, x, point.gradient), point.gradient, metric.weigh(x)
    residual, slope, size = map(jnp.sqrt, sums(*(products(vector, vector) for vector in vectors)))
    goal = jnp.maximum(lean.target(task.lean, iterate, slope), trees.epsilon(x) * iterate.lipschitz * size)
    better = residual < PROGRESS * least
    least, idle = jnp.where(better, residual, least), jnp.where(better, 0, idle + 1)
    going = iterate.going & (residual > goal) & (idle < _PATIENCE)
    going &= (iterate.steps < task.lean.limit) & (support <= _sizes(problem)[-1])
    iterate = iterate._replace(point=point, previous=_NONE, residual=residual, going=going)
    return Lane(
        iterate,
        scores,
        wanted,
        jnp.minimum(wanted, support + _ROOM + _GROWTH * support),
        goal,
        least,
        idle,
        count,
    )


def best_columns(scores: Array, count: int) -> Array:
    """The places of the `count` highest scores, which are compared to three or four digits.

    For many short lanes, repeated maxima are several times quicker than the heap of `top_k`. Each score
    becomes a whole number in the same order, whose last bits hold its place.
    """
    mask = 2 ** (len(scores) - 1).bit_length() - 1
    bits = lax.bitcast_convert_type(jnp.where(scores > 0, scores, 0), jnp.int32)
    keys = (bits | mask) - jnp.arange(len(scores), dtype=jnp.int32)
    keys = jnp.pad(keys, (0, -len(keys) % _ROWS), constant_values=-1).reshape(_ROWS, -1)

    def next_below(last: Array, _: None) -> tuple[Array, Array]:
        key = jnp.max(lax.optimization_barrier(jnp.max(jnp.where(keys < last, keys, -1), axis=0)))
        return key, key

    return mask - (lax.scan(next_below, jnp.int32(np.iinfo(np.int32).max), length=count)[1] & mask)


def _on_columns(size: int, task: _Task, lane: Lane) -> tuple[Array, lean.Task, Array, Iterate]:
    """A lane's columns, and the task, the goal and the start on them."""
    point = lane.iterate.point
    subset = selection.Subset(task.lean.problem, best_columns(lane.scores, size))
    small, x, order = subset.restricted(point.x), subset.take(point.x), len(task.gram)
    layout = small.f.model_layout
    rows = jnp.append(subset.rows, np.int32(order - 1)) if layout.intercept else subset.rows
    entries = task.gram.ravel().at[rows[:, None] * order + rows[None]]
    gram = entries.get(mode="promise_in_bounds", wrap_negative_indices=False)
    f = model.Model(gram, subset.metric(task.scales), x, subset.take(point.gradient), task.unit, layout)
    own = task.lean._replace(problem=small.replace(f=f), metric=subset.metric(task.lean.metric))
    goal = jnp.maximum(lane.goal / 2, jnp.where(lane.wanted > size, _LOOSE_GAIN * lane.iterate.residual, 0))
    start = Point(x, trees.zeros_like(x))
    return subset.rows, own, goal, lane.iterate._replace(point=start, previous=start)


def _moved(task: _Task, lane: Lane, end: Iterate) -> Lane:
    return _ranked(task, end._replace(going=lane.iterate.going), lane.least, lane.idle, lane.rounds + 1)


def _solved(size: int, tasks: Lanes, lanes: Lane) -> Iterate:
    """The lanes after their steps on working sets of this size, at rest and with no caches."""
    rows, own, goals, start = tasks.map(partial(_on_columns, size), lanes)
    most = _TRIALS * (1 + jnp.max(jnp.where(start.going, lanes.rounds, 0)))
    stragglers = jnp.floor(_STRAGGLERS * jnp.sum(start.going, dtype=jnp.float32))
    end, _ = lax.while_loop(
        lambda carry: (jnp.sum(carry[0].going, dtype=jnp.float32) > stragglers) & (carry[1] < most),
        lambda carry: (jax.vmap(lean.two_steps)(own, goals, carry[0]), carry[1] + 2),
        (start, jnp.zeros_like(most)),
    )

    def whole(task: _Task, rows: Array, small: PyTree, before: Iterate) -> Point:
        x = selection.Subset(task.lean.problem, rows).put(small, before.point.x)
        return Point(trees.where(before.going, x, before.point.x))

    point = tasks.map(whole, rows, end.point.x, lanes.iterate)
    return end._replace(point=point, previous=_NONE, momentum=start.momentum)


def _round(tasks: Lanes, lanes: Lane) -> Lane:
    sizes = _sizes(tasks.example.lean.problem)
    need = jnp.max(jnp.where(lanes.iterate.going, lanes.need, 0))
    choice = jnp.sum(need > jnp.asarray(sizes[:-1], need.dtype), dtype=jnp.int32)
    return tasks.map(
        _moved, lanes, lax.switch(choice, [partial(_solved, size) for size in sizes], tasks, lanes)
    )


def _task(job: Job) -> _Task:
    run = loop.begin(job)
    scales, unit = run.units.metric, run.state.origin.dual_gradient
    gram = model.gram_at(job.problem, run.state.point, scales)
    return _Task(lean.task_of(job), gram, scales, jnp.where(unit > 0, unit, 1))


def approach(jobs: Lanes) -> Lane | None:
    """The lanes after the rounds, or None if they are not of this kind or do not share their Hessian."""
    if not _applies(jobs):
        return None
    tasks = jobs.derived(_task)
    if tasks.common.gram is None:
        return None

    def first(task: _Task, start: Iterate) -> Lane:
        start = start._replace(going=start.going & (task.lean.limit >= _LEAST_STEPS))
        return _ranked(task, start, start.residual, start.steps, start.steps)

    def order(lanes: Lane) -> Array:  # lanes with the same needs share a round
        rank = lanes.rounds.astype(jnp.float32) + lanes.need / (lanes.scores.shape[-1] + 1)
        return jnp.where(lanes.iterate.going, rank, jnp.inf)

    return compacted_loop(tasks, tasks.map(first, jobs.map(lean.first_iterate)), _round, order, width=_WIDTH)


def continued(job: Job, lane: Lane) -> Run:
    """The run of the usual loop. Its certificate is known, so a lane that is done needs no further step."""
    end = lane.iterate
    run, gradient = lean.continued(job, end), end.point.gradient
    certificate = selection.least_certificate(job.problem, run.state.metric, end.point.x, gradient)
    residual = jnp.where(end.steps > 0, end.residual, jnp.inf)
    return run.replace(
        state=run.state.replace(subgradient=trees.sub(certificate, gradient), residual=residual)
    )
