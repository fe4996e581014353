"""The ways in which a split solve begins again: for other data, after a stall, and at a singular point."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.reductions import products, sums
from jaxprox.solvers import late_scaling, resume
from jaxprox.solvers.augmented_lagrangian.schedule import restarted
from jaxprox.solvers.augmented_lagrangian.state import SplitState
from jaxprox.solvers.augmented_lagrangian.subproblems import first_state, subproblem
from jaxprox.solvers.job import Job
from jaxprox.splitting.scales import Scales
from jaxprox.stepping import boundary
from jaxprox.termination.split_residuals import certificate_at

# Rounding changes a residual by this share only below 100 roundings, where a restart loses little.
_SAME_RESIDUAL = 0.01


def with_room(job: Job, state: SplitState) -> SplitState:
    """`late_scaling.with_room`, for the method inside."""
    return state.replace(inner=late_scaling.with_room(job, state.inner, state.scales.metric(state.factors)))


def with_new_schedule(state: SplitState) -> SplitState:
    """The state with the first penalties planned for its next step, and with no record of progress."""
    schedule = restarted(state.schedule)
    return state.replace(schedule=schedule, record=state.number(jnp.inf), record_step=state.num_steps)


def retreated(job: Job, state: SplitState) -> SplitState:
    """The state back at x0, after a step that ended where ∇f is not finite."""
    state = with_new_schedule(state).replace(multipliers=trees.zeros_like(state.multipliers))
    problem = subproblem(job.problem, state)
    inner = boundary.resumed(state.inner.moved_to(problem, state.inner.origin.x), jnp.asarray(True))
    return state.replace(inner=job.method.renewed(problem, inner))


def scaled(job: Job, state: SplitState, scales: Scales) -> SplitState:
    """The state of a method that turns to scaled steps now. `with_scales` then fits them to the problem."""
    inner = state.inner
    marked = inner.metric.replace(diagonal=scales.metric(state.factors).uncentred().diagonal)
    return state.replace(inner=inner.replace(metric=marked, lipschitz=state.number(1)))


def has_other_data(job: Job, state: SplitState, stored: Array, error: Array) -> Array:
    """Whether a resumed state comes from another problem.

    That shows in a residual, `error`, which differs from the `stored` one. A change of h alone does not show.
    """
    same_residual = jnp.abs(error - stored) <= _SAME_RESIDUAL * stored
    return (state.num_steps > 0) & ~(same_residual & resume.has_same_term(job.problem, state.inner))


def _merit(job: Job, state: SplitState) -> Array:
    """How far x and the multipliers are from optimal, in the units of F: ‖∇L‖² + Σ|y|·|Kx − z|.

    ∇L is the gradient of the augmented Lagrangian in the scaled norm, less what h can take up.
    """
    problem, x, metric = subproblem(job.problem, state), state.x, state.inner.metric
    point = problem.point(x)
    found = certificate_at(problem.f, point, point, trees.zeros_like(x))  # type: ignore[arg-type]
    held = metric.descend(problem.h, x, found.residual, state.lipschitz)[1]
    left = state.scales.metric(state.factors).standardise(trees.add(found.residual, held))
    slack = jax.tree.map(lambda y, primal: jnp.abs(y * primal), state.multipliers.x, found.primal_residuals)
    return trees.total(sums(products(left, left), slack))


def warm_started(job: Job, old: SplitState) -> SplitState:
    """A new run from the x of a state for other data. It keeps multipliers that fit better than zero."""
    cold = with_room(job, first_state(job, old.x))
    warm = cold.replace(multipliers=old.multipliers)
    warm = warm.replace(inner=job.method.renewed(subproblem(job.problem, warm), warm.inner))
    state = trees.where(_merit(job, warm) < _merit(job, cold), warm, cold)
    return state.replace(inner=state.inner.replace(num_trials=old.num_trials, restarts=old.restarts))
