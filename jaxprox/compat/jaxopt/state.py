"""What the solvers return, under JAXopt's names."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxprox.numerics.dtypes import PyTree


class ProxGradState(NamedTuple):
    """The state of `ProximalGradient` or `ProjectedGradient`.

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


class OSQPState(NamedTuple):
    """The steps taken, the largest primal or dual residual, and a status such as `OSQP.SOLVED`."""

    iter_num: Array
    error: Array
    status: Array


class BoxOSQPState(NamedTuple):
    """The fields of `OSQPState`, then Ax − z and Qx + c + Aᵀy. The last two fields are ADMM's, and unused."""

    iter_num: Array
    error: Array
    status: Array
    primal_residuals: PyTree
    dual_residuals: PyTree
    rho_bar: float
    solver_state: None


class KKTSolution(NamedTuple):
    """The solution of a quadratic programme, with the multipliers of its equations and its inequalities."""

    primal: PyTree
    dual_eq: PyTree = None
    dual_ineq: PyTree = None


class OptStep(NamedTuple):
    """The pair (params, state)."""

    params: PyTree
    state: Any


def log(iter_num: Array, error: Array, stepsize: Array) -> None:
    """Prints the line that `verbose` asks for."""
    jax.debug.print("INFO: jaxprox: Iter: {} Error: {} Stepsize: {}", iter_num, error, stepsize)
