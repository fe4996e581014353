"""The start of a run, and the loop of steps between two of its termination checks."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.batching import lockstep
from jaxprox.results.status import RUNNING
from jaxprox.solvers import monitor
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import BaseSolver, R
from jaxprox.termination.movement import Trail

SMALL_WORK = 30_000  # entries: the product that a rejected trial repeats then costs less than a nested loop
CAUTION = 0.9  # on the target of the steps, so that the next check is likely to be the last
SETTLED = 0.25  # of the threshold: where unrolled steps stop, so that their one check is sure to pass


def begun(kind: type[R], job: Job, state: Any, target: Array, window: int, **fields: Any) -> R:
    """A run at this state, to be checked at `target` or after `window` steps. `kind` has the `fields`."""
    limit = state.num_steps + job.max_steps
    return kind(
        state=state,
        status=jnp.full((), RUNNING, jnp.int32),
        target=target,
        deadline=jnp.minimum(state.num_steps + window, limit),
        first=state.num_steps,
        limit=limit,
        resumed_at=job.start.num_steps if job.resumed else None,
        history=monitor.blank(job, state),
        fuel=None,
        forward_error=None,
        trail=Trail.at(state, jnp.zeros_like(limit) if job.resumed else None),
        **fields,
    )


def iterated(
    solver: BaseSolver[R],
    run: R,
    stride: Callable[[Any], tuple[Any, int]],
    turn: int,
    lockstepped: bool,
    block: int,
) -> R:
    """The run after strides for as long as it needs steps, or in a batch for at most `turn` steps.

    `stride` gives the next state and the number of steps that it tried. If the lanes are `lockstepped`,
    they go by `lockstep.repeat`. An accelerator takes a `block` of strides at a time.
    """

    def at(carry: tuple[Any, Any, Array]) -> R:
        return run.replace(state=carry[0], history=carry[1]).spending(carry[2])

    def going(carry: tuple[Any, Any, Array]) -> Array:
        return at(carry).needs_steps & (not solver.job.batched or carry[2] < turn)

    def step(carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        state, tried = stride(carry[0])
        return state, monitor.moved(solver, at(carry), state).history, carry[2] + tried

    start = run.state, run.history, jnp.zeros((), jnp.int32)
    return at(lockstep.repeat(going, step, start, lockstepped, block=1 if solver.job.progress else block))
