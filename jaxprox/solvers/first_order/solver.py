"""The solver for f + h. Its passes measure the scales if that is due, take steps, and check."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.batching import lockstep
from jaxprox.derivatives import implicit
from jaxprox.derivatives.preconditioner import preconditioner_of
from jaxprox.methods.auto import Auto
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Point, Problem, map_points
from jaxprox.results.paths import FastPath
from jaxprox.results.status import Advice
from jaxprox.scaling.curvature import measured_metric
from jaxprox.scaling.metric import BADLY_SCALED, Metric, fitted_metric, mismatch
from jaxprox.solvers import late_scaling, resume
from jaxprox.solvers.first_order import recovery, start, watchdog
from jaxprox.solvers.first_order.check import can_replace, checked
from jaxprox.solvers.first_order.run import FirstOrderRun
from jaxprox.solvers.iteration import SETTLED, SMALL_WORK, iterated
from jaxprox.solvers.job import MANY_LANES, Job
from jaxprox.solvers.protocol import Innermost, Result, Stage
from jaxprox.stepping.state import S, State
from jaxprox.termination.norms import measure
from jaxprox.termination.normwise import scaled_threshold

_TURN = 16  # trials that the lanes of a batch take before others are chosen: a choice costs about two


class FirstOrder(Innermost[FirstOrderRun]):
    """Runs the job's method until a termination check gives a verdict."""

    def on(self, problem: Problem) -> Self:
        """The same solver for a subproblem."""
        return self.with_job(self.job.replace(problem=problem))

    def init(self, deferred: bool = False) -> FirstOrderRun:
        """Deferring lets the first measurement of the scales share its compiled code with the later ones."""
        job = self.job
        deferred = deferred and recovery.remeasures(job) and not job.resumed
        return start.pending_run(job) if deferred else start.first_run(job)

    def stages(self) -> list[Stage]:
        steps = Stage(lambda run: run.needs_steps, self.iterate)
        return [*self.measurements(), steps, self.once(lambda run: run.needs_check, self.check)]

    def measurements(self) -> list[Stage]:
        """The stage that measures the scales again, if they can change."""
        return (
            [self.once(lambda run: run.needs_scales, self._rescale)] if recovery.remeasures(self.job) else []
        )

    def _rescale(self, run: FirstOrderRun, _: Array) -> FirstOrderRun:
        job, x = self.job, run.state.x
        metric = measured_metric(
            job.problem, x, Metric(run.reference.metric.diagonal), recovery.least_scales(run)
        )
        if run.pending is None:
            return recovery.remeasured(job, run, metric)

        def started() -> FirstOrderRun:
            first = start.run_at(job.replace(history=False), job.problem.point(x), metric)
            return first.replace(fuel=run.fuel, pending=jnp.asarray(False))

        return lax.cond(run.pending, started, lambda: recovery.remeasured(job, run, metric))

    def iterate(self, run: FirstOrderRun) -> FirstOrderRun:
        """The run after the steps up to its next check.

        Many lanes are limited by memory traffic, so their steps carry no cached gradients.
        """
        job = self.job
        bare = job.lanes >= MANY_LANES and type(job.method) is Auto and run.state.point.gradient is not None
        if bare:
            run = run.replace(state=map_points(lambda point: point.replace(gradient=None), run.state))
        run = iterated(self, run, lambda state: (self.step(state), 1), _TURN, job.batched, platform.BLOCK)
        return run.replace(state=map_points(job.problem.completed, run.state)) if bare else run

    def advance(self, state: S, going: Callable[[S], Array], stragglers: float = 0.0) -> S:
        """The state after steps for as long as it is `going`, with no termination check."""
        return lockstep.repeat(going, self.step, state, self.job.batched, stragglers)

    def step(self, state: S) -> S:
        """In a batch, on a small matrix or on an accelerator, this is one trial, which may be rejected."""
        job, matrix = self.job, self.job.problem.f.stored_matrix
        small = type(job.method) is Auto and matrix is not None and matrix.work <= SMALL_WORK
        single = job.problem.mode == "nested" and (small or job.batched or platform.choices().parallel)
        return job.method.step(job.problem.replace(mode="single") if single else job.problem, state)

    def observed(self, state: State) -> tuple[Point, Array, Array]:
        return self.job.method.observed(self.job.problem, state)

    def check(self, run: FirstOrderRun, wanted: Array | bool = True) -> FirstOrderRun:
        return checked(self.job, run, wanted)

    def certifies(
        self, run: FirstOrderRun, x: PyTree, subgradient: PyTree, wanted: Array
    ) -> tuple[Array, Array]:
        return can_replace(self.job, run, x, subgradient, wanted)

    def is_settled(self, run: FirstOrderRun) -> Array:
        problem, tolerance, state, reference = self.job.problem, self.job.tolerance, run.state, run.reference
        epsilon, atol = trees.epsilon(state.x), state.number(tolerance.atol)
        # Near a solution, ∇f is the subgradient but for its sign.
        _, slope, size, _ = measure(reference, state, state.subgradient, state.x, True).euclidean
        scale = jnp.maximum(slope, jnp.minimum(state.origin.gradient, size))
        enough = jnp.maximum((atol + tolerance.relative(state) * scale) * SETTLED, epsilon * size)

        def in_any_units(_: Array) -> Array:
            sizes = measure(reference, state, problem.gradient_at(state.point), state.x, True)
            threshold = scaled_threshold(tolerance, reference, state, sizes)[0]
            rounding = 2 * epsilon * (sizes.scaled.size + sizes.scaled.gradient)
            return sizes.scaled.residual <= jnp.maximum(threshold * SETTLED, rounding)

        small = state.residual <= enough
        return lockstep.when(small & (state.residual > atol * SETTLED), in_any_units, small)

    def result(self, run: FirstOrderRun) -> Result:
        job, run = self.job, watchdog.fallen_back(self.job, run)
        state = run.with_earlier_steps(late_scaling.without_room(job, job.problem, run.state))
        if job.problem.written is not None:  # a state suits `Method.step`, which detects no structure
            state = resume.with_caches(job.problem.as_written.point, state, state)
        residual, tolerance = run.best.residual, run.best.tolerance
        feasible = jnp.zeros_like(residual)
        return Result(
            _solved(job, run), residual, tolerance, feasible, state, _advice(job, run), _paths(job, run)
        )


def _solved(job: Job, run: FirstOrderRun) -> implicit.Solved:
    """The point to differentiate."""
    best, state = run.best, run.state
    precond = preconditioner_of(job.problem, run.reference.metric, state.lipschitz)
    sound = implicit.is_sound(run.status, best.relative)
    solved = implicit.Solved(best.x, best.value, precond, sound, state.num_steps, best.residual)
    if job.adjoint == "implicit":
        certifies = jax.tree_util.Partial(can_replace, job, run)
        return solved._replace(certifies=certifies if job.tolerance.rtol is None else None)
    certified = job.method.certified(job.problem, state)
    known = (trees.norm(trees.sub(certified.x, best.x)) == 0) & jnp.isfinite(best.residual)
    return solved._replace(
        sound=trees.all_finite(best.x),
        damping=implicit.damping_for(best.relative),
        subgradient=trees.scale(jnp.where(known, 1, jnp.nan), certified.subgradient),
    )


def _advice(job: Job, run: FirstOrderRun) -> Array:
    """What to tell the user, if the steps did not fit the scales of the variables."""
    scales = run.reference.metric
    left = mismatch(scales, run.state.metric)
    advice = jnp.where(left > BADLY_SCALED, Advice.SCALE_VARIABLES.value, Advice.NONE.value)
    if not job.method.scales:
        curable = mismatch(scales, fitted_metric(job.problem, scales)) < left**0.5
        advice = jnp.where(curable & (left > BADLY_SCALED), Advice.SCALE_STEPS.value, advice)
    return advice.astype(jnp.int32)


def _paths(job: Job, run: FirstOrderRun) -> Array:
    """The `FastPath`s that the run took."""
    f, state = job.problem.f, run.state
    late = late_scaling.has_happened(job, state)
    scaled = late if job.scales_late else state.metric.diagonal is not None
    taken = {
        FastPath.CACHED_PRODUCTS: bool(jax.tree.leaves(state.point.image)),
        FastPath.CACHED_GRADIENT: f.quadratic,
        FastPath.COLUMN_SCALING: scaled & (f.stored_matrix is not None),
        FastPath.CENTRING: scaled & (state.metric.means is not None),
        FastPath.LATE_SCALING: late,
    }
    return trees.total([jnp.where(used, np.int32(path), 0) for path, used in taken.items()])
