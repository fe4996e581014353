"""Implicit derivatives for a run with a loose tolerance, or one that was cut short.

The implicit formula holds only at a solution: one entry too many in the support can change it entirely, or
make it singular. So the rule for the derivative finishes the solve first. A plain run pays nothing for that.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.compat.jaxopt.methods import FastSearch
from jaxprox.derivatives import implicit
from jaxprox.derivatives.preconditioner import preconditioner_of
from jaxprox.detection.detect import is_linear_model
from jaxprox.driver.execute import execute
from jaxprox.numerics.dtypes import PyTree, full_precision
from jaxprox.problem.modes import jvp_of_moving
from jaxprox.problem.problem import Problem
from jaxprox.prox import Custom
from jaxprox.results.status import ConvergenceWarning, Status
from jaxprox.scaling.curvature import measured_metric
from jaxprox.solvers.choice import prepared
from jaxprox.solvers.job import Job
from jaxprox.termination.tolerance import Tolerance
from jaxprox.tracing.host import on_host

_LEAST_STEPS, _STEPS_PER_MAXITER = 2000, 4
_NEAR = 1000  # times the default tolerance: a relative residual of 1e-6 in float64 and 1e-3 in float32


def _warn_if_far(far: Any, residual: Any) -> None:
    if np.any(far):
        warnings.warn(
            "This implicit derivative is approximate: further steps brought the residual only to "
            f"{np.max(residual):.2e}. Raise `maxiter`, or pass `implicit_diff=False` to differentiate the "
            "steps that were taken.",
            ConvergenceWarning,
            stacklevel=2,
        )


def _finishing_job(problem: Problem, x: PyTree, lipschitz: Array, maxiter: Array) -> Job:
    """The solve that finds what a run which reached x was heading for."""
    # With an h that may be nonconvex, a longer step than the run's could jump to another local solution.
    falls = not (problem.h.nonconvex or isinstance(problem.h, Custom))
    method = FastSearch(falls=falls).replace(initial_lipschitz=lipschitz)
    if falls and is_linear_model(problem):  # for the columns' scales, and working sets
        method = FastSearch(scaling=True)
    steps = jnp.clip(maxiter, _LEAST_STEPS // _STEPS_PER_MAXITER, 2**28) * _STEPS_PER_MAXITER
    return Job(problem, method, x, Tolerance(), steps)


def _finished(job: Job) -> implicit.Solved:
    solution = execute(job)
    sound = solution.status != Status.NON_FINITE.value
    far = sound & (solution.residual > _NEAR * solution.tolerance)
    sound &= on_host(_warn_if_far, far, solution.residual, optional=True)
    problem = prepared(job).problem
    precond = preconditioner_of(problem, measured_metric(problem, solution.x), solution.state.lipschitz)
    return implicit.Solved(solution.x, solution.value, precond, sound, solution.num_steps)


@jax.custom_jvp
def as_minimiser(problem: Problem, x: PyTree, lipschitz: Array, maxiter: Array) -> PyTree:
    """x, with the derivative in the problem that the exact solution has."""
    return x


@functools.partial(as_minimiser.defjvp, symbolic_zeros=True)
@full_precision()
def _as_minimiser_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    job = _finishing_job(*lax.stop_gradient(primals))
    found = _finished(job)

    def solution_of(problem: Problem) -> PyTree:
        return implicit.minimiser(False, prepared(job.replace(problem=problem)).problem, found).x

    change = jvp_of_moving(solution_of, primals[0], tangents[0])
    return as_minimiser(*primals), change[1]
