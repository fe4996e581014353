"""Running a solve in spells of a fraction of a second, so that Python can act on Ctrl-C between them.

Compiled code cannot be interrupted. So a solve that no `jit` encloses gets fuel for one spell at a time. A
pause for fuel changes no iterate.
"""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxprox.batching.lanes import in_any_lane
from jaxprox.driver.execute import launcher, program
from jaxprox.driver.loops import looped
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import is_traced
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import BaseSolver, Run
from jaxprox.tracing.jaxprs import is_outermost

_SPELL = 0.25  # seconds: a pause costs under a thousandth of this, and a spell may be 8 times too long
_FIRST_FUEL = 4.0  # trials, for a program whose pace is not known yet
_MOST_GROWTH = 8  # of the fuel from one spell to the next, since a short spell is timed poorly
_MOST_FUEL = 2.0**23  # float32 counts exactly up to here
_SMALL = 2**15  # entries: so few take microseconds to copy, and are cheap to keep in a blank run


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


Finish = Callable[[Job, Run | None], Any]


@functools.cache
def _in_one(finish: Finish) -> Callable[..., Any]:
    """The start, a spell and the finish as one program, so that a short solve is one call."""

    def solve(job: Job, run: Run, fuel: Array, fresh: Array) -> tuple[Run, Array, Any]:
        run, running = _spell(job, lax.cond(fresh, lambda: _deferred_start(job), lambda: run), fuel)
        return run, running, finish(job, run)

    return jax.jit(solve)


@dataclasses.dataclass
class _Known:
    """What is known of jobs with one signature: the fuel for a spell, and zeros in the shape of a run."""

    fuel: float = _FIRST_FUEL
    blank: Run | None = None


@functools.lru_cache(maxsize=128)
def _known(signature: Any) -> _Known:
    return _Known()


def _can_pause(job: Job) -> bool:
    """Whether Python gets to see values. Several processes would not agree on the length of a spell."""
    if job.adjoint == "unrolled" or jax.process_count() > 1:
        return False
    return is_outermost() or not is_traced(jnp.zeros((), bool) | False)


def interruptibly(finish: Finish, job: Job) -> Any:
    """The jitted `finish(job, run)` for the job's finished run, or for None if the job cannot pause."""
    call = launcher(job)
    if not _can_pause(job):
        return call(finish, job, None)
    leaves, structure = jax.tree.flatten(job)
    leaves = [jax.device_put(a) if isinstance(a, np.ndarray) and a.size > _SMALL else a for a in leaves]
    job, traced = jax.tree.unflatten(structure, leaves), is_traced(leaves)  # each spell would copy those anew
    frozen = lax.stop_gradient(job) if traced else job
    placed = next(
        (leaf.sharding for leaf in leaves if not traced and getattr(leaf, "committed", False)), None
    )
    known = _known((structure, placed, *((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)))
    on_one_device = jax.device_count() == 1 and not isinstance(placed, NamedSharding)
    in_one = not (traced or job.progress) and on_one_device and trees.size(job.x0) <= _SMALL
    if in_one and known.blank is None:
        shapes = _deferred_start.eval_shape(job)
        known.blank = jax.device_put(jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes), placed)
    run = known.blank if in_one else call(_start if traced else _deferred_start, frozen)
    for spell in itertools.count():
        begun, fuel = time.perf_counter(), np.float32(known.fuel)
        if in_one:
            run, running, result = call(_in_one(finish), job, run, fuel, spell == 0)
        else:
            run, running = call(_spell, frozen, run, fuel)
        if not running:
            return result if in_one else call(finish, job, run)
        growth = min(_SPELL / (time.perf_counter() - begun), _MOST_GROWTH)
        known.fuel = min(max(growth * known.fuel, 1), _MOST_FUEL)
