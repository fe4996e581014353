"""When the multipliers are updated, and how the penalties change."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.termination.progress import Progress
from jaxprox.termination.split_residuals import Residuals

FIRST_RHO = 4.0
_LEAST_RHO, _MOST_RHO = 1e-8, 1e12  # convergence needs the penalties to stay away from zero
# Most problems are done quickest with loose subproblems. Those that are still running then need tight ones.
_INEXACT_STEPS = 512
# A subproblem is solved once its relative residual is within this many times the infeasibility.
_LEAD, _INEXACT_LEAD = 1.0, 2.5
# If it was solved more accurately than that, it was too easy, and its penalty rises by up to this factor.
_MOST_RAISE = 3.0
# A penalty is multiplied by `_CUT` if the residual is `_LAG` times too large, and the infeasibility has
# fallen by the factor `_FALL` since the last update.
_LAG, _FALL, _CUT = 4.0, 0.3, 0.5
# Each cut needs a further fall, since with no penalty a subproblem may be unbounded, and x would run away.
_FURTHER_FALL, _FIRST_PRIMAL = 0.8, 3.0
_SAFEGUARD, _DECAY = 10.0, 1.5  # subproblem k is solved to 10/k^1.5 at least, so the errors have a finite sum
# The factor on k at a restart, which makes that bound 8 times tighter. Of 500 random states of the cart and
# pole in tests/inputs.py, 3 fail with a factor of 1, and none with 4.
_AGEING = 4
# Multipliers that grow by this factor without progress suggest that the constraints have no common point.
_SUSPECT_GROWTH = 10.0


class Schedule(NamedTuple):
    """The plan for the next subproblem, and what it rests on.

    Attributes:
        factors: The ρ of each coupling for the next subproblem.
        solved: Whether the multipliers are to be updated before it.
        updates: How often they were.
        primal: The relative infeasibilities at the last update, lowered at each cut since.
        record: The largest of those, when it had last halved.
        multipliers: The norm of the multipliers then.
    """

    factors: Array
    solved: Array
    updates: Array
    primal: Array
    record: Array
    multipliers: Array


def first_schedule(factors: Array) -> Schedule:
    """The schedule before any step."""
    unknown = jnp.full_like(factors, jnp.inf)
    return Schedule(factors, jnp.asarray(False), jnp.zeros_like(factors[0]), unknown, unknown[0], unknown[0])


def restarted(last: Schedule) -> Schedule:
    """The schedule from the first penalties again, with more accurate subproblems.

    If K is ill-conditioned, a loose subproblem passes with large multipliers that nearly cancel in Kᵀŷ. It
    then looks easy, and its penalty is raised again and again.
    """
    return first_schedule(jnp.full_like(last.factors, FIRST_RHO))._replace(updates=_AGEING * last.updates)


def is_inexact(steps: Array) -> Array:
    """Whether this is the *inexact phase*: the subproblems are solved loosely, and momentum carries over."""
    return steps < _INEXACT_STEPS


def planned(last: Schedule, at: Residuals, steps: Array) -> Schedule:
    """The schedule after a measurement of the residuals."""
    lead = jnp.where(is_inexact(steps), _INEXACT_LEAD, _LEAD)
    worst, size = jnp.max(at.primal), jnp.sum(at.multipliers)
    # Proving that there is no common point takes accurate subproblems, though the infeasibility stays large.
    growth = jnp.where(last.multipliers > 0, size / (_SUSPECT_GROWTH * last.multipliers), 1)
    goal = jnp.minimum(lead * worst, _SAFEGUARD / (last.updates + 1) ** _DECAY) / jnp.maximum(growth, 1)
    solved = (worst > 0) & (at.dual <= jnp.maximum(goal, jnp.sum(at.noise)))

    ease = jnp.where(at.primal > 0, jnp.minimum(lead * at.primal / at.dual, _MOST_RAISE), 1)
    lagging = (at.dual > _LAG * lead * at.primal) & (at.primal > 0) & (at.primal < _FALL * last.primal)
    change = jnp.where(solved, jnp.maximum(ease, 1), jnp.where(lagging, _CUT, 1))
    # A penalty magnifies the rounding of x, which must stay below the residuals.
    change = jnp.fmin(change, jnp.maximum(jnp.maximum(worst, at.dual) / at.noise, _CUT))
    progress = Progress(last.record, last.multipliers).noted(jnp.where(solved, worst, jnp.inf), size, 1 / 2)
    lowered = _FURTHER_FALL * jnp.minimum(last.primal, _FIRST_PRIMAL)
    return Schedule(
        factors=jnp.clip(change * last.factors, _LEAST_RHO, _MOST_RHO),
        solved=solved,
        updates=last.updates + solved.astype(worst.dtype),
        primal=jnp.where(solved, at.primal, jnp.where(lagging, lowered, last.primal)),
        record=progress.record,
        multipliers=progress.mark,
    )
