"""Telling the user that a solve did not converge."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox.numerics.dtypes import is_traced
from jaxprox.results.solution import Solution
from jaxprox.results.status import ConvergenceError, ConvergenceWarning, Status, explain
from jaxprox.tracing.host import raise_unless


def describe(status: Any, residual: Any, tolerance: Any, advice: Any) -> str:
    """The message for the first solve among these that did not converge."""
    status, residual, tolerance, advice = map(
        np.ravel, np.broadcast_arrays(status, residual, tolerance, advice)
    )
    failed = np.flatnonzero(status != Status.CONVERGED)
    first, kind = failed[0], Status(int(status[failed[0]]))
    which = (
        "The solve" if len(status) == 1 else f"{len(failed)} of {len(status)} solves failed. Number {first}"
    )
    return (
        f"{which} ended with {kind.name}, at residual {residual[first]:.2e} "
        f"for tolerance {tolerance[first]:.2e}. {explain(kind, int(advice[first]))}"
    )


def _report(solution: Solution) -> tuple[Any, ...]:
    """The arguments of `describe`."""
    return solution.status, solution.residual, solution.tolerance, solution._advice


@jax.jit
def guarded(solution: Solution) -> Solution:
    """The solution, made to depend on a check that it converged, so that the compiler keeps the check."""
    passed = raise_unless(solution.converged, describe, _report(solution))
    return jax.tree.map(lambda leaf: jnp.where(passed, leaf, jnp.zeros_like(leaf)), solution)


def announce(solution: Solution, throw: bool, expected: Status | None = None) -> Solution:
    """Raises or warns for a solution that did not converge. A traced one can only raise, when it runs."""
    numbers = _report(solution)
    if is_traced(numbers):  # under a bare `grad` this makes them concrete again
        numbers = lax.stop_gradient(numbers)
    if is_traced(numbers):
        return guarded(solution) if throw else solution
    status = np.asarray(solution.status)
    if throw and status.any():
        raise ConvergenceError(describe(*numbers))
    if ((status != Status.CONVERGED) & (status != expected)).any():
        warnings.warn(describe(*numbers), ConvergenceWarning, stacklevel=3)
    return solution
