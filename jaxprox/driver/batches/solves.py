"""A batch of solves. A rejected trial is a null step, so that no lane waits for another's line search."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.compaction import SHARE, compacted_loop
from jaxprox.batching.lanes import Lanes, with_rule
from jaxprox.driver import loop, progress
from jaxprox.driver.batches import lean, working_sets
from jaxprox.driver.batches.products import with_transposes
from jaxprox.driver.job import Job
from jaxprox.driver.run import Run
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.results.status import RUNNING
from jaxprox.solvers.working_sets import rounds
from jaxprox.solvers.working_sets.state import as_working
from jaxprox.tracing.devices import on_one_cpu
from jaxprox.tracing.staging import collective_axes

_BLOCK = 64  # lanes that are reviewed at a time after their working sets
_ROUND = 16  # trials between two choices of the lanes to work on
_SPLIT_ROUND = 64  # the same for split problems, which take many more
_NARROW = 32  # lanes in a round on a CPU: enough for efficient products
_MOST_ROUNDS = 32  # to reach every lane, since each choice looks at them all


def _quiet(job: Job) -> Job:
    return job.replace(problem=job.problem.replace(mode="single"), progress=False)


def _stepped(lanes: Lanes, runs: Run, width: int | None) -> Run:
    """The runs once each is due for a review.

    A few hard lanes often take most of these steps. A CPU pays for each idle lane beside them, so its
    rounds are narrow.
    """
    jobs = lanes.tree(lanes.own)
    length = _SPLIT_ROUND if jobs.is_split else _ROUND
    if width is None and on_one_cpu() and lanes.count * SHARE > _NARROW:
        width = max(_NARROW, lanes.count // _MOST_ROUNDS)

    def advance(lanes: Lanes, runs: Run) -> Run:
        return lanes.map(lambda job, run: loop.take_steps(_quiet(job), run, length), runs)

    def trials(runs: Run) -> Array:
        return jnp.where(loop.is_stepping(runs), runs.state.num_trials.astype(jnp.float32), jnp.inf)

    def report(runs: Run) -> None:
        progress.report(runs.state.num_steps, jobs.max_steps, runs.best.residual)

    return compacted_loop(lanes, runs, advance, trials, report if jobs.progress else None, width=width)


def _reviewed(lanes: Lanes, runs: Run, width: int | None) -> Run:
    """The runs after a review of each that has not finished."""

    def once(job: Job, carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, due = carry
        return trees.where(due, loop.reviewed(_quiet(job), run, due), run), jnp.zeros_like(due)

    def waiting(carry: tuple[Run, Array]) -> Array:
        return jnp.where(carry[1], 0.0, jnp.inf)

    carry = runs, runs.status == RUNNING
    return compacted_loop(lanes, carry, lambda lanes, carry: lanes.map(once, carry), waiting, width=width)[0]


def _on_all_columns(lanes: Lanes, runs: Run, width: int | None = None) -> Run:
    """The finished runs. A review costs several steps, so it is made only when all lanes are due."""

    def to_next_review(runs: Run) -> Run:
        return _reviewed(lanes, _stepped(lanes, runs, width), width)

    return lax.while_loop(lambda runs: jnp.any(runs.status == RUNNING), to_next_review, runs)


def _after_working_sets(lanes: Lanes, near: PyTree) -> Run:
    return _on_all_columns(lanes, lanes.map(working_sets.continued, near), _BLOCK)


def _first_runs(lanes: Lanes) -> Run:
    if lean.applies(lanes):
        return lanes.map(lean.continued, lean.approach(lanes))
    return lanes.map(lambda job: loop.begin(_quiet(job)))


def _alone(job: Job) -> Run:
    if rounds.applies(job):
        return rounds.run_in_rounds(job).replace(in_rounds=jnp.asarray(True))
    return loop.run_alone(job).replace(in_rounds=jnp.asarray(False) if rounds.is_possible(job) else None)


def _together(given: Lanes) -> Run:
    lanes = with_transposes(given) if on_one_cpu() else given
    large, near = rounds.applies(lanes.example), working_sets.approach(lanes)
    if near is not None:
        runs = lanes.in_blocks(_after_working_sets, near, _BLOCK)
    elif large and on_one_cpu():  # a lane's own working sets save more than shared products would
        return lax.map(lambda own: _alone(given.tree(own)), given.own)
    else:
        runs = _on_all_columns(lanes, _first_runs(lanes))
    if large:
        runs = runs.replace(state=lanes.map(lambda job, state: as_working(job.problem, state), runs.state))
    possible = rounds.is_possible(lanes.example)
    return runs.replace(in_rounds=jnp.full(lanes.count, near is not None) if possible else None)


_run = with_rule(_alone, _together)


def run(job: Job) -> Run:
    """The whole solve, with its own rule under `vmap`. Lanes that exchange values all take every step."""
    return loop.run_alone(job) if collective_axes(job) else _run(job)
