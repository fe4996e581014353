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
from jaxprox.driver.derivatives import implicit
from jaxprox.driver.derivatives.modes import jvp_of_moving
from jaxprox.driver.execute import execute
from jaxprox.driver.job import Job
from jaxprox.driver.outcome import on_host
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.prox import Custom
from jaxprox.results.status import ConvergenceWarning, Status
from jaxprox.scaling.curvature import measured_metric
from jaxprox.stopping.tolerance import Tolerance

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


def _finished(problem: Problem, x: PyTree, lipschitz: Array, maxiter: Array) -> implicit.Solved:
    """The solution that a run which reached x was heading for."""
    # With an h that may be nonconvex, a longer step than the run's could jump to another local solution.
    falls = not (problem.h.nonconvex or isinstance(problem.h, Custom))
    method = FastSearch(falls=falls).replace(initial_lipschitz=lipschitz)
    steps = jnp.clip(maxiter, _LEAST_STEPS // _STEPS_PER_MAXITER, 2**28) * _STEPS_PER_MAXITER
    solution = execute(Job(problem, method, x, Tolerance(), steps))
    sound = solution.status != Status.NON_FINITE.value
    far = sound & (solution.residual > _NEAR * solution.tolerance)
    sound &= on_host(_warn_if_far, far, solution.residual, optional=True)
    scales = measured_metric(problem, solution.x)
    return implicit.Solved(
        solution.x, solution.value, solution.state.lipschitz, scales, sound, solution.num_steps
    )


@jax.custom_jvp
def as_minimiser(problem: Problem, x: PyTree, lipschitz: Array, maxiter: Array) -> PyTree:
    """x, with the derivative in the problem that the exact solution has."""
    return x


@functools.partial(as_minimiser.defjvp, symbolic_zeros=True)
def _as_minimiser_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    found = _finished(*lax.stop_gradient(primals))
    change = jvp_of_moving(lambda problem: implicit.minimiser(False, problem, found), primals[0], tangents[0])
    return as_minimiser(*primals), change[1]
