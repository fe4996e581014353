"""The rule for `vmap`: a rejected trial is a null step, and finished lanes stop costing."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxprox.driver import loop, progress
from jaxprox.driver.job import Job
from jaxprox.driver.run import Run
from jaxprox.driver.working_sets import rounds
from jaxprox.driver.working_sets.state import as_working
from jaxprox.results.status import RUNNING
from jaxprox.tracing.staging import collective_axes

_ROUND = 16  # trials between two choices of the lanes to work on
_LEAST_WIDTH = 8  # lanes in a round: fewer make inefficient products
_WIDTH = 1 / 8  # of all lanes: more would leave many of them idle near the end


class Lanes(NamedTuple):
    """A batch of jobs. `own` has the leaves with a leading axis of lanes, and `shared` the others."""

    own: list[Array | None]
    shared: list[Array | None]
    structure: Any

    def job(self, own: list[Array | None]) -> Job:
        """The job of one lane, from its own leaves."""
        return self.structure.unflatten(a if b is None else b for a, b in zip(self.shared, own, strict=True))

    def map(self, function: Callable[..., Any], own: list[Array | None], *more: Any) -> Any:
        """`function(job, *more)` for each lane."""
        return jax.vmap(lambda own, *more: function(self.job(own), *more))(own, *more)


def _quiet(job: Job) -> Job:
    return job.replace(problem=job.problem.replace(mode="single"), progress=False)


def _advance_some(lanes: Lanes, own: list[Array | None], runs: Run) -> Run:
    """A round on some of the lanes."""
    count = len(runs.status)
    width = min(count, max(_LEAST_WIDTH, math.ceil(count * _WIDTH)))

    def advance(job: Job, run: Run) -> Run:
        return loop.advance(_quiet(job), run, _ROUND)

    if width == count:
        return lanes.map(advance, own, runs)
    # Lanes that lag go first, so that the slow ones do not end up alone.
    lag = jnp.where(runs.status == RUNNING, -runs.state.num_trials.astype(jnp.float32), -jnp.inf)
    chosen = lax.top_k(lag, width)[1]
    moved = lanes.map(advance, *jax.tree.map(lambda leaf: leaf[chosen], (own, runs)))
    return jax.tree.map(lambda whole, part: whole.at[chosen].set(part, unique_indices=True), runs, moved)


def _together(lanes: Lanes, count: int, job: Job) -> Run:
    """All lanes, in rounds on those still running. Lanes split over devices stay where they are."""
    devices = jax.device_count()
    groups = devices if count % devices == 0 else 1
    runs = lanes.map(lambda job: loop.begin(_quiet(job)), lanes.own)
    own, runs = jax.tree.map(
        lambda leaf: leaf.reshape(groups, count // groups, *leaf.shape[1:]), (lanes.own, runs)
    )

    def one_round(runs: Run) -> Run:
        runs = jax.vmap(lambda own, runs: _advance_some(lanes, own, runs))(own, runs)
        if job.progress:
            progress.report(runs.state.num_steps, job.max_steps, runs.best.residual)
        return runs

    runs = lax.while_loop(lambda runs: jnp.any(runs.status == RUNNING), one_round, runs)
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), runs)


def run(job: Job) -> Run:
    """The whole solve, with its own rule under `vmap`. Lanes that exchange values all take every step."""
    return loop.run_alone(job) if collective_axes(job) else _run(job)


@custom_vmap
def _run(job: Job) -> Run:
    if not rounds.applies(job):
        return loop.run_alone(job)
    return rounds.run_in_rounds(job).replace(in_rounds=jnp.asarray(True))


@_run.def_vmap
def _run_lanes(count: int, batched: Any, job: Job) -> tuple[Run, Any]:
    leaves, structure = jax.tree.flatten(job)
    pairs = list(zip(leaves, jax.tree.leaves(batched), strict=True))
    lanes = Lanes(
        [a if own else None for a, own in pairs], [None if own else a for a, own in pairs], structure
    )
    one = lanes.job([a if a is None else jnp.zeros(a.shape[1:], a.dtype) for a in lanes.own])
    if not rounds.applies(one):
        runs = _together(lanes, count, job)
    elif jax.default_backend() == "cpu" and jax.device_count() == 1:
        # Each lane has a working set of its own, and on a CPU those save more than shared products would.
        runs = lax.map(lambda own: run(lanes.job(own)), lanes.own)
    else:
        runs = _together(lanes, count, job)
        runs = runs.replace(
            state=lanes.map(lambda job, state: as_working(job.problem, state), lanes.own, runs.state),
            in_rounds=jnp.zeros(count, bool),
        )
    return runs, jax.tree.map(lambda _: True, runs)
