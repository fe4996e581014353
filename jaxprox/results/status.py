"""How a solve ended, and the warning and error that report it."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Why a solve stopped. Only `CONVERGED` vouches for the result."""

    CONVERGED = 0
    MAX_STEPS = 1
    PRECISION_LIMIT = 2
    NON_FINITE = 3
    LINE_SEARCH_FAILED = 4
    INFEASIBLE = 5
    UNBOUNDED = 6

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


RUNNING = -1
"""The status inside the loop, before there is a verdict."""

_MESSAGES = {
    Status.CONVERGED: "The certificate is within the tolerance.",
    Status.MAX_STEPS: (
        "The step limit came before the tolerance. Raise `max_steps`, continue with `x0=sol.state`, or "
        "loosen `rtol`. If the problem is ill-conditioned, pass `xtol=0.01` to finish with Newton "
        "corrections. If the value keeps falling, check that the problem is bounded below."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding stops the residual from reaching the tolerance. Loosen `rtol` or `atol`, or rescale the "
        "variables. If the problem is ill-conditioned, pass `xtol=0.01` to finish with Newton corrections. "
        "In float32, enable x64 with `jax.config.update('jax_enable_x64', True)` and pass "
        "float64 data. A TPU only emulates float64, so use another device for that."
    ),
    Status.NON_FINITE: (
        "A NaN or an infinity appeared, or a traced parameter is outside its range. Check the data, `x0` and "
        "the parameters; that f is finite at `x0`; that the problem is bounded below; and that `lipschitz`, "
        "if given, is large enough."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step size gave a decrease. Check that f is smooth with a correct gradient, and that it is finite "
        "on the domain of h. Move nonsmooth parts into `h`."
    ),
    Status.INFEASIBLE: "The constraints have no common point. Check their bounds, or loosen one of them.",
    Status.UNBOUNDED: "The objective falls without end along a feasible ray. Add a bound or a penalty.",
}


def first_status(*cases: tuple[Array, Any]) -> Array:
    """The status of the first case whose condition holds, or RUNNING."""
    status = jnp.full((), RUNNING, jnp.int32)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status


class Advice(enum.IntEnum):
    """What a failed solve adds to its message about the scales of the variables."""

    NONE = 0
    SCALE_STEPS = 1
    SCALE_VARIABLES = 2


_ADVICE = {
    Advice.SCALE_STEPS: "The variables differ widely in scale: pass `scaling=True`. ",
    Advice.SCALE_VARIABLES: (
        "The variables differ widely in scale, and this `h` or method cannot give each its own step size: "
        "rescale them, or the columns of the data. "
    ),
}


def explain(status: int, advice: int) -> str:
    """The message of a status, after the advice on scales if they may be the cause."""
    kind = Status(status)
    matters = kind in (Status.MAX_STEPS, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
    return (_ADVICE.get(Advice(advice), "") if matters else "") + kind.message


class ConvergenceWarning(UserWarning):
    """A solve outside `jit` and `vmap` ended without converging."""


class ConvergenceError(RuntimeError):
    """With `throw=True`: a solve ended without converging, or its derivative could not be certified."""
