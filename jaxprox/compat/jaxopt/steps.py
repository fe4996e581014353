"""The compiled parts of `run` and `update`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.compat.apply import checked_prox, nan_unless
from jaxprox.compat.jaxopt.derivative import as_minimiser
from jaxprox.compat.jaxopt.methods import FastSearch, GivenSteps
from jaxprox.compat.jaxopt.state import OptStep, ProxGradState
from jaxprox.detection.detect import is_linear_model
from jaxprox.driver.execute import execute
from jaxprox.methods import ISTA
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.problem import Problem
from jaxprox.results.status import Status
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import Run

_LONGEST_STEP = 1e12  # a step size that grows at each update stops here, long before it overflows


def _next_t(t: Array) -> Array:
    return (1 + jnp.sqrt(1 + 4 * t * t)) / 2


def with_best_method(job: Job) -> Job:
    """The job of `run`, with scaled steps and working sets if f is a linear model and no step is observed."""
    method = job.method
    quiet = job.adjoint == "implicit" and isinstance(method, FastSearch) and not method.verbose
    return job.replace(method=method.replace(scaling=True)) if quiet and is_linear_model(job.problem) else job


@jax.jit
def whole_run(job: Job, run: Run | None) -> tuple[OptStep, Array]:
    """The result of `run`, and the engine's status. The arguments are those of `execute`."""
    problem, method, implicit = job.problem, job.method, job.adjoint == "implicit"
    accelerated = method.accelerated if isinstance(method, GivenSteps) else isinstance(method, FastSearch)
    solution = execute(lax.stop_gradient(job) if implicit else job, run)
    state = lax.stop_gradient(solution.state)
    # The engine keeps its last finite point. A JAXopt program has no status to read, and expects NaN.
    x, error = nan_unless(solution.status != Status.NON_FINITE.value, (solution.x, solution.residual))
    lipschitz = state.lipschitz * state.metric.bounds()[1]  # JAXopt's state has one step size
    if implicit:
        x = as_minimiser(problem, x, lipschitz, job.max_steps)
    velocity, t = x if accelerated else None, state.number(1)
    if accelerated and implicit and isinstance(method, GivenSteps):  # `update` can go on with this momentum
        t = _next_t(state.t)
        velocity = trees.axpy((state.t - 1) / t, trees.sub(state.x, state.previous.x), x)
    rule = method.parts.line_search
    stepsize = state.number(rule.increase if rule and method.searches else 1) / lipschitz
    stepsize, error = lax.stop_gradient((stepsize, error))
    result = ProxGradState(state.num_steps, stepsize, error, problem.f.aux(x), velocity, t)
    return OptStep(x, result), solution.status


def _searched(problem: Problem, y: PyTree, first: Array, increase: Scalar) -> Array:
    """The step size that the engine's line search accepts at y, or NaN if there is none."""
    method = ISTA(decrease=1.0).replace(initial_lipschitz=1 / first, increase=increase)
    state = method.step(problem, method.init(problem, y))
    return nan_unless(state.running, 1 / state.lipschitz)


@jax.jit
def one_step(
    problem: Problem, x: PyTree, state: ProxGradState, stepsize: Scalar | None, increase: Scalar
) -> OptStep:
    """The result of `update`. Without `stepsize`, a line search finds one, which has no derivative."""
    real = trees.real_dtype(x)
    y, t = x if state.velocity is None else state.velocity, jnp.asarray(state.t).astype(real)
    if stepsize is None:
        if state.velocity is not None:  # drop a momentum that has left the domain of f
            inside = jnp.isfinite(problem.smooth_value(problem.point(y)))
            y, t = trees.where(inside, y, x), jnp.where(inside, t, 1)
        step = _searched(*lax.stop_gradient((problem, y, state.stepsize, increase)))
    else:
        step = jnp.asarray(stepsize).astype(real)
    moved = checked_prox(problem.h, trees.axpy(-step, problem.gradient_at(problem.point(y)), y), step)
    error = lax.stop_gradient(trees.norm(trees.sub(moved, y)) / step)
    if stepsize is None:
        # Within rounding a step of any size passes. Repeated, it would blow up the derivative, and the size.
        settled = jnp.maximum(error, state.error) * step < 8 * trees.epsilon(y) * trees.norm(y)
        resting = trees.add(lax.stop_gradient(moved), trees.sub(x, lax.stop_gradient(x)))
        moved = trees.where(settled, resting, moved)
        step = jnp.where(error > 0, jnp.minimum(trees.times(increase, step), _LONGEST_STEP), step)
    velocity = None
    if state.velocity is not None:
        velocity, t = trees.towards(moved, x, (1 - t) / _next_t(t)), _next_t(t)
    return OptStep(moved, ProxGradState(state.iter_num + 1, step, error, problem.f.aux(y), velocity, t))
