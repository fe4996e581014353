"""The termination check: the certificate, the verdict on it, and when to check next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.results.status import RUNNING, Status
from jaxprox.solvers import late_scaling
from jaxprox.solvers.first_order import recovery, watchdog
from jaxprox.solvers.first_order.run import FIRST_WINDOW, Candidate, FirstOrderRun, Mark
from jaxprox.solvers.iteration import CAUTION
from jaxprox.solvers.job import Job
from jaxprox.stepping.state import State
from jaxprox.termination.movement import movement
from jaxprox.termination.norms import measure
from jaxprox.termination.normwise import euclidean_threshold
from jaxprox.termination.probes import Form, Measurement, ProbeResult, probe
from jaxprox.termination.stall import has_stalled
from jaxprox.termination.underflow import near_underflow
from jaxprox.termination.verdict import Findings, verdict

_KINK_REJECTIONS = 8  # a search that has rejected fewer trials did not choose its own large L


class Gradients(NamedTuple):
    """∇f(x) from f as it is written, for the certificate, and from its detected form, for cheaper probes."""

    written: PyTree
    detected: PyTree


def _measurement(job: Job, run: FirstOrderRun, gradient: PyTree) -> tuple[Measurement, Array]:
    """The point that carries the certificate, and f there. The gradient is that of f as it is written."""
    problem, steps = job.problem.as_written, run.state.num_steps
    state = job.method.certified(job.problem, run.state)
    point = state.point if job.problem.written is None else problem.point(state.x)
    # There is no subgradient outside the domain of h, and a method has none before its first step.
    if gradient is None:
        gradient, known = problem.gradient_at(point), steps > run.first
        value = problem.smooth_value(point)
    else:
        known, value = jnp.isfinite(problem.h.value(state.x)), job.problem.smooth_value(state.point)
    sizes = measure(run.reference, state, gradient, run.mark.x, known)
    certificate = trees.add(gradient, state.subgradient)
    moving = movement(run.trail, state, sizes.euclidean.residual, certificate, gradient)
    sizes = sizes._replace(ceiling=job.tolerance.most_movement(state) / moving.error * sizes.scaled.residual)
    window = jnp.maximum(steps - run.mark.step, FIRST_WINDOW)
    least = jnp.fmin(run.best.scaled, sizes.scaled.residual)
    stalled = (steps >= run.deadline) & (run.deadline < run.limit)
    stalled &= has_stalled(sizes, window, run.mark.record, least)
    stalled &= ~(moving.advancing & (sizes.ceiling < sizes.scaled.residual))
    most = euclidean_threshold(job.tolerance, state, sizes)
    return Measurement(run.reference, state, gradient, sizes, most, run.mark.x, window, stalled), value


def _candidate(at: Measurement, value: Array, probes: ProbeResult) -> Candidate:
    residual, scaled = at.sizes.euclidean.residual, at.sizes.scaled.residual
    # A residual that has underflowed is not known to be any smaller than the least normal number.
    residual = jnp.maximum(residual, jnp.where(probes.underflow, platform.range_of(residual.dtype).tiny, 0))
    return Candidate(at.state.x, value, residual, probes.threshold, scaled, scaled / probes.scale)


def _is_kink(job: Job, state: State, probes: ProbeResult) -> Array:
    """Whether a kink explains a stall. Its mark is an L far above the curvature, that the search chose."""
    f = job.problem.f
    suspect = job.method.searches and not (f.convex or f.quadratic)
    chosen = state.num_trials > state.num_steps + _KINK_REJECTIONS
    return suspect & chosen & recovery.is_overestimate(probes) & ~probes.underflow


def _findings(latest: Candidate, stalled: Array, kinked: Array) -> Findings:
    finite = jnp.isfinite(latest.value) & jnp.isfinite(latest.tolerance) & ~jnp.isnan(latest.residual)
    proof = jnp.where(stalled & kinked, Status.LINE_SEARCH_FAILED.value, RUNNING)
    return Findings(finite & (latest.residual <= latest.tolerance), finite, stalled, proof)


def _next_target(estimate: Array, residual: Array, tolerance: Array) -> Array:
    """The tolerance, or less if the estimate was too hopeful. Near underflow, every step gets a check."""
    target = tolerance * jnp.where(estimate < residual, CAUTION * estimate / residual, 1)
    return jnp.fmax(target, near_underflow(tolerance))


def _scheduled(run: FirstOrderRun, at: Measurement, latest: Candidate, best: Candidate) -> FirstOrderRun:
    """The run with the next target. At a deadline, a new window begins, half as long as the steps so far."""
    state = run.state
    late, window = state.num_steps >= run.deadline, jnp.maximum(FIRST_WINDOW, run.trail.steps(state) // 2)
    return run.replace(
        target=_next_target(state.residual, latest.residual, latest.tolerance),
        deadline=jnp.where(late, jnp.minimum(state.num_steps + window, run.limit), run.deadline),
        trail=run.trail.noted(at.state, at.sizes.euclidean.residual),
        mark=trees.where(late, Mark(state.num_steps, at.state.x, best.scaled), run.mark),
    )


def checked(
    job: Job, run: FirstOrderRun, wanted: Array | bool = True, given: Gradients | None = None
) -> FirstOrderRun:
    """The run with a verdict, or with its next target and deadline.

    A caller that passes the gradients at x vouches for the state's subgradient. One that will discard the
    result unless it is `wanted` saves the probes.
    """
    problem, state, (at, value) = job.problem, run.state, _measurement(job, run, given and given.written)
    exact = given is not None and problem.f.quadratic and (problem.written is None or problem.f.has_gram)
    exact &= not job.batched  # under `vmap` that branch would save nothing, and would copy the matrix
    tangent = job.method.searches and problem.h.has_equation
    probed, base = (problem.as_written, at.gradient) if given is None else (problem, given.detected)
    probes = probe(probed, base, job.tolerance, at, jnp.asarray(wanted), Form(exact, tangent))
    latest, kinked = _candidate(at, value, probes), _is_kink(job, state, probes)
    best = trees.where(latest.scaled > run.best.scaled, run.best, latest)

    lowest, too_high = watchdog.observe(job, run, latest)
    strayed = recovery.may_stray(job, run) & _findings(latest, at.stalled, kinked).passes & too_high

    stalled = at.stalled & ~probes.moving
    repair = recovery.diagnose(job, run, at, probes, stalled, strayed)
    stalled &= ~repair.lower & ~late_scaling.is_ahead(job, state, run.reference.metric, run.limit)
    latest = trees.where(stalled & ~probes.underflow & (latest.residual > latest.tolerance), best, latest)
    status = verdict(_findings(latest, stalled | probes.underflow, kinked), state, run.limit)
    status = jnp.where(repair.retreat, RUNNING, jnp.where(strayed, Status.MAX_STEPS.value, status))
    if at.state is not state:  # without a verdict in its favour, return the method's own iterate
        own = latest._replace(x=state.x, value=problem.smooth_value(problem.point(state.x)))
        latest = trees.where(status == Status.MAX_STEPS.value, own, latest)

    going = status == RUNNING
    run = _scheduled(run, at, latest, best).replace(
        state=state.replace(residual=jnp.where(going, jnp.inf, state.residual), lipschitz=at.state.lipschitz),
        status=status,
        certificate=None if run.remeasure is None else trees.add(at.gradient, at.state.subgradient),
        best=trees.where(going, best, latest)._replace(relative=best.relative),
        lowest=lowest,
    )
    return recovery.repaired(job, run, repair, going & wanted)


def can_replace(
    job: Job, run: FirstOrderRun, x: PyTree, subgradient: PyTree, wanted: Array
) -> tuple[Array, Array]:
    """Whether a point that Newton steps polished can stand for the result of the run, and its residual.

    If that has converged, it must pass the termination check, and the tolerance that the solution reports.
    Its residual may be the larger one, since both can be at the level of rounding.
    """
    problem = job.problem.as_written
    state = run.state.common().replace(point=problem.point(x), subgradient=subgradient)
    gradient = problem.gradient_at(state.point)
    sizes = measure(run.reference, state, gradient, x, True)
    unpromised = wanted & (run.status != Status.CONVERGED.value)
    wanted &= sizes.euclidean.residual <= jnp.maximum(run.best.tolerance, run.best.residual)
    most = euclidean_threshold(job.tolerance, state, sizes)
    at = Measurement(run.reference, state, gradient, sizes, most, x, jnp.asarray(FIRST_WINDOW), wanted)
    probes = probe(problem, gradient, job.tolerance, at, wanted, Form())
    return unpromised | (wanted & (sizes.euclidean.residual <= probes.threshold)), sizes.euclidean.residual
