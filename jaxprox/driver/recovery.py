"""What the driver changes between steps when the start has misled the method.

- The curvature of f may change on the way, so the scales are measured again each time the steps double.
- A search may be left with an L so large that its steps round to nothing. It gets a smaller one.
- A step may end where f is finite and its gradient is not. The run retreats from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver.job import Job
from jaxprox.driver.run import Run
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.results.status import RUNNING
from jaxprox.scaling.curvature import measured_metric
from jaxprox.scaling.metric import Metric, conformed, fitted_metric, mismatch
from jaxprox.stepping.state import State, origin_at
from jaxprox.stopping.probes import Measurement, ProbeResult

_FIRST_REMEASURE = 64  # most well-scaled solves end sooner, and a measurement costs about four steps
_WORTH_A_RESTART = 4  # the factor by which a new metric must change the ratios of the step sizes
_LEAST_RATIO = 0.1  # of the curvature at x to L: below this, L is too large by more than chance
_HOPELESS_RATIO = 1e-3  # a search would need a hundred steps to lower L this far by itself
_RETREAT = 1 / 16  # of the way back to x0


class Repair(NamedTuple):
    """Whether to `lower` L, by `factor`, and whether to `retreat`."""

    lower: Array
    factor: Array
    retreat: Array


def is_overestimate(probes: ProbeResult) -> Array:
    """Whether L is far above the curvature at x."""
    return probes.curvature_ratio < _LEAST_RATIO


def diagnose(job: Job, run: Run, at: Measurement, probes: ProbeResult, stalled: Array) -> Repair:
    """The repairs that could save this run. A search that climbs back to its old L is not helped again."""
    state, no = run.state, jnp.asarray(False)
    if not job.method.searches:
        return Repair(no, probes.curvature_ratio, no)
    # A method that runs as published keeps its L for as long as it moves at all.
    hopeless = job.method.scales & (probes.curvature_ratio < _HOPELESS_RATIO)
    lower = (hopeless | (stalled & is_overestimate(probes))) & (state.lipschitz < run.lowered_from / 2)
    if job.problem.f.convex or job.problem.f.quadratic:  # their searches already see the slope at each trial
        return Repair(lower, probes.curvature_ratio, no)
    retreat = ~jnp.isfinite(at.sizes.euclidean.gradient) & ~state.checks_gradient
    retreat &= (state.num_steps > 0) & (state.num_steps < run.limit) & trees.all_finite(state.x)
    return Repair(lower, probes.curvature_ratio, retreat)


def next_remeasure(job: Job, steps: Array) -> Array | None:
    """The next power of two. A resumed run so measures at the same steps as one that was not interrupted."""
    if job.problem.f.constant_hessian:
        return None
    return jnp.maximum(_FIRST_REMEASURE, jnp.left_shift(jnp.ones_like(steps), 32 - lax.clz(steps)))


def rescaled(job: Job, state: State, measured: Metric, first_gradient: PyTree) -> State:
    """The state at rest in a new metric, if its steps are scaled and `measured` differs enough."""
    if not job.method.searches or state.metric.diagonal is None:
        return state
    metric = fitted_metric(job.problem, conformed(measured, state.metric))
    origin = origin_at(metric, state.origin.x, first_gradient)
    fresh = state.replace(metric=metric, origin=origin, lipschitz=state.number(1))
    fresh = job.method.renewed(job.problem, fresh)
    return trees.where(mismatch(metric, state.metric) > _WORTH_A_RESTART, fresh, state)


def remeasured(job: Job, run: Run, metric: Metric, certificate: PyTree) -> Run:
    """The run with the scales that were just measured at its x, where it has this certificate."""
    problem, state = job.problem, run.state
    first_gradient = problem.gradient_at(problem.point(state.origin.x))
    first, new, old = norms(
        metric.standardise(first_gradient),
        metric.standardise(certificate),
        run.units.metric.standardise(certificate),
    )
    change = jnp.where((new > 0) & (new < jnp.inf), new / old, 1)  # brings the records into the new units
    return run.replace(
        state=rescaled(job, state, metric, first_gradient),
        units=run.units._replace(metric=metric, first_gradient=first),
        remeasure=next_remeasure(job, state.num_steps),
        best=run.best._replace(scaled=change * run.best.scaled),
        mark=run.mark._replace(record=change * run.mark.record),
    )


def _restarted(job: Job, run: Run, repair: Repair) -> Run:
    problem, state = job.problem, run.state
    factor = jnp.where(repair.lower, jnp.maximum(repair.factor, trees.epsilon(state.x)), 1)
    state = state.replace(lipschitz=factor * state.lipschitz)
    if not (problem.f.convex or problem.f.quadratic):
        inside = state.replace(
            point=problem.point(trees.towards(state.x, state.origin.x, _RETREAT)),
            subgradient=jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), state.subgradient),
            checks_gradient=jnp.asarray(True),
            retries=jnp.zeros_like(state.retries),
            status=jnp.full_like(state.status, RUNNING),
        )
        state = trees.where(repair.retreat, inside, state)
    forgotten = jnp.where(repair.retreat, jnp.inf, run.best.scaled)
    return run.replace(
        state=job.method.renewed(problem, state),
        lowered_from=jnp.where(repair.lower, run.state.lipschitz, run.lowered_from),
        best=run.best._replace(scaled=forgotten),
    )


def _when(needed: Array, change: Callable[[Run], Run], run: Run) -> Run:
    """`change` if it is needed. Unlike `lax.cond`, this does no work under `vmap` unless a lane needs it."""
    history, run = run.history, run.replace(history=None)
    run = lax.while_loop(lambda c: c[0], lambda c: (jnp.asarray(False), change(c[1])), (needed, run))[1]
    return run.replace(history=history)


def repaired(job: Job, run: Run, repair: Repair, going: Array) -> Run:
    """The run after the repairs that are due, if it is `going` on."""
    if job.method.searches:
        run = _when(going & (repair.lower | repair.retreat), lambda run: _restarted(job, run, repair), run)
    if run.remeasure is None:
        return run
    # A run that is over halfway to its tolerance at the first measurement will likely end before the next.
    halfway = run.best.relative <= jnp.sqrt(job.tolerance.relative(run.state))
    spared = going & must_remeasure(run) & halfway & (run.remeasure == _FIRST_REMEASURE)
    return run.replace(remeasure=jnp.where(spared, 2 * run.remeasure, run.remeasure))


def must_remeasure(run: Run) -> Array:
    """Whether the run goes on, and its scales are due to be measured again."""
    return (run.status == RUNNING) & (run.remeasure is not None and run.state.num_steps >= run.remeasure)


def with_fresh_scales(job: Job, run: Run, certificate: PyTree, wanted: Array | bool) -> Run:
    """The run after a measurement, if one is due and `wanted`."""

    def measured(run: Run) -> Run:
        return remeasured(job, run, measured_metric(job.problem, run.state.x, run.units.metric), certificate)

    return run if run.remeasure is None else _when(must_remeasure(run) & wanted, measured, run)
