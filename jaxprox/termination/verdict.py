"""The status for what a termination check has found."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.results.status import RUNNING, Status, first_status


class Findings(NamedTuple):
    """What a solver knows after it has measured a point.

    Attributes:
        passes: Whether the residuals and the estimate of the error of x are within the tolerance.
        finite: Whether all that was measured is.
        stalled: Whether rounding errors have ended the progress, or underflow hides it.
        proof: `INFEASIBLE`, `UNBOUNDED` or another status that the solver can show, or else RUNNING.
    """

    passes: Array
    finite: Array
    stalled: Array
    proof: Array | int = RUNNING


def verdict(found: Findings, state: Any, limit: Array | None = None) -> Array:
    """The status of a run at this state, or RUNNING. `limit` is its last step, if that matters here."""
    return first_status(
        (found.passes & found.finite, Status.CONVERGED.value),
        (~state.running, state.status),
        (~found.finite, Status.NON_FINITE.value),
        (found.proof != RUNNING, found.proof),  # type: ignore[arg-type]
        (found.stalled, Status.PRECISION_LIMIT.value),
        (jnp.asarray(limit is not None and state.num_steps >= limit), Status.MAX_STEPS.value),
    )
