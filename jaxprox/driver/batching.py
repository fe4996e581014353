"""The rule for `vmap`: a rejected trial is a null step, and finished lanes stop costing."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxprox.core.status import RUNNING
from jaxprox.driver import loop, progress
from jaxprox.driver.job import Job
from jaxprox.driver.loop import Run

_ROUND = 32  # trials between two choices of the lanes to work on


def _width(lanes: int) -> int:
    """The lanes worked on at once: enough for efficient matrix products, few enough to leave little idle."""
    return min(lanes, max(8, math.ceil(lanes / 8)))


def _over_lanes(function: Callable[..., Any], job: Job, batched: Any, size: int, *more: Any) -> Any:
    leaves, structure = jax.tree.flatten(job)
    flat_axes = [0 if flag else None for flag in jax.tree.leaves(batched)]
    return jax.vmap(
        lambda leaves, *more: function(structure.unflatten(leaves), *more),
        (flat_axes, *[0] * len(more)),
        axis_size=size,
    )(leaves, *more)


def _per_lane(function: Callable[[Array], Array], job: Job, batched: Any) -> Job:
    return jax.tree.map(lambda leaf, flag: function(leaf) if flag else leaf, job, batched)


def run_lanes(job: Job, batched: Any, lanes: int) -> Run:
    """All lanes, in rounds that each take some of those still running. Shared leaves are never copied."""
    quiet = job.replace(problem=job.problem.replace(mode="single"), progress=False)
    batched = jax.tree.unflatten(jax.tree.structure(quiet), jax.tree.leaves(batched))
    width = _width(lanes)

    def advance(job: Job, run: Run) -> Run:
        return loop.advance(job, run, _ROUND)

    def one_round(runs: Run) -> Run:
        if width == lanes:
            runs = _over_lanes(advance, quiet, batched, lanes, runs)
        else:
            # Lanes that lag go first, so that the slow ones do not end up alone.
            lag = jnp.where(runs.status == RUNNING, -runs.state.num_trials.astype(jnp.float32), -jnp.inf)
            chosen = lax.top_k(lag, width)[1]
            some = _per_lane(lambda leaf: leaf[chosen], quiet, batched)
            moved = _over_lanes(advance, some, batched, width, jax.tree.map(lambda leaf: leaf[chosen], runs))
            runs = jax.tree.map(
                lambda whole, part: whole.at[chosen].set(part, unique_indices=True), runs, moved
            )
        if job.progress:
            progress.report(runs.state.num_steps, job.max_steps, runs.best.residual)
        return runs

    return lax.while_loop(
        lambda runs: jnp.any(runs.status == RUNNING),
        one_round,
        _over_lanes(loop.begin, quiet, batched, lanes),
    )


def batchable(run_alone: Callable[[Job], Run]) -> Callable[[Job], Run]:
    """`run_alone`, with this file's rule under `vmap`."""
    run = custom_vmap(run_alone)

    @run.def_vmap
    def rule(lanes: int, batched: Any, job: Job) -> tuple[Run, Any]:
        runs = run_lanes(job, batched[0], lanes)
        return runs, jax.tree.map(lambda _: True, runs)

    return run
