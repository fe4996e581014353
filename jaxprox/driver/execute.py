"""The compiled part of a solve: run the job, and give its result derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.derivatives import implicit
from jaxprox.derivatives.frame import frame_of
from jaxprox.detection.detect import is_familiar, read
from jaxprox.driver import late_scaling, progress, watchdog
from jaxprox.driver.adapter import Adapter
from jaxprox.driver.batches import solves
from jaxprox.driver.caches import without_reading
from jaxprox.driver.job import Job
from jaxprox.driver.resume import with_earlier_steps
from jaxprox.driver.review import can_replace
from jaxprox.driver.run import Run
from jaxprox.driver.split import result as split_result
from jaxprox.driver.unrolled import run_unrolled
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, full_precision, held_exactly
from jaxprox.problem.problem import Point
from jaxprox.results.paths import FastPath
from jaxprox.results.solution import Solution
from jaxprox.results.status import Advice
from jaxprox.scaling.metric import BADLY_SCALED, fitted_metric, mismatch
from jaxprox.sparsity import costs
from jaxprox.stepping import boundary
from jaxprox.tracing.compiling import compiled_quickly
from jaxprox.tracing.devices import partitioned
from jaxprox.tracing.staging import per_device, without_common_derivatives


def _solved(job: Job, run: Run) -> implicit.Solved:
    """The result to differentiate."""
    best, state = run.best, run.state
    frame = frame_of(job.problem, run.units.metric, state.lipschitz)
    sound = implicit.is_sound(run.status, best.relative)
    solved = implicit.Solved(best.x, best.value, frame, sound, state.num_steps, best.residual)
    if job.adjoint == "implicit":
        certifies = jax.tree_util.Partial(can_replace, lax.stop_gradient(job), run)
        return solved._replace(certifies=certifies if job.tolerance.rtol is None else None)
    certified = job.method.certified(lax.stop_gradient(job.problem), state)
    known = (trees.norm(trees.sub(certified.x, best.x)) == 0) & jnp.isfinite(best.residual)
    return solved._replace(
        sound=trees.all_finite(best.x),
        damping=implicit.damping_for(best.relative),
        subgradient=trees.scale(jnp.where(known, 1, jnp.nan), certified.subgradient),
    )


def _advice(job: Job, run: Run) -> Array:
    """What to tell the user, if the steps did not fit the scales of the variables."""
    scales = run.units.metric
    left = mismatch(scales, run.state.metric)
    advice = jnp.where(left > BADLY_SCALED, Advice.SCALE_VARIABLES.value, Advice.NONE.value)
    if not job.method.scales:
        curable = mismatch(scales, fitted_metric(lax.stop_gradient(job.problem), scales)) < left**0.5
        advice = jnp.where(curable & (left > BADLY_SCALED), Advice.SCALE_STEPS.value, advice)
    return advice.astype(jnp.int32)


@jax.jit
@full_precision()
def execute(job: Job) -> Solution:
    """The solution of a job."""
    job = jax.tree.map(lambda leaf: held_exactly(jnp.asarray(leaf)), job)
    return partitioned(lambda job: per_device(_execute, job), job)


def launch(function: Callable[..., Any], job: Job, *more: Any) -> Any:
    """Calls a jitted function of a job. An unfamiliar f keeps XLA's defaults, since it may need them."""
    return compiled_quickly(function, job, *more) if is_familiar(job.problem) else function(job, *more)


def _paths(job: Job, run: Run) -> Array:
    """The `FastPath`s that the run took."""
    problem, state = job.problem, run.state
    late = late_scaling.has_happened(job, state)
    scaled = late if job.scales_late else state.metric.diagonal is not None
    taken = {
        FastPath.CACHED_PRODUCTS: bool(jax.tree.leaves(state.point.image)),
        FastPath.CACHED_GRADIENT: problem.f.quadratic,
        FastPath.COLUMN_SCALING: scaled & (problem.f.stored_matrix is not None),
        FastPath.CENTRING: scaled & (state.metric.means is not None),
        FastPath.LATE_SCALING: late,
    }
    paths = trees.total([jnp.where(used, np.int32(path), 0) for path, used in taken.items()])
    if run.in_rounds is None:
        return paths
    rounds = FastPath.WORKING_SETS | (FastPath.GRAM_MODEL if costs.uses_model(problem, state.x) else 0)
    return jnp.where(run.in_rounds, paths | rounds.value, paths)


def with_read_problem(job: Job) -> Job:
    """The job with its plain functions read, unless the method is an object that was traced on f as it is."""
    if isinstance(job.method, Adapter):
        return job
    frozen = job.problem if job.adjoint == "unrolled" else lax.stop_gradient(job.problem)
    problem = read(frozen, job.start.x if job.resumed else job.start)
    if problem.written is None:
        return job
    return job.replace(problem=job.problem.replace(f=problem.f, written=job.problem.f))


def _fields(job: Job, run: Run, unrolled: PyTree) -> dict[str, Any]:
    """The fields of the solution that depend on the kind of problem. `unrolled` is an unrolled x, or None."""
    problem, written, x = job.problem, job.problem.as_written, unrolled
    residual: Array | None = run.best.residual
    if unrolled is None:
        solved = _solved(job, run)
        x, residual = implicit.minimiser(job.throw, problem, solved)
    x = problem.f.gauged(x) if problem.free_intercept else x
    if unrolled is None and problem.h.has_value:
        value = implicit.minimum(written, x, solved)
    else:
        value = written.objective(Point(x, written.f.image(x)))
    state = with_earlier_steps(job, run, late_scaling.without_room(job, job.method, problem, run.state))
    return {
        "x": boundary.settled(problem, state, x),
        "value": value,
        "residual": lax.stop_gradient(residual),
        "state": job.method.returned(without_reading(problem, state)),
        "num_steps": state.num_steps,
        "infeasibility": jnp.zeros_like(run.best.residual),
        "_advice": _advice(job, lax.stop_gradient(run)),
        "_paths": _paths(job, run),
    }


def _execute(job: Job) -> Solution:
    if job.is_split:
        job = job.replace(problem=job.problem.split(job.start.x if job.resumed else job.start))
    job = with_read_problem(job)
    if job.adjoint == "unrolled":
        run, unrolled = run_unrolled(without_common_derivatives(job, '`adjoint="unrolled"`'))
    else:
        run, unrolled = solves.run(lax.stop_gradient(job)), None
    run = (split_result.fallen_back if job.is_split else watchdog.fallen_back)(lax.stop_gradient(job), run)
    kind: Any = split_result.fields if job.is_split else _fields
    fields, state, best = kind(job, run, unrolled), run.state, run.best
    if job.progress:
        progress.report(
            state.num_steps - (run.limit - job.max_steps), job.max_steps, best.residual, last=True
        )
    return Solution(
        tolerance=best.tolerance,
        status=run.status,
        num_trials=state.num_trials,
        aux=job.problem.as_written.f.aux(fields["x"]),
        history=run.history,
        **fields,
    )
