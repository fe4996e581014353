"""A batch of solves. A rejected trial is a null step, so that no lane waits for another's line search."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver import loop, progress
from jaxprox.driver.batches.lanes import Lanes, on_one_cpu, with_rule
from jaxprox.driver.batches.rounds import in_rounds
from jaxprox.driver.job import Job
from jaxprox.driver.run import Run
from jaxprox.driver.working_sets import rounds
from jaxprox.driver.working_sets.state import as_working
from jaxprox.results.status import RUNNING
from jaxprox.tracing.staging import collective_axes

_ROUND = 16  # trials between two choices of the lanes to work on


def _quiet(job: Job) -> Job:
    return job.replace(problem=job.problem.replace(mode="single"), progress=False)


def _advance(lanes: Lanes, runs: Run) -> Run:
    return lanes.map(lambda job, run: loop.advance(_quiet(job), run, _ROUND), runs)


def _trials(runs: Run) -> Array:
    return jnp.where(runs.status == RUNNING, runs.state.num_trials.astype(jnp.float32), jnp.inf)


def _on_all_columns(lanes: Lanes) -> Run:
    jobs = lanes.tree(lanes.own)

    def report(runs: Run) -> None:
        progress.report(runs.state.num_steps, jobs.max_steps, runs.best.residual)

    runs = lanes.map(lambda job: loop.begin(_quiet(job)))
    return in_rounds(lanes, runs, _advance, _trials, report if jobs.progress else None)


def _alone(job: Job) -> Run:
    if not rounds.applies(job):
        return loop.run_alone(job)
    return rounds.run_in_rounds(job).replace(in_rounds=jnp.asarray(True))


def _together(lanes: Lanes) -> Run:
    if not rounds.applies(lanes.example):
        return _on_all_columns(lanes)
    if on_one_cpu():  # each lane has a working set of its own, and those save more than shared products would
        return lax.map(lambda own: _alone(lanes.tree(own)), lanes.own)
    runs = _on_all_columns(lanes)
    states = lanes.map(lambda job, state: as_working(job.problem, state), runs.state)
    return runs.replace(state=states, in_rounds=jnp.zeros(lanes.count, bool))


_run = with_rule(_alone, _together)


def run(job: Job) -> Run:
    """The whole solve, with its own rule under `vmap`. Lanes that exchange values all take every step."""
    return loop.run_alone(job) if collective_axes(job) else _run(job)
