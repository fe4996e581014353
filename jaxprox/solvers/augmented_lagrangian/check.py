"""The termination check of a split problem. It uses f as it is written, and scales measured near x."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.lockstep import when
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.results.status import RUNNING, Status, first_status
from jaxprox.solvers import late_scaling
from jaxprox.solvers.augmented_lagrangian import restarts
from jaxprox.solvers.augmented_lagrangian.state import SplitState
from jaxprox.solvers.augmented_lagrangian.subproblems import subproblem, with_scales
from jaxprox.solvers.augmented_lagrangian.zeros import without_remnants
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import Run
from jaxprox.splitting.augmented import Augmented
from jaxprox.splitting.scales import Scales, measured_scales
from jaxprox.stepping import boundary
from jaxprox.termination.infeasibility import is_infeasible
from jaxprox.termination.movement import Trail, movement
from jaxprox.termination.progress import is_progress
from jaxprox.termination.split_residuals import Residuals, certificate_at, measure, ratio
from jaxprox.termination.split_tests import component_error, hvp_at, minimises_each_term
from jaxprox.termination.tolerance import SETTLING

FIRST_WINDOW = 64  # the least number of steps between two checks that no small residual called for
# The residual falls slowly if it has not halved in these steps, nor in this share of all.
_SLOW, _SLOW_SHARE = 128, 1 / 4
_STALLED = 500  # the least number of steps without halving that can show a stall
_NOISE_RANGE, _NOISE_SHARE = 100, 0.1  # it needs a residual of so few roundings, or with this share of noise
_CAUTION = 0.9  # on the target, so that the next check is likely to be the last
_WORTH_A_RESTART = 4.0  # the factor by which new scales must differ. A fixed step needs any new ones
_ANY_CHANGE = 1.001


class Outcome(NamedTuple):
    """What the last check found.

    Attributes:
        x: The point.
        subgradient: One of h there.
        residual: The Euclidean norm of the dual residual.
        tolerance: The threshold for that.
        infeasibility: The Euclidean norm of all Kx − z.
        relative: The largest relative residual, even if `atol` excuses it.
        multipliers: Each ŷ.
        nearest: Each z.
        balance: For each coupling, the ρ at which ŷ/ρ would be as large as the scale of z.
    """

    x: PyTree
    subgradient: PyTree
    residual: Array
    tolerance: Array
    infeasibility: Array
    relative: Array
    multipliers: tuple[PyTree, ...]
    nearest: tuple[PyTree, ...]
    balance: Array


class SplitRun(Run):
    """A solve of a split problem in progress.

    Attributes:
        best: What the last check found.
        caution: The target, as a share of the relative tolerance.
        stored: For a resumed run, the residual at which its state was returned.
        stalled_at: The residual at which the penalties were last reset, after a stall.
    """

    best: Outcome
    caution: Array
    stored: Array | None
    stalled_at: Array


def tight_rtol(job: Job, state: SplitState) -> Array:
    """`rtol`, or the default that holds while progress is quick."""
    return job.tolerance.relative(state.inner)


def settling(job: Job, state: SplitState) -> Array:
    """The factor by which the default `rtol` is looser, since the residual falls slowly."""
    steps, idle = state.number(state.num_steps), state.number(state.num_steps - state.record_step)
    slow = idle >= jnp.maximum(_SLOW, _SLOW_SHARE * steps)
    return state.number(jnp.where(job.tolerance.rtol is None and slow, SETTLING, 1))


def _stall(state: SplitState, at: Residuals) -> tuple[Array, Array]:
    """Whether the progress has ended at the rounding of x, and whether at the noise of the penalties."""
    idle = state.num_steps - state.record_step >= jnp.maximum(_STALLED, state.record_step)
    rounded = idle & (state.record <= _NOISE_RANGE * trees.epsilon(state.x))
    return rounded, idle & ~rounded & (jnp.sum(at.noise) >= _NOISE_SHARE * state.record)


def _adopted(job: Job, state: SplitState, fresh: Scales, wanted: Array) -> SplitState:
    """The state in the fresh scales, if they differ enough from its own or its steps should now be scaled."""
    new, old = ((scales.metric(state.factors).diagonal, scales.rows) for scales in (fresh, state.scales))
    change = trees.largest(jax.tree.map(lambda a, b: jnp.maximum(a / b, b / a), new, old))
    differs = change > (_WORTH_A_RESTART if job.method.searches else _ANY_CHANGE)
    if job.scales_late and state.inner.metric.diagonal is not None:
        late = wanted & late_scaling.is_due(job, state.inner, fresh.metric(state.factors))
        state, differs = trees.where(late, restarts.scaled(job, state, fresh), state), differs | late
    return lax.cond(wanted & differs, lambda: with_scales(job, state, fresh), lambda: state)


def _for_other_data(job: Job, run: SplitRun) -> SplitRun:
    """The run as a new one. It counts from zero, since the schedule goes by the steps on one problem."""
    state, limit = restarts.warm_started(job, run.state), run.limit - run.state.num_steps
    trail, deadline = Trail.at(state, state.num_steps), jnp.minimum(FIRST_WINDOW, limit)
    return run.replace(state=state, first=state.num_steps, limit=limit, deadline=deadline, trail=trail)


def checked(job: Job, run: SplitRun) -> SplitRun:
    """The run with a verdict, or with its next target and deadline."""
    state, written = run.state, job.problem.as_written
    steps, remeasures = state.num_steps, not job.problem.f.constant_hessian
    scales = measured_scales(job.problem, state.x, state.inner.origin.x) if remeasures else state.scales
    looser, problem = settling(job, state), subproblem(written, state)
    rtol = looser * tight_rtol(job, state)
    inner = without_remnants(
        written, state.inner, scales.metric(state.factors), jnp.fmin(state.residual, rtol)
    )
    x, augmented = inner.x, cast(Augmented, problem.f)
    certificate = certificate_at(augmented, problem.point(state.x), problem.point(x), inner.subgradient)
    hvp, underflow = hvp_at(written, x, certificate.gradient)
    atol = state.number(job.tolerance.atol)
    may_vanish = minimises_each_term(written, x, certificate.nearest)
    at = measure(augmented, scales, state.factors, inner, certificate, hvp, atol, norms, looser, may_vanish)
    error = jnp.maximum(
        at.error, component_error(written, scales, state.factors, inner, certificate, hvp, at)
    )
    stepped = steps > run.first
    measured, error = error, jnp.where(stepped, error, jnp.inf)  # there is no subgradient before a step

    moving = movement(run.trail, inner, at.residual, certificate.residual, certificate.gradient)
    absolute = (atol > 0) & (jnp.maximum(at.residual, at.infeasibility) <= atol)
    excess = jnp.where(absolute, 0, moving.error / job.tolerance.most_error(state))
    error = jnp.where(excess * rtol > error, excess * rtol, error)
    passes = (error <= rtol) & ~underflow
    finite = trees.all_finite((at.residual, at.infeasibility, written.smooth_value(written.point(x))))
    rounded, noisy = _stall(state, at)
    # Lower penalties add less noise. They are tried for as long as each try halves the residual.
    relaxed = noisy & is_progress(state.record, run.stalled_at, 1 / 2)
    ahead = late_scaling.is_ahead(job, state.inner, scales.metric(state.factors), run.limit)
    stalled = (rounded | noisy) & ~relaxed & ~ahead
    singular = boundary.is_singular(job.problem, state.inner, certificate.gradient) & job.method.searches
    status = first_status(
        (finite & passes, Status.CONVERGED.value),
        (singular & stepped & (steps < run.limit), RUNNING),
        (~state.running, state.status),
        (~finite, Status.NON_FINITE.value),
        (stepped & is_infeasible(written, scales, state.factors, x), Status.INFEASIBLE.value),
        ((error < jnp.inf) & (underflow | stalled), Status.PRECISION_LIMIT.value),
        (steps >= run.limit, Status.MAX_STEPS.value),
    )

    dual = at.dual * at.dual_share
    tolerance = atol + jnp.where(dual > 0, at.residual * rtol / dual, at.residual)
    relative, balance = jnp.maximum(error, at.relative), ratio(at.multipliers, at.primal_scales)
    best = Outcome(
        x, inner.subgradient, at.residual, tolerance, at.infeasibility, relative, *certificate[2:4], balance
    )
    hopeful = state.residual <= run.target  # the estimate passed, and the check did not
    caution = jnp.where(
        hopeful, _CAUTION * jnp.fmin(run.caution, state.residual / jnp.fmax(error, rtol)), run.caution
    )
    deadline = jnp.minimum(steps + jnp.maximum(FIRST_WINDOW, steps // 4), run.limit)
    going = status == RUNNING
    stalled_at = jnp.where(going & relaxed, state.record, run.stalled_at)
    state = trees.where(going & relaxed, restarts.with_new_schedule(state), state)
    if remeasures or job.scales_late:
        state = _adopted(job, state, scales, going & ~singular)
    if boundary.may_be_singular(job.problem):
        state = lax.cond(going & singular, lambda: restarts.retreated(job, state), lambda: state)
    run = run.replace(
        trail=run.trail.noted(inner, at.residual),
        state=state.replace(residual=jnp.where(going, jnp.inf, measured)),
        status=status,
        best=best,
        target=caution * rtol,
        caution=caution,
        deadline=jnp.where(steps >= run.deadline, deadline, run.deadline),
        stalled_at=stalled_at,
    )
    if run.stored is None:
        return run
    other = ~stepped & going & restarts.has_other_data(job, state, run.stored, measured)
    return when(other, lambda run: _for_other_data(job, run), run)
