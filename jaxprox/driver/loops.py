"""The three loops that run a solver: for one problem, for a batch, and for reverse mode."""

import functools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.compaction import SHARE, compacted_loop
from jaxprox.batching.lanes import Lanes, with_rule
from jaxprox.numerics import trees
from jaxprox.numerics.platform import on_one_cpu
from jaxprox.solvers import progress_bar
from jaxprox.solvers.protocol import BaseSolver, R, Run
from jaxprox.tracing.staging import collective_axes

Passes = Literal["none", "one", "all"]
"""How many passes to make. "all" goes on until the run has a verdict or has no fuel."""

_CACHED = 2**14  # entries of x in all: the dozen such vectors of a step then fit in a second-level cache
_LEAST_WIDTH = 32  # lanes, for efficient products
_MOST_TURNS = 32  # to reach every lane, since each choice of lanes looks at them all


def _going(run: Run) -> Array:
    return run.running & run.fuelled


def _one_pass(solver: BaseSolver[R], run: R) -> R:
    for stage in solver.stages():
        run = stage.work(run)
    return run


def _alone(passes: Passes, solver: BaseSolver[R], run: R | None) -> R:
    """The loop for one problem."""
    if run is None and passes == "all":
        run = _alone(passes, solver, solver.init(deferred=True))
        return run.replace(pending=None) if hasattr(run, "pending") else run
    run = solver.init() if run is None else run
    if passes == "all":
        return lax.while_loop(_going, functools.partial(_one_pass, solver), run)
    return _one_pass(solver, run) if passes == "one" else run


def _width(solvers: Lanes) -> int | None:
    """The lanes that a CPU works on at a time: few enough to stay in its cache. None is the usual share."""
    cached = _CACHED // max(trees.size(solvers.example.job.x0), 1)
    width = max(cached, _LEAST_WIDTH, solvers.count // _MOST_TURNS)
    return width if on_one_cpu() and width < SHARE * solvers.count else None


def _one_stage(solvers: Lanes, place: int, runs: Any) -> Any:
    """The runs once none needs this stage. Only those that still need it are worked on."""
    solver = solvers.example
    stage = solver.stages()[place]

    def work(solvers: Lanes, runs: Any) -> Any:
        return solvers.map(lambda solver, run: solver.stages()[place].work(run), runs)

    def rank(runs: Any) -> Array:
        return jnp.where(stage.due(runs), stage.rank(runs).astype(jnp.float32), jnp.inf)

    def report(runs: Any) -> None:
        progress_bar.report(runs.state.num_steps - runs.first, runs.limit - runs.first, runs.state.residual)

    watched = report if solver.job.progress and stage.takes_steps else None
    return compacted_loop(solvers, runs, work, rank, watched, width=stage.width or _width(solvers))


def _together(passes: Passes, lanes: Lanes) -> Any:
    """The loop for a batch. All lanes get through a stage before any goes on to the next."""
    given = lanes.derived(lambda pair: pair[0])
    solvers = given.example.for_lanes(given)
    if solvers is None:
        return lax.map(lambda own: _alone(passes, *lanes.tree(own)), lanes.own)

    def one_pass(runs: Any) -> Any:
        for place in range(len(solvers.example.stages())):
            runs = _one_stage(solvers, place, runs)
        return runs

    runs = lanes.map(lambda pair: pair[1])
    runs = solvers.map(lambda solver: solver.init()) if runs is None else runs
    if passes == "all":
        return lax.while_loop(lambda runs: jnp.any(_going(runs)), one_pass, runs)
    return one_pass(runs) if passes == "one" else runs


def _checkpointed(solver: BaseSolver[R], run: R, length: int) -> R:
    """The loop that reverse mode can pass through. It keeps about 2√length runs."""

    @jax.checkpoint
    def one_pass(run: R, _: None) -> tuple[R, None]:
        return _one_pass(solver, run), None

    block = max(1, math.isqrt(length))

    @jax.checkpoint
    def one_block(run: R, _: None) -> tuple[R, None]:
        return lax.scan(one_pass, run, length=block)[0], None

    return lax.scan(one_block, run, length=math.ceil(length / block))[0]


@functools.cache
def _with_rule(passes: Passes) -> Any:
    return with_rule(lambda pair: _alone(passes, *pair), functools.partial(_together, passes))


def looped(solver: BaseSolver[R], run: R | None, passes: Passes) -> R:
    """The run after these passes. None stands for the solver's first run."""
    job = solver.job
    if job.adjoint == "unrolled" and passes == "all":
        assert job.length is not None
        return _checkpointed(solver, solver.init() if run is None else run, job.length)
    if job.adjoint == "unrolled" or collective_axes(job):  # lanes that exchange values all take every step
        return _alone(passes, solver, run)
    return _with_rule(passes)((solver, lax.stop_gradient(run)))
