"""The solution of a split problem, with its derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox.derivatives import implicit, saddle
from jaxprox.driver import late_scaling
from jaxprox.driver.job import Job
from jaxprox.driver.resume import with_earlier_steps
from jaxprox.driver.split.review import SplitRun
from jaxprox.driver.split.start import without_caches
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.coupling import reported_multipliers
from jaxprox.problem.problem import Point
from jaxprox.results.paths import FastPath
from jaxprox.results.status import Advice, Status
from jaxprox.solvers.augmented_lagrangian.method import subproblem
from jaxprox.solvers.augmented_lagrangian.state import SplitState
from jaxprox.stepping import boundary
from jaxprox.stepping.restart import resolved


def _solved(job: Job, run: SplitRun) -> implicit.Solved:
    """The saddle point to differentiate."""
    state, best = run.state, run.best
    pair = best.x, best.multipliers
    # Between the balanced factor and the last one, the small eigenvalues are farthest from zero.
    least = jnp.clip(best.balance, 1, jnp.maximum(state.factors, 1))
    frame = saddle.saddle_frame(
        job.problem, state.scales, jnp.sqrt(least * jnp.maximum(state.factors, 1)), state.x
    )
    subgradient = best.subgradient, trees.scale(-1, best.nearest)
    sound = implicit.is_sound(run.status, best.relative)
    solved = implicit.Solved(pair, state.number(0), frame, sound, state.num_steps, subgradient=subgradient)
    if job.adjoint == "implicit":
        return solved._replace(error=best.relative)
    return solved._replace(sound=trees.all_finite(pair), damping=implicit.damping_for(best.relative))


def fallen_back(job: Job, run: Any) -> Any:
    """A finished run, with x0 as the result if it has failed at a higher F and x0 meets every constraint."""
    if not (job.has_watchdog and all(c.term.has_value for c in job.problem.couplings)):
        return run
    problem, best, x0 = job.problem, run.best, run.state.inner.origin.x
    first, last = (problem.objective(Point(x, problem.f.image(x))) for x in (x0, best.x))
    feasible = jnp.isfinite(trees.total([first, *(c.term.value(c.forward(x0)) for c in problem.couplings)]))
    higher = jnp.isnan(last) | (resolved(last, first) & (last > first))
    unknown = jnp.full_like(best.residual, jnp.inf)
    start = best._replace(x=x0, residual=unknown, relative=unknown, infeasibility=jnp.zeros_like(unknown))
    failed = run.status != Status.CONVERGED.value
    return run.replace(best=trees.where(failed & feasible & higher, start, best))


def _returned(job: Job, run: SplitRun) -> SplitState:
    """The state to return, which counts the steps of all calls."""
    state = run.state
    if job.scales_late and state.curvatures is not None:
        state = state.replace(curvatures=state.curvatures * state.inner.metric.bounds()[1])
    inner = late_scaling.without_room(job, job.method.inner, subproblem(job.problem, state), state.inner)
    return without_caches(with_earlier_steps(job, run, state.replace(inner=inner)))


def fields(job: Job, run: SplitRun, unrolled: PyTree) -> dict[str, Any]:
    """The fields of the solution that depend on the kind of problem. `unrolled` is an unrolled x, or None."""
    problem, written = job.problem, job.problem.as_written
    if unrolled is None:
        solved = _solved(job, run)
        x, multipliers = pair = implicit.minimiser(job.throw, saddle.saddle_problem(problem), solved).x
    else:
        x, multipliers = unrolled, run.best.multipliers
    x = problem.f.gauged(x) if problem.has_gauge else x
    if unrolled is None and problem.h.has_value and all(c.term.has_value for c in problem.couplings):
        value = saddle.minimum(written, pair, solved)
    else:
        value = written.objective(Point(x, written.f.image(x)))
    cached = jax.tree.leaves(run.state.inner.point.image)
    late = late_scaling.has_happened(job, run.state.inner)
    paths = jnp.full_like(run.status, FastPath.CACHED_PRODUCTS.value if cached else 0)
    state = _returned(*lax.stop_gradient((job, run)))
    return {
        "x": boundary.settled(problem, run.state.inner, x),
        "value": jnp.where(run.status == Status.INFEASIBLE.value, jnp.inf, value),
        "residual": run.best.residual,
        "state": state,
        "num_steps": state.num_steps,
        "dual": reported_multipliers(problem.couplings, multipliers, x),
        "infeasibility": run.best.infeasibility,
        "_paths": jnp.where(late, paths | FastPath.LATE_SCALING.value, paths),
        "_advice": jnp.full_like(run.status, Advice.NONE.value),
    }
