"""The compiled programs of a solve."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox.detection.detect import has_known_structure
from jaxprox.driver.loops import looped
from jaxprox.driver.solution import solution_of
from jaxprox.numerics import platform
from jaxprox.numerics.dtypes import PyTree, full_precision, held_exactly
from jaxprox.results.solution import Solution
from jaxprox.solvers.choice import prepared, solver_for
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import BaseSolver, Run
from jaxprox.tracing.compiling import compiled_quickly
from jaxprox.tracing.devices import partitioned
from jaxprox.tracing.staging import per_device


def program(function: Callable[..., PyTree]) -> Any:
    """`function(job, solver, run, *more)` as a jitted function of `(job, run, *more)`. `run` may be None.

    The job is prepared, and the solver is chosen for it. They see only the values of one device.
    """

    def on_device(job: Job, run: Run | None, *more: PyTree) -> PyTree:
        job = prepared(job, run)
        results = function(job, solver_for(job, run), run, *more)
        # Without weak types, a run has the same type after any number of passes.
        return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), results)

    @full_precision()
    def compiled(job: Job, run: Run | None = None, *more: PyTree) -> PyTree:
        job = jax.tree.map(lambda leaf: held_exactly(jnp.asarray(leaf)), job)
        return partitioned(functools.partial(per_device, on_device), job, run, *more)

    compiled.__name__ = function.__name__
    return jax.jit(compiled)


@program
def execute(job: Job, solver: BaseSolver[Any], run: Run | None) -> Solution:
    """The solution of a job. The whole solve is made here, unless it is given as a finished `run`."""
    run = looped(solver, None, "all") if run is None else run
    return solution_of(job, solver, solver.concluded(run) if job.adjoint == "unrolled" else run, run.state.x)


def launcher(job: Job) -> Callable[..., Any]:
    """The function that calls this job's jitted programs.

    It asks for quicker compilation only if f consists of parts that are known to run as fast with it.
    """
    run: Callable[..., Any] = compiled_quickly if has_known_structure(job.problem) else operator.call

    def call(*arguments: Any) -> Any:
        with platform.beside(job):
            return run(*arguments)

    return call
