"""The compiled part of a solve: run the job, and give its result derivatives."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver import batching, progress
from jaxprox.driver.derivatives import implicit
from jaxprox.driver.derivatives.unrolled import run_unrolled
from jaxprox.driver.job import Job
from jaxprox.driver.run import Run
from jaxprox.numerics import trees
from jaxprox.problem.problem import Point
from jaxprox.results.solution import Solution
from jaxprox.results.status import Advice, Status
from jaxprox.scaling.metric import fitted_metric, mismatch
from jaxprox.tracing.devices import partitioned
from jaxprox.tracing.staging import per_device, without_common_derivatives

_BADLY_SCALED = 100  # a ratio of curvatures that can cost an accelerated method ten times the steps


def _solved(run: Run) -> implicit.Solved:
    """A point stopped by rounding has a derivative too, if half its digits are right."""
    best = run.best
    close = best.relative <= trees.epsilon(best.x) ** 0.5
    sound = (run.status == Status.CONVERGED.value) | ((run.status == Status.PRECISION_LIMIT.value) & close)
    return implicit.Solved(best.x, best.value, run.state.lipschitz, run.units.metric, sound)


def _advice(job: Job, run: Run) -> Array:
    """What to tell the user, if the steps did not fit the scales of the variables."""
    scales = run.units.metric
    left = mismatch(scales, run.state.metric)
    advice = jnp.where(left > _BADLY_SCALED, Advice.SCALE_VARIABLES.value, Advice.NONE.value)
    if not job.method.scales:
        curable = mismatch(scales, fitted_metric(lax.stop_gradient(job.problem), scales)) < left**0.5
        advice = jnp.where(curable & (left > _BADLY_SCALED), Advice.SCALE_STEPS.value, advice)
    return advice.astype(jnp.int32)


@jax.jit
def execute(job: Job) -> Solution:
    """The solution of a job."""
    return partitioned(lambda job: per_device(_execute, job), jax.tree.map(jnp.asarray, job))


def _execute(job: Job) -> Solution:
    problem = job.problem
    if job.adjoint == "unrolled":
        run = run_unrolled(without_common_derivatives(job, '`adjoint="unrolled"`'))
        x = run.best.x
    else:
        run = batching.run(lax.stop_gradient(job))
        x = implicit.minimiser(job.throw, problem, _solved(run))
    x = problem.f.gauged(x) if problem.free_intercept else x
    if job.adjoint == "implicit" and problem.h.has_value:
        value = implicit.minimum(problem, x, _solved(run))
    else:
        value = problem.objective(Point(x, problem.f.image(x)))
    state, best = run.state, run.best
    if job.progress:
        progress.report(
            state.num_steps - (run.limit - job.max_steps), job.max_steps, best.residual, last=True
        )
    return Solution(
        x=x,
        value=value,
        residual=best.residual,
        tolerance=best.tolerance,
        status=run.status,
        num_steps=state.num_steps,
        num_trials=state.num_trials,
        aux=problem.f.aux(x),
        history=run.history,
        state=job.method.returned(state),
        _advice=_advice(job, lax.stop_gradient(run)),
    )
