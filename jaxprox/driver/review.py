"""A look at the run: the certificate, the verdict on it, and when to look next."""

import jax.numpy as jnp
from jax import Array

from jaxprox.core import stopping, trees
from jaxprox.core.arrays import PyTree
from jaxprox.core.certification import Claim, Judgement, judge
from jaxprox.core.status import RUNNING, Status
from jaxprox.driver import recovery
from jaxprox.driver.job import Job
from jaxprox.driver.run import FIRST_WINDOW, Finding, Mark, Run
from jaxprox.stepping.state import State

_KINK_REJECTIONS = 8  # a search that has rejected fewer trials did not choose its own large L


def _claim(job: Job, run: Run, gradient: PyTree) -> Claim:
    """The point that carries the certificate, and its sizes."""
    problem, steps = job.problem, run.state.num_steps
    state = job.method.certified(problem, run.state)
    # There is no subgradient outside the domain of h, and a method has none before its first step.
    if gradient is None:
        gradient, known = problem.gradient_at(state.point), steps > run.limit - job.max_steps
    else:
        known = jnp.isfinite(problem.h.value(state.x))
    sizes = stopping.measure(run.units, state, gradient, run.mark.x, known)
    value = problem.smooth_value(state.point)
    sizes = sizes._replace(ceiling=stopping.gap_ceiling(run.units, state, gradient, value))
    window = jnp.maximum(steps - run.mark.step, FIRST_WINDOW)
    least = jnp.fmin(run.best.scaled, sizes.scaled.residual)
    stalled = (steps >= run.deadline) & (run.deadline < run.limit)
    stalled &= stopping.has_stalled(sizes, window, run.mark.record, least)
    return Claim(state, value, gradient, sizes, run.mark.x, window, stalled)


def _finding(claim: Claim, judgement: Judgement) -> Finding:
    x, value = claim.state.x, claim.value
    residual, scaled = claim.sizes.euclidean.residual, claim.sizes.scaled.residual
    # A residual that has underflowed is not known to be any smaller than the least normal number.
    residual = jnp.maximum(residual, jnp.where(judgement.underflow, jnp.finfo(residual.dtype).tiny, 0))
    return Finding(x, value, residual, judgement.threshold, scaled, scaled / judgement.scale)


def _reason_to_stop(job: Job, state: State, judgement: Judgement) -> Array:
    """The status of a stall. An L far above the curvature, that the search chose, marks a kink."""
    f = job.problem.f
    suspect = job.method.searches and not (f.convex or f.quadratic)
    chosen = state.num_trials > state.num_steps + _KINK_REJECTIONS
    kinked = suspect & chosen & recovery.is_distrusted(judgement) & ~judgement.underflow
    return jnp.where(kinked, Status.LINE_SEARCH_FAILED.value, Status.PRECISION_LIMIT.value)


def _verdict(state: State, found: Finding, limit: Array, stuck: Array, why: Array) -> Array:
    """The status for a finding. `why` is the status if the run is `stuck`."""
    finite = jnp.isfinite(found.value) & jnp.isfinite(found.tolerance)
    cases = [
        (finite & (found.residual <= found.tolerance), Status.CONVERGED.value),
        (~state.running, state.status),
        (~finite | jnp.isnan(found.residual), Status.NON_FINITE.value),
        (stuck, why),
        (state.num_steps >= limit, Status.MAX_STEPS.value),
    ]
    status = jnp.full((), RUNNING, jnp.int32)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status


def _next_target(estimate: Array, residual: Array, tolerance: Array) -> Array:
    """The tolerance, or less if the estimate was too hopeful. Near underflow, every step gets a review."""
    target = tolerance * jnp.where(estimate < residual, 0.9 * estimate / residual, 1)
    return jnp.fmax(target, stopping.near_underflow(tolerance))


def review(job: Job, run: Run, gradient: PyTree = None, wanted: Array | bool = True) -> Run:
    """Applies the stopping rule, and sets the next target and deadline.

    A caller that passes the `gradient` at x vouches for the state's subgradient. One that will discard the
    result unless it is `wanted` saves the probes.
    """
    state, claim = run.state, _claim(job, run, gradient)
    exact = gradient is not None and job.problem.f.quadratic
    judgement = judge(job.problem, job.tolerance, run.units, claim, jnp.asarray(wanted), exact)
    found = _finding(claim, judgement)
    best = trees.where(found.scaled > run.best.scaled, run.best, found)
    stalled = claim.stalled & ~judgement.moving
    repair = recovery.diagnose(job, run, claim, judgement, stalled)
    stuck = (stalled & ~repair.lower) | judgement.underflow
    found = trees.where(stuck & ~judgement.underflow & (found.residual > found.tolerance), best, found)
    status = _verdict(state, found, run.limit, stuck, _reason_to_stop(job, state, judgement))
    status = jnp.where(repair.retreat, RUNNING, status)
    if claim.state is not state:  # without a verdict in its favour, return the method's own iterate
        value = job.problem.smooth_value(job.problem.point(state.x))
        found = trees.where(status == Status.MAX_STEPS.value, found._replace(x=state.x, value=value), found)
        state = state.replace(lipschitz=claim.state.lipschitz)
    late, going = state.num_steps >= run.deadline, status == RUNNING
    window = jnp.maximum(FIRST_WINDOW, state.num_steps // 2)
    run = run.replace(
        state=state.replace(residual=jnp.where(going, jnp.inf, state.residual)),
        status=status,
        residual=found.residual,
        best=trees.where(going, best, found),
        target=_next_target(state.residual, found.residual, found.tolerance),
        deadline=jnp.where(late, jnp.minimum(state.num_steps + window, run.limit), run.deadline),
        mark=trees.where(late, Mark(state.num_steps, claim.state.x, best.scaled), run.mark),
    )
    return recovery.repaired(job, run, claim, repair, going & wanted)
