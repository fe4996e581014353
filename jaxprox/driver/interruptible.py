"""Running a solve in short calls of its compiled loop, so that Python can act on Ctrl-C between them.

Compiled code cannot be interrupted. So a solve that no `jit` encloses gets *fuel*, a number of trials, and
returns to Python when that is spent. One such call is a *spell*. A pause changes no iterate.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxprox.batching.lanes import in_any_lane
from jaxprox.driver.execute import launcher, program
from jaxprox.driver.loops import looped
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, is_traced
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
def _spell(job: Job, solver: BaseSolver[Any], run: Run, fuel: Array) -> tuple[Run, Array, Array]:
    run = looped(solver, run.replace(fuel=fuel), "all")
    return run.replace(fuel=None), in_any_lane(run.running), run.fuel


def spell(job: Job, run: Run | None, fresh: Array, fuel: Array) -> tuple[Run, Array, Array]:
    """The run after a spell, whether it goes on, and the fuel left. If `fresh`, a new run takes its place."""
    start = functools.partial(_deferred_start, job)
    return _spell(job, start() if run is None else lax.cond(fresh, start, lambda: run), fuel)


@dataclasses.dataclass
class Pace:
    """What is remembered between calls with the same types: the fuel for a spell, and its blank inputs."""

    fuel: float = _FIRST_FUEL
    blank: Any = None

    def spells(self) -> Iterator[np.float32]:
        """The fuel for one spell after another. It adapts to the time that the loop over them takes."""
        while True:
            begun = time.perf_counter()
            yield np.float32(self.fuel)
            growth = min(_SPELL / (time.perf_counter() - begun), _MOST_GROWTH)
            self.fuel = min(max(growth * self.fuel, 1), _MOST_FUEL)


@functools.lru_cache(maxsize=128)
def _pace(signature: Any) -> Pace:
    return Pace()


class Arguments(NamedTuple):
    """The arguments of a program that runs in spells.

    Attributes:
        values: The pytree, with its large arrays on a device, since each spell would copy them anew.
        pace: That of the program for arguments of these types.
        traced: Whether a bare `grad` or `vmap` encloses the call.
        placed: Where the arguments are, if the user chose that.
    """

    values: PyTree
    pace: Pace
    traced: bool
    placed: Any

    @classmethod
    def of(cls, function: Callable[..., Any], values: PyTree) -> "Arguments":
        """These arguments of this program."""
        leaves, structure = jax.tree.flatten(values)
        leaves = [jax.device_put(a) if isinstance(a, np.ndarray) and a.size > _SMALL else a for a in leaves]
        traced = is_traced(leaves)
        placed = next((a.sharding for a in leaves if not traced and getattr(a, "committed", False)), None)
        types = ((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        pace = _pace((function, structure, placed, *types))
        return cls(jax.tree.unflatten(structure, leaves), pace, traced, placed)

    @property
    def plain(self) -> bool:
        """Whether they are values on one device. `zeros` then have the very types that a spell returns."""
        return not self.traced and jax.device_count() == 1 and not isinstance(self.placed, NamedSharding)

    def zeros(self, shapes: PyTree) -> PyTree:
        """Arrays of these shapes and dtypes, beside the arguments. NumPy makes them without compiling."""

        def zeros(like: Any) -> Any:
            return (np if isinstance(like.dtype, np.dtype) else jnp).zeros(like.shape, like.dtype)

        return jax.device_put(jax.tree.map(zeros, shapes), self.placed)


def can_pause(job: Job) -> bool:
    """Whether Python gets to see values. Several processes would not agree on the length of a spell."""
    if job.adjoint == "unrolled" or jax.process_count() > 1:
        return False
    return is_outermost() or not is_traced(jnp.zeros((), bool) | False)


Finish = Callable[[Job, Run | None], Any]


@functools.cache
def _in_one(finish: Finish) -> Callable[..., Any]:
    """The start, a spell and the finish as one program, so that a short solve is one call."""

    def solve(job: Job, run: Run, fresh: Array, fuel: Array) -> tuple[Run, Array, Any]:
        run, running, _ = spell(job, run, fresh, fuel)
        return run, running, finish(job, run)

    return jax.jit(solve)


def interruptibly(finish: Finish, job: Job) -> Any:
    """Runs the job in spells, and returns `finish(job, run)`.

    If the job cannot pause, `run` is None, and `finish` makes the whole solve.
    """
    call = launcher(job)
    if not can_pause(job):
        return call(finish, job, None)
    job, pace, traced, _ = arguments = Arguments.of(finish, job)
    if arguments.plain and not job.progress and trees.size(job.x0) <= _SMALL:
        run = pace.blank = pace.blank or arguments.zeros(_deferred_start.eval_shape(job))
        for count, fuel in enumerate(pace.spells()):
            run, running, result = call(_in_one(finish), job, run, count == 0, fuel)
            if not running:
                return result
    frozen = lax.stop_gradient(job) if traced else job
    run = call(_start if traced else _deferred_start, frozen)
    for fuel in pace.spells():
        run, running, _ = call(_spell, frozen, run, fuel)
        if not running:
            return call(finish, job, run)
