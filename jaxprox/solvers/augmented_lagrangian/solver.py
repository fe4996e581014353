"""The solver for a problem with terms that are split off."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching import blocks
from jaxprox.derivatives import implicit, saddle
from jaxprox.inputs.node import is_valid
from jaxprox.methods.auto import Auto
from jaxprox.numerics import platform, trees
from jaxprox.problem.problem import Point, Problem
from jaxprox.results.paths import FastPath
from jaxprox.results.status import Advice, Status
from jaxprox.solvers import late_scaling, resume
from jaxprox.solvers.augmented_lagrangian.check import (
    FIRST_WINDOW,
    Outcome,
    SplitRun,
    checked,
    settling,
)
from jaxprox.solvers.augmented_lagrangian.restarts import with_room
from jaxprox.solvers.augmented_lagrangian.state import SplitState
from jaxprox.solvers.augmented_lagrangian.subproblems import (
    PERIOD,
    as_planned,
    first_state,
    subproblem,
    with_next_plan,
)
from jaxprox.solvers.fallback import prefers_start
from jaxprox.solvers.first_order.solver import FirstOrder
from jaxprox.solvers.iteration import SETTLED, SMALL_WORK, begun, iterated
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import Result, Stage, Wrapper
from jaxprox.stepping.state import State

_TURN = 64  # trials that the lanes of a batch take before others are chosen: most solves take hundreds
_SPARE_TRIALS = 3  # in a period of fixed length, where about one is rejected. After more, a second ends it


class AugmentedLagrangian(Wrapper[SplitRun]):
    """Minimises f(x) + h(x) + Σ g(Kx), for a problem that `Problem.split` has put in that form.

        x ≈ argmin f(x) + h(x) + Σ min over z of g(z) + (P/2)‖Kx + y/P − z‖²
        y ← y + P(Kx − z)

    The solver inside takes the steps of the first line. `schedule.py` decides when y and P change. The errors
    of the subproblems have a finite sum and P stays within bounds, so for a convex problem with multipliers
    and bounded iterates the method converges (Rockafellar, 1976; Eckstein, 2003).
    """

    def init(self, deferred: bool = False) -> SplitRun:
        """A resumed run is checked at once, since its data may have changed."""
        job = self.job
        state = with_room(job, _resumed(job) if job.resumed else first_state(job, job.start))
        stored = state.residual if job.resumed else None
        status = jnp.where(is_valid(job.tolerance), state.status, Status.NON_FINITE.value)
        unknown, zeros = state.number(jnp.inf), trees.zeros_like(state.multipliers.x)
        state = state.replace(inner=state.inner.replace(status=status), residual=unknown)
        best = Outcome(state.x, state.inner.subgradient, *(unknown,) * 4, zeros, zeros, state.factors)
        own = {"best": best, "caution": state.number(1), "stored": stored, "stalled_at": unknown}
        return begun(
            SplitRun, job, state, job.tolerance.relative(state), 0 if job.resumed else FIRST_WINDOW, **own
        )

    def stages(self) -> list[Stage]:
        steps = Stage(lambda run: run.needs_steps, self._iterate)
        return [steps, self.once(lambda run: run.needs_check, self.check)]

    def _iterate(self, run: SplitRun) -> SplitRun:
        def stride(state: SplitState) -> tuple[SplitState, int]:
            watched = self.job.history or self.job.progress
            return (self.step(state), 1) if watched else (self._period(state, run.limit), PERIOD)

        return iterated(self, run, stride, _TURN, False, 1)

    @property
    def _counts_trials(self) -> bool:
        """Whether a period counts trials, as on a small problem or in a batch, and not accepted steps."""
        job = self.job
        small = type(job.method) is Auto and trees.size((job.problem, job.x0)) <= SMALL_WORK
        return small or job.batched or job.problem.mode != "nested"

    def _on_subproblem(self, state: SplitState) -> FirstOrder:
        problem = subproblem(self.job.problem, state)
        single = self._counts_trials and problem.mode == "nested"
        return self.inner.on(problem.replace(mode="single") if single else problem)

    def _stepped(self, solver: FirstOrder, inner: State, phase: Array) -> tuple[State, Array]:
        inner = solver.step(inner)
        counts = self._counts_trials or not platform.choices().parallel or inner.retries <= 0
        return inner, phase + jnp.asarray(counts, phase.dtype)

    def step(self, state: SplitState) -> SplitState:
        state = as_planned(self.job, state)
        inner, phase = self._stepped(self._on_subproblem(state), state.inner, state.phase)
        return with_next_plan(self.job, state.replace(inner=inner, phase=phase))

    def _period(self, state: SplitState, limit: Array) -> SplitState:
        """`step` to the end of the period, or to the step `limit`. The multipliers stay out of its loop."""
        state = as_planned(self.job, state)
        solver = self._on_subproblem(state)
        loop: Any = lax.while_loop
        if platform.choices().parallel:
            turns = PERIOD if self._counts_trials else PERIOD + _SPARE_TRIALS
            loop = functools.partial(blocks.masked_loop, turns=turns)
        inner, phase = loop(
            lambda carry: (carry[1] < PERIOD) & carry[0].running & (carry[0].num_steps < limit),
            lambda carry: self._stepped(solver, *carry),
            (state.inner, state.phase),
        )
        return with_next_plan(self.job, state.replace(inner=inner, phase=phase))

    def subproblem(self, state: SplitState) -> tuple[Problem, State]:
        return subproblem(self.job.problem, state), state.inner

    def observed(self, state: SplitState) -> tuple[Point, Array, Array]:
        point, residual, lipschitz = self._on_subproblem(state).observed(state.inner)
        return Point(point.x, point.image[0]), residual, lipschitz

    def check(self, run: SplitRun, wanted: Array | bool = True) -> SplitRun:
        return checked(self.job, run)

    def is_settled(self, run: SplitRun) -> Array:
        return run.state.residual <= SETTLED * run.target

    def result(self, run: SplitRun) -> Result:
        job, run = self.job, _fallen_back(self.job, run)
        state, best = run.state, run.best
        cached = FastPath.CACHED_PRODUCTS.value if jax.tree.leaves(state.inner.point.image) else 0
        late = jnp.where(late_scaling.has_happened(job, state.inner), FastPath.LATE_SCALING.value, 0)
        if job.scales_late and state.curvatures is not None:
            state = state.replace(curvatures=state.curvatures * state.inner.metric.bounds()[1])
        inner = late_scaling.without_room(job, *self.subproblem(state))
        state = _without_caches(run.with_earlier_steps(state.replace(inner=inner)))
        looser = jnp.where(settling(job, run.state) > 1, FastPath.LOOSER_RTOL.value, 0)
        paths = (late | looser | cached).astype(jnp.int32)
        advice = jnp.full_like(run.status, Advice.NONE.value)
        return Result(
            _solved(job, run), best.residual, best.tolerance, best.infeasibility, state, advice, paths
        )


def _without_caches(state: SplitState) -> SplitState:
    return resume.with_caches(Point, state, state)


def _resumed(job: Job) -> SplitState:
    state, like = job.start, jax.eval_shape(lambda: first_state(job, job.x0))
    resume.check_fit(state, _without_caches(like))
    resume.check_fit(state.inner, _without_caches(like).inner)
    problem = subproblem(job.problem, state)
    return state.replace(
        inner=resume.reopened(problem, like.inner, state.inner, is_valid((job.method, problem)))
    )


def _solved(job: Job, run: SplitRun) -> implicit.Solved:
    """The saddle point to differentiate."""
    state, best = run.state, run.best
    pair = best.x, best.multipliers
    # Between the balanced ρ and the last one, the small eigenvalues are farthest from zero.
    least = jnp.clip(best.balance, 1, jnp.maximum(state.factors, 1))
    precond = saddle.saddle_preconditioner(
        job.problem, state.scales, jnp.sqrt(least * jnp.maximum(state.factors, 1)), state.x
    )
    subgradient = best.subgradient, trees.scale(-1, best.nearest)
    sound = implicit.is_sound(run.status, best.relative)
    solved = implicit.Solved(pair, state.number(0), precond, sound, state.num_steps, subgradient=subgradient)
    solved = solved._replace(error=best.relative)
    if job.adjoint == "implicit":
        return solved
    return solved._replace(sound=trees.all_finite(pair), damping=implicit.damping_for(best.relative))


def _fallen_back(job: Job, run: SplitRun) -> SplitRun:
    """A finished run, with x0 as the result if that is better."""
    best, x0 = run.best, run.state.inner.origin.x
    unknown = jnp.full_like(best.residual, jnp.inf)
    start = best._replace(x=x0, residual=unknown, relative=unknown, infeasibility=jnp.zeros_like(unknown))
    return run.replace(best=trees.where(prefers_start(job, x0, best.x, run.status), start, best))
