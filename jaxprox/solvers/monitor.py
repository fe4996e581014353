"""Seeing a solve: its history and its progress bar."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox.results.solution import History
from jaxprox.solvers import progress_bar
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import BaseSolver, R


def blank(job: Job, state: Any) -> History | None:
    """The history before the first step, if one was asked for."""
    if not job.history:
        return None
    floats, counts = jnp.full(job.length, jnp.nan, state.residual.dtype), jnp.full(job.length, -1, jnp.int32)
    return History(floats, floats, floats, counts, counts)


def _entry(solver: BaseSolver[Any], state: Any) -> History:
    point, residual, lipschitz = solver.observed(state)
    return History(solver.job.problem.objective(point), residual, lipschitz, state.num_trials, state.restarts)


def moved(solver: BaseSolver[R], run: R, state: Any) -> R:
    """The run at the state after a step, which goes into its history. The bar moves on too."""
    job, run, taken = solver.job, run.replace(state=state), state.num_steps - run.first
    if job.progress and not job.batched:  # a batch reports for all its lanes
        progress_bar.tick(taken, job.max_steps, state.residual)
    if run.history is None or not job.length:
        return run
    accepted = (state.retries == 0) & (taken > 0)
    place = jnp.where(accepted, taken - 1, job.length)  # a rejected trial falls off the end
    entry = _entry(*lax.stop_gradient((solver, state)))
    history = jax.tree.map(lambda column, value: column.at[place].set(value, mode="drop"), run.history, entry)
    return run.replace(history=history)
