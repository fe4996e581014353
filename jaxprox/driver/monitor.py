"""Seeing a solve: its history and its progress bar."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver import progress
from jaxprox.driver.job import Job
from jaxprox.results.solution import History
from jaxprox.stepping.state import State


def blank(job: Job, state: State) -> History | None:
    """The history before the first step, if one was asked for."""
    if not job.history:
        return None
    floats, counts = jnp.full(job.length, jnp.nan, state.lipschitz.dtype), jnp.full(job.length, -1, jnp.int32)
    return History(floats, floats, floats, counts, counts)


def entry(job: Job, state: State) -> History:
    """The history's entry for this state."""
    problem, state = lax.stop_gradient((job.problem, state))
    point, residual, lipschitz = job.method.observed(problem, state)
    return History(problem.objective(point), residual, lipschitz, state.num_trials, state.restarts)


def record(job: Job, history: History | None, state: State, limit: Array) -> History | None:
    """The history with this step in it. The bar moves on too."""
    taken = state.num_steps - (limit - job.max_steps)
    if job.progress:
        progress.tick(taken, job.max_steps, state.residual)
    if history is None or not job.length:
        return history
    accepted = (state.retries == 0) & (taken > 0)
    place = jnp.where(accepted, taken - 1, job.length)  # a rejected trial falls off the end
    return jax.tree.map(
        lambda column, value: column.at[place].set(value, mode="drop"), history, entry(job, state)
    )
