"""The solve behind the drop-ins for quadratic programmes, which report a failure by a flag and never warn."""

from typing import Any

import jax.numpy as jnp

from jaxprox.driver.arguments import read_job, read_options
from jaxprox.driver.execute import execute
from jaxprox.driver.interruptible import interruptibly
from jaxprox.inputs.arrays import as_scalar
from jaxprox.numerics.dtypes import PyTree, Scalar, is_traced
from jaxprox.problem.problem import Problem
from jaxprox.results.solution import Solution
from jaxprox.termination.thresholds import default_rtol
from jaxprox.termination.tolerance import Tolerance

# A limit that is generous for the other library must be so here. In `benchmarks/programmes.py`, Newton's
# method takes up to about ten steps for each iteration of an interior-point method.
_STEPS_PER_ITERATION = 10


def solve_programme(problem: Problem, x0: PyTree, method: str, tol: Scalar, iterations: Any) -> Solution:
    """The solution. The other library's `tol` counts only if it is below the default `rtol`."""
    tol, default = as_scalar(tol, "the tolerance"), default_rtol(x0)
    rtol = jnp.minimum(tol, default) if is_traced(tol) else tol if tol < default else None
    options = read_options(method, {}, Tolerance(rtol), _STEPS_PER_ITERATION * iterations, "implicit")
    solution: Solution = interruptibly(execute, read_job(options, problem, x0))
    return solution
