"""Telling the user that a solve did not converge."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from jaxprox.numerics.dtypes import PyTree, is_traced
from jaxprox.results.solution import Solution
from jaxprox.results.status import ConvergenceError, ConvergenceWarning, Status, explain
from jaxprox.tracing.devices import on_every_device
from jaxprox.tracing.jaxprs import flag_of_all_lanes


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


def on_host(function: Callable[..., None], *arrays: Array, optional: bool = False) -> Array:
    """A true flag, whose computation calls `function` on the host, once for all lanes. It may raise."""

    def call(*arrays: Any) -> Any:
        function(*arrays)
        return np.True_

    def callback(*arrays: Array) -> Array:
        return io_callback(call, jax.ShapeDtypeStruct((), bool), *arrays)

    # If one device alone raised, the others would wait for its flag until the process aborts.
    everywhere = functools.partial(on_every_device, callback)
    return flag_of_all_lanes(everywhere, *lax.stop_gradient(arrays), optional=optional)


def raise_unless(sound: Array, message: Callable[..., str], details: PyTree) -> Array:
    """A true flag, whose computation raises an error at run time unless `sound` holds."""

    def check(sound: Any, *details: Any) -> None:
        if not np.all(sound):
            raise ConvergenceError(message(*details))

    return on_host(check, sound, *details)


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
