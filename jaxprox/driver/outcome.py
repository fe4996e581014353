"""Telling the user that a solve did not converge."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.numerics.dtypes import is_traced
from jaxprox.results.solution import Solution
from jaxprox.results.status import ConvergenceError, ConvergenceWarning, Status, explain
from jaxprox.tracing.host import on_host

T = TypeVar("T")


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


class Ending(NamedTuple):
    """How some solves ended: the arguments of `describe`."""

    status: Any
    residual: Any
    tolerance: Any
    advice: Any

    @classmethod
    def of(cls, solution: Solution) -> "Ending":
        """That of a solution."""
        return cls(solution.status, solution.residual, solution.tolerance, solution._advice)


def succeeded(status: Any, expected: Status | None) -> Any:
    """Whether a solve converged, or ended with the `expected` status."""
    converged = status == Status.CONVERGED.value
    return converged if expected is None else converged | (status == expected.value)


Faults = Callable[..., str]
"""A function of the expected status and of some arrays, which says what went wrong, or is empty."""


def _tell(faults: Faults, throw: bool, expected: Status | None, *numbers: Any, stacklevel: int = 1) -> None:
    if message := faults(None if throw else expected, *numbers):
        if throw:
            raise ConvergenceError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


@jax.jit(static_argnums=0)
def _guarded(faults: Faults, result: T, numbers: tuple[Array, ...]) -> T:
    """The result, made to depend on a check for faults, so that the compiler keeps the check."""
    passed = on_host(functools.partial(_tell, faults, True, None), *numbers)
    return jax.tree.map(lambda leaf: jnp.where(passed, leaf, jnp.zeros_like(leaf)), result)


def _faults(expected: Status | None, status: Any, *numbers: Any) -> str:
    return "" if succeeded(np.asarray(status), expected).all() else describe(status, *numbers)


def announce(
    result: T, throw: bool, expected: Status | None = None, faults: Faults = _faults, numbers: Any = None
) -> T:
    """Raises or warns for the `faults` in the `numbers`, by default for a solution that did not converge.

    A traced result can only raise, when it runs.
    """
    numbers = numbers or tuple(Ending.of(cast(Solution, result)))
    if is_traced(numbers):  # under a bare `grad` this makes them concrete again
        numbers = lax.stop_gradient(numbers)
    if is_traced(numbers):
        return _guarded(faults, result, numbers) if throw else result
    _tell(faults, throw, expected, *numbers, stacklevel=3)
    return result
