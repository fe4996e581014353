"""What the solvers return, under JAXopt's names."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxprox.numerics.dtypes import PyTree


class ProxGradState(NamedTuple):
    """The state of a solver.

    Attributes:
        iter_num: The steps taken.
        stepsize: The last step size. With a line search, the one that `update` tries next.
        error: After `run`, the norm of an element of ∂F at the result. After `update`, its estimate
            ‖x⁺ − y‖/stepsize, with y the point that the step left from. Compare it with `tol`.
        aux: What `fun` returns beside its value: at the result after `run`, and at y after `update`.
        velocity: The point that the next step leaves from, or None without acceleration.
        t: The weight of the momentum.
    """

    iter_num: Array
    stepsize: Array
    error: Array
    aux: Any = None
    velocity: PyTree = None
    t: Array | float = 1.0


class OptStep(NamedTuple):
    """The pair (params, state)."""

    params: PyTree
    state: ProxGradState


def log(iter_num: Array, error: Array, stepsize: Array) -> None:
    """Prints the line that `verbose` asks for."""
    jax.debug.print("INFO: jaxprox: Iter: {} Error: {} Stepsize: {}", iter_num, error, stepsize)
