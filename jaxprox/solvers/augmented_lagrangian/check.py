"""The termination check of a split problem. It uses f as it is written, and scales measured near x."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.lockstep import when
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.results.status import RUNNING, Status
from jaxprox.scaling.metric import WORTH_A_RESTART
from jaxprox.solvers import late_scaling
from jaxprox.solvers.augmented_lagrangian import restarts
from jaxprox.solvers.augmented_lagrangian.state import SplitState
from jaxprox.solvers.augmented_lagrangian.subproblems import subproblem, with_scales
from jaxprox.solvers.augmented_lagrangian.zeros import without_remnants
from jaxprox.solvers.iteration import CAUTION
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import Run
from jaxprox.splitting.augmented import Augmented
from jaxprox.splitting.scales import Scales, measured_scales
from jaxprox.stepping import boundary
from jaxprox.stepping.state import State
from jaxprox.termination.couplings import dual_measurement, primal_error, simplest
from jaxprox.termination.infeasibility import is_infeasible
from jaxprox.termination.movement import Trail, movement
from jaxprox.termination.probes import Form, probe
from jaxprox.termination.progress import is_progress
from jaxprox.termination.split_residuals import Residuals, certificate_at, measure, ratio
from jaxprox.termination.tolerance import headroom_of
from jaxprox.termination.verdict import Findings, verdict

FIRST_WINDOW = 64  # the least number of steps between two checks that no small residual called for
# The residual falls slowly if it has not halved in these steps, nor in this share of all.
_SLOW, _SLOW_SHARE = 128, 1 / 4
_STALLED = 500  # the least number of steps without halving that can show a stall
# A stall also needs a residual within this many roundings, or with this share of noise from the penalties.
_NOISE_RANGE, _NOISE_SHARE = 100, 0.1
# A method with a fixed step adopts new scales after any change, since its L is valid only in the latest.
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


def settling(job: Job, state: SplitState) -> Array:
    """The factor by which the default `rtol` is looser, since the residual falls slowly."""
    steps, idle = state.number(state.num_steps), state.number(state.num_steps - state.record_step)
    return job.tolerance.settling(state, idle >= jnp.maximum(_SLOW, _SLOW_SHARE * steps))


def _stall(state: SplitState, at: Residuals) -> tuple[Array, Array]:
    """Whether the progress has ended at the rounding of x, and whether at the noise of the penalties."""
    idle = state.num_steps - state.record_step >= jnp.maximum(_STALLED, state.record_step)
    rounded = idle & (state.record <= _NOISE_RANGE * trees.epsilon(state.x))
    return rounded, idle & ~rounded & (jnp.sum(at.noise) >= _NOISE_SHARE * state.record)


def _adopted(job: Job, state: SplitState, fresh: Scales, wanted: Array) -> SplitState:
    """The state in the fresh scales, if they differ enough from its own or its steps should now be scaled."""
    new, old = ((scales.metric(state.factors).diagonal, scales.rows) for scales in (fresh, state.scales))
    change = trees.largest(jax.tree.map(lambda a, b: jnp.maximum(a / b, b / a), new, old))
    differs = change > (WORTH_A_RESTART if job.method.searches else _ANY_CHANGE)
    if job.scales_late and state.inner.metric.diagonal is not None:
        late = wanted & late_scaling.is_due(job, state.inner, fresh.metric(state.factors))
        state, differs = trees.where(late, restarts.scaled(job, state, fresh), state), differs | late
    return lax.cond(wanted & differs, lambda: with_scales(job, state, fresh), lambda: state)


def _for_other_data(job: Job, run: SplitRun) -> SplitRun:
    """The run as a new one. It counts from zero, since the schedule goes by the steps on one problem."""
    state, limit = restarts.warm_started(job, run.state), run.limit - run.state.num_steps
    trail, deadline = Trail.at(state, state.num_steps), jnp.minimum(FIRST_WINDOW, limit)
    return run.replace(state=state, first=state.num_steps, limit=limit, deadline=deadline, trail=trail)


class _Measured(NamedTuple):
    """What the termination test finds at the point that a solve would return.

    Attributes:
        best: That point, with its multipliers and residuals.
        at: The norms of its certificate.
        inner: The state of the method there.
        gradient: ∇f(x) + ΣKᵀy.
        passes: Whether it meets the tolerance.
        headroom: The factor by which its residuals could grow and still pass, if `atol` were zero.
        underflow: Whether the gradient is too near underflow to certify anything.
    """

    best: Outcome
    at: Residuals
    inner: State
    gradient: PyTree
    passes: Array
    headroom: Array
    underflow: Array


def _measured(job: Job, run: SplitRun, scales: Scales) -> _Measured:
    state, written, tolerance, rho = run.state, job.problem.as_written, job.tolerance, run.state.factors
    looser, problem, rtol = settling(job, state), subproblem(written, state), tolerance.relative(state)
    inner = without_remnants(
        written, state.inner, scales.metric(rho), jnp.fmin(state.residual, looser * rtol)
    )
    x, augmented = inner.x, cast(Augmented, problem.f)
    certificate = certificate_at(augmented, problem.point(state.x), problem.point(x), inner.subgradient)
    inner, certificate, exact = simplest(written, inner, certificate)
    at = measure(augmented, scales, rho, inner, certificate, norms, looser)
    dual = dual_measurement(written, scales, rho, inner, certificate, looser, exact)
    probes = probe(written, certificate.gradient, tolerance, dual, jnp.asarray(True), Form())
    # The secants of one subproblem do not show how far the multipliers will still move x.
    moving = movement(run.trail, inner.common(), at.residual, certificate.residual, certificate.gradient)
    forward = jnp.where(moving.error > 0, tolerance.most_movement(state) / moving.error, jnp.inf)
    primal = headroom_of(rtol, primal_error(written, scales, x, certificate, at, looser))

    residual, atol = dual.sizes.euclidean.residual, state.number(tolerance.atol)
    threshold = jnp.minimum(probes.threshold, tolerance.threshold(state, residual, forward))
    feasible = at.infeasibility <= tolerance.threshold(state, at.infeasibility, jnp.minimum(primal, forward))
    headroom = trees.least([headroom_of(probes.threshold - atol, residual), primal, forward])
    stepped = state.num_steps > run.first  # there is no subgradient before a step
    passes = stepped & (residual <= threshold) & feasible & ~probes.underflow & ((forward >= 1) | (atol > 0))
    relative = jnp.where(stepped, jnp.where(rtol > 0, looser * rtol / headroom, at.error), jnp.inf)
    balance = ratio(at.multipliers, at.primal_terms / looser)
    best = Outcome(
        x, inner.subgradient, residual, threshold, at.infeasibility, relative, *certificate[2:4], balance
    )
    gradient = trees.sub(certificate.residual, inner.subgradient)
    return _Measured(best, at, inner, gradient, passes, headroom, probes.underflow)


def checked(job: Job, run: SplitRun) -> SplitRun:
    """The run with a verdict, or with its next target and deadline."""
    state, written = run.state, job.problem.as_written
    steps, remeasures = state.num_steps, not (job.problem.f.constant_hessian and job.problem.linear_rows)
    x0, multipliers = state.inner.origin.x, state.multipliers.x
    scales = measured_scales(job.problem, state.x, x0, multipliers) if remeasures else state.scales
    best, at, inner, gradient, passes, headroom, underflow = _measured(job, run, scales)
    x, stepped, rtol = best.x, steps > run.first, settling(job, state) * job.tolerance.relative(state)
    finite = trees.all_finite((at.residual, at.infeasibility, written.smooth_value(written.point(x))))
    rounded, noisy = _stall(state, at)
    # Lower penalties add less noise. They are tried for as long as each try halves the residual.
    relaxed = noisy & is_progress(state.record, run.stalled_at, 1 / 2)
    ahead = late_scaling.is_ahead(job, state.inner, scales.metric(state.factors), run.limit)
    stalled = (rounded | noisy) & ~relaxed & ~ahead
    singular = boundary.is_singular(job.problem, state.inner, gradient) & job.method.searches
    infeasible = stepped & is_infeasible(written, scales, state.factors, x)
    found = Findings(
        passes,
        finite,
        stepped & (underflow | stalled),
        jnp.where(infeasible, Status.INFEASIBLE.value, RUNNING),
    )
    retreats = singular & stepped & (steps < run.limit) & ~(passes & finite)
    status = jnp.where(retreats, RUNNING, verdict(found, state, run.limit))

    hopeful = state.residual <= run.target  # the estimate passed, and the check did not
    caution = CAUTION * jnp.fmin(run.caution, state.residual / rtol * jnp.fmin(headroom, 1))
    caution = jnp.where(hopeful, caution, run.caution)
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
        state=state.replace(residual=jnp.where(going, jnp.inf, at.error)),
        status=status,
        best=best,
        target=caution * rtol,
        caution=caution,
        deadline=jnp.where(steps >= run.deadline, deadline, run.deadline),
        stalled_at=stalled_at,
    )
    if run.stored is None:
        return run
    other = ~stepped & going & restarts.has_other_data(job, state, run.stored, at.error)
    return when(other, lambda run: _for_other_data(job, run), run)
