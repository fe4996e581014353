"""Running a solve in spells of a fraction of a second, so that Python can act on Ctrl-C between them.

Compiled code cannot be interrupted. So a solve that no `jit` encloses gets fuel for one spell at a time. A
pause for fuel changes no iterate.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.batching.lanes import in_any_lane
from jaxprox.driver.execute import launcher, program
from jaxprox.driver.loops import looped
from jaxprox.numerics.dtypes import is_traced
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import BaseSolver, Run
from jaxprox.tracing.jaxprs import is_outermost

_SPELL = 0.25  # seconds: a pause costs under a thousandth of this, and a spell may be 8 times too long
_FIRST_FUEL = 4.0  # trials, for a program whose pace is not known yet
_MOST_GROWTH = 8  # of the fuel from one spell to the next, since a short spell is timed poorly
_MOST_FUEL = 2.0**23  # float32 counts exactly up to here


@program
def _deferred_start(job: Job, solver: BaseSolver[Any], _: None) -> Run:
    return solver.init(deferred=True)


@program
def _start(job: Job, solver: BaseSolver[Any], _: None) -> Run:
    return looped(solver, None, "none")


@program
def _spell(job: Job, solver: BaseSolver[Any], run: Run, fuel: Array) -> tuple[Run, Array]:
    run = looped(solver, run.replace(fuel=fuel), "all")
    return run.replace(fuel=None), in_any_lane(run.running)


@functools.lru_cache(maxsize=256)
def _pace(signature: Any) -> list[float]:
    """The fuel for one spell of such a job, as last measured. With it, a short solve never pauses."""
    return [_FIRST_FUEL]


def _can_pause(job: Job) -> bool:
    """Whether Python gets to see values. Several processes would not agree on the length of a spell."""
    if job.adjoint == "unrolled" or jax.process_count() > 1:
        return False
    return is_outermost() or not is_traced(jnp.zeros((), bool) | False)


def interruptibly(finish: Callable[[Job, Run | None], Any], job: Job) -> Any:
    """The jitted `finish(job, run)` for the job's finished run, or for None if the job cannot pause."""
    call = launcher(job)
    if not _can_pause(job):
        return call(finish, job, None)
    leaves, structure = jax.tree.flatten(job)
    leaves = [jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.ndim else leaf for leaf in leaves]
    job = jax.tree.unflatten(structure, leaves)
    frozen = lax.stop_gradient(job) if is_traced(leaves) else job
    run = call(_start if is_traced(frozen) else _deferred_start, frozen)
    pace = _pace((structure, *map(np.shape, leaves), np.shape(run.status)))
    while True:
        begun = time.perf_counter()
        run, running = call(_spell, frozen, run, np.float32(pace[0]))
        if not running:
            return call(finish, job, run)
        growth = min(_SPELL / (time.perf_counter() - begun), _MOST_GROWTH)
        pace[0] = min(max(growth * pace[0], 1), _MOST_FUEL)
