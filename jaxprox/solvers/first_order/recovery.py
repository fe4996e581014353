"""What the solver changes between steps when the start has misled the method.

- The curvature of f may change on the way, so the scales are measured again each time the steps double.
- A search may be left with an L so large that its steps round to nothing. It gets a smaller one.
- A step may end where f is finite and its gradient is not, or the run may converge to a point that the
  watchdog finds too high. It then goes back to its lowest point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.lockstep import when
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.scaling.curvature import lipschitz_in
from jaxprox.scaling.metric import WORTH_A_RESTART, Metric, conformed, fitted_metric, mismatch
from jaxprox.solvers import late_scaling
from jaxprox.solvers.first_order.run import FirstOrderRun
from jaxprox.solvers.job import Job
from jaxprox.stepping import boundary
from jaxprox.stepping.state import State, origin_at
from jaxprox.termination.probes import Measurement, ProbeResult

_FIRST_REMEASURE = 64  # most well-scaled solves end sooner, and a measurement costs about four steps
_LEAST_RATIO = 0.1  # of the curvature at x to L: below this, L is too large by more than chance
_HOPELESS_RATIO = 1e-3  # a search would need a hundred steps to lower L this far by itself


class Repair(NamedTuple):
    """Whether to `lower` L, by `factor`, and whether to `retreat`, perhaps because ∇f is `singular` at x."""

    lower: Array
    factor: Array
    retreat: Array
    singular: Array


def is_overestimate(probes: ProbeResult) -> Array:
    """Whether L is far above the curvature at x."""
    return probes.curvature_ratio < _LEAST_RATIO


def diagnose(
    job: Job, run: FirstOrderRun, at: Measurement, probes: ProbeResult, stalled: Array, strayed: Array
) -> Repair:
    """Decides whether to lower L, and whether to *retreat*: to go back to the point with the lowest F.

    L is not lowered again if the line search has raised it back to its old value. `strayed` says that x is
    stationary, but that the watchdog finds its F too high.
    """
    state, lower, singular = run.state, jnp.asarray(False), jnp.asarray(False)
    if job.method.searches:
        # A method that runs as published keeps its L for as long as it moves at all.
        scaled = job.method.scales | late_scaling.has_happened(job, state)
        hopeless = scaled & (probes.curvature_ratio < _HOPELESS_RATIO)
        lower = (hopeless | (stalled & is_overestimate(probes))) & (state.lipschitz < run.lowered_from / 2)
        singular = boundary.is_singular(job.problem, state, at.gradient)
    retreat = (singular | strayed) & (state.num_steps < run.limit)
    return Repair(lower & ~retreat, probes.curvature_ratio, retreat, singular)


def may_stray(job: Job, run: FirstOrderRun) -> bool:
    """Whether a stationary point can be too high. That of a convex F is a minimiser."""
    return run.lowest is not None and not (job.problem.f.convex and job.problem.h.is_convex)


def remeasures(job: Job) -> bool:
    """Whether the scales are measured again during the run."""
    return job.scales_late or not job.problem.f.constant_hessian


def next_remeasure(job: Job, steps: Array) -> Array | None:
    """The next power of two. A resumed run so measures at the steps of an uninterrupted one."""
    if not remeasures(job):
        return None
    first = late_scaling.PUBLISHED_STEPS if job.problem.f.constant_hessian else _FIRST_REMEASURE
    return jnp.maximum(first, jnp.left_shift(1, 32 - lax.clz(steps)))


def rescaled(job: Job, state: State, measured: Metric, first_gradient: PyTree) -> State:
    """The state at rest in a new metric, if its steps are scaled and `measured` differs enough.

    A method that scales late takes its first metric here.
    """
    problem, method = job.problem, job.method
    if state.metric.diagonal is None or not (method.searches or job.scales_late):
        return state
    metric = fitted_metric(problem, conformed(measured, state.metric))
    due = method.searches & (mismatch(metric, state.metric) > WORTH_A_RESTART)
    if job.scales_late:
        due = late_scaling.is_due(job, state, measured) | (due & late_scaling.has_happened(job, state))

    def at_rest() -> State:
        origin = origin_at(metric, state.origin.x, first_gradient)
        lipschitz = 1 if method.searches else lipschitz_in(metric, state.lipschitz, problem, state.x)
        fresh = state.replace(metric=metric, origin=origin, lipschitz=state.number(lipschitz))
        return method.renewed(problem, fresh)

    return lax.cond(due, at_rest, lambda: state)


def least_scales(run: FirstOrderRun) -> PyTree:
    """The floor for the next measurement: a variable that has no residual keeps at least its present scale.

    It has no use for longer steps. And f may be flat in it only for now, as in the weights of a unit that a
    network has switched off: steps that suit that flatness would throw it far away once the unit returns.
    """
    return jax.tree.map(lambda v, d: jnp.where(v == 0, d, 0), run.certificate, run.reference.metric.diagonal)


def remeasured(job: Job, run: FirstOrderRun, metric: Metric) -> FirstOrderRun:
    """The run with the scales that were just measured at its x."""
    problem, state, certificate = job.problem, run.state, run.certificate
    first_gradient = problem.gradient_at(problem.point(state.origin.x))
    first, new, old = norms(
        metric.standardise(first_gradient),
        metric.standardise(certificate),
        run.reference.metric.standardise(certificate),
    )
    change = jnp.where((new > 0) & (new < jnp.inf), new / old, 1)  # brings the records into the new scales
    return run.replace(
        state=rescaled(job, state, metric, first_gradient),
        reference=run.reference._replace(metric=metric, first_gradient=first),
        remeasure=next_remeasure(job, state.num_steps),
        best=run.best._replace(scaled=change * run.best.scaled),
        mark=run.mark._replace(record=change * run.mark.record),
    )


def _before_retreat(run: FirstOrderRun) -> FirstOrderRun:
    """The run with its best residual and lowest F forgotten, and with a check due after one step.

    That step has no momentum, and so lowers F. Its point becomes the new lowest, so the run cannot cycle,
    even if rounding raised F.
    """
    unknown = run.state.number(jnp.inf)
    return run.replace(
        lowest=run.lowest and run.lowest._replace(objective=unknown),
        best=run.best._replace(scaled=unknown),
        mark=run.mark._replace(record=unknown),
        target=unknown,
    )


def _restarted(job: Job, run: FirstOrderRun, repair: Repair) -> FirstOrderRun:
    problem, state = job.problem, run.state
    factor = jnp.where(repair.lower, jnp.maximum(repair.factor, trees.epsilon(state.x)), 1)
    state = state.replace(lipschitz=factor * state.lipschitz)
    if may_stray(job, run) or boundary.may_be_singular(problem):
        x = trees.where(repair.retreat, (run.lowest or state.origin).x, state.x)
        state = boundary.resumed(state.moved_to(problem, x), repair.singular)
    return run.replace(
        state=job.method.renewed(problem, state),
        lowered_from=jnp.where(repair.lower, run.state.lipschitz, run.lowered_from),
    )


def repaired(job: Job, run: FirstOrderRun, repair: Repair, going: Array) -> FirstOrderRun:
    """The run after the repairs that are due, if it is `going` on."""
    run = trees.where(repair.retreat, _before_retreat(run), run)
    if job.method.searches or may_stray(job, run):
        run = when(going & (repair.lower | repair.retreat), lambda run: _restarted(job, run, repair), run)
    if run.remeasure is None:
        return run
    # A run that is over halfway to its tolerance at the first measurement will likely end before the next.
    halfway = run.best.relative <= jnp.sqrt(job.tolerance.relative(run.state))
    spared = going & run.needs_scales & halfway & (run.remeasure == _FIRST_REMEASURE)
    return run.replace(remeasure=jnp.where(spared, 2 * run.remeasure, run.remeasure))
