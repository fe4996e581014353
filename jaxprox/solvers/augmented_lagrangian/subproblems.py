"""The subproblems of the augmented Lagrangian method, and the change from one to the next."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import quick_norms
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.problem import Point, Problem
from jaxprox.scaling.curvature import lipschitz_in, steepest_curvature
from jaxprox.scaling.metric import Metric, conformed, fitted_metric
from jaxprox.solvers.adapter import Adapter
from jaxprox.solvers.augmented_lagrangian.schedule import FIRST_RHO, first_schedule, is_inexact, planned
from jaxprox.solvers.augmented_lagrangian.state import SplitState
from jaxprox.solvers.job import Job
from jaxprox.splitting.augmented import Augmented, times_rows
from jaxprox.splitting.scales import Scales, measured_scales
from jaxprox.stepping.method import Method
from jaxprox.stepping.start import first_point
from jaxprox.termination.progress import Progress
from jaxprox.termination.split_residuals import certificate_at, measure

PERIOD = 8  # calls of the inner method between two measurements of the residuals, which cost two steps


def _augmented(problem: Problem, multipliers: tuple[PyTree, ...], penalties: tuple[PyTree, ...]) -> Problem:
    f = Augmented(problem.f, problem.couplings, multipliers, penalties)
    return problem.replace(f=f, couplings=(), written=None)


def subproblem(problem: Problem, state: SplitState) -> Problem:
    """What the inner method minimises: the augmented Lagrangian at the state's multipliers, plus h."""
    return _augmented(problem, state.multipliers.x, state.scales.penalties(state.factors))


def _gram(coupling: Coupling, weights: PyTree, direction: PyTree) -> PyTree:
    return coupling.adjoint(times_rows(weights, coupling.forward(direction)), direction)


def check_method(method: Method[Any], problem: Problem) -> None:
    """Raises an error if the method cannot take the subproblems of a split problem."""
    if isinstance(method, Adapter):
        raise TypeError(
            "This problem has terms that are split off, and its subproblems need a line search and restarts. "
            "Pass the name of a `method`, or write yours as a subclass of `extend.Method`."
        )
    if not all(c.term.has_value for c in problem.couplings) and (
        method.needs_values or method.parts.restart == "function"
    ):
        raise ValueError(
            f"`method` {type(method).__name__} compares values of F, and a term that is split off "
            'has none. Give `Custom` a `value`, or use a method that needs none, such as "auto".'
        )
    if not (method.searches or problem.linear_rows):
        raise ValueError(
            "A NonlinearConstraint adds a curvature that is not known beforehand, so the method must search "
            'for its step size. Leave out `lipschitz`, and use a method that searches, such as "auto".'
        )
    method.check(problem.replace(couplings=()))


def first_state(job: Job, x0: PyTree) -> SplitState:
    """The state at x0, with multipliers of zero."""
    problem, x = job.problem, first_point(job.problem, x0).x
    scales = measured_scales(problem, x, x)
    factors = jnp.full(len(problem.couplings), FIRST_RHO, trees.real_dtype(x))
    multipliers = tuple(trees.zeros_like(coupling.forward(x)) for coupling in problem.couplings)
    first = _augmented(problem, multipliers, scales.penalties(factors))
    inner = job.method.start(first, first.point(x), scales.metric(factors))
    unknown, count = inner.number(jnp.inf), inner.num_steps
    state = SplitState(
        *(inner, Point(multipliers), factors, scales, None, first_schedule(factors)),
        *(count, unknown, unknown, count),
    )
    return state if job.method.searches else with_scales(job, state, scales)


def with_scales(job: Job, state: SplitState, scales: Scales) -> SplitState:
    """The state in other scales."""
    state = state.replace(scales=scales)
    if not job.method.searches:
        job, x = lax.stop_gradient((job, state.x))
        problem, metric, given = job.problem, _metric(job, state), job.method.lipschitz
        own = state.number(problem.f.lipschitz_bound() if given is None else given)
        own = own if metric.diagonal is None else lipschitz_in(metric, own, problem, x)
        grams = [functools.partial(_gram, *pair) for pair in zip(problem.couplings, scales.rows, strict=True)]
        curvatures = jnp.stack([own, *(steepest_curvature(gram, metric, x) for gram in grams)])
        state = state.replace(curvatures=curvatures)
    return _retargeted(job, state, state.number(1))


def _metric(job: Job, state: SplitState) -> Metric:
    """The metric of the steps. A fixed step keeps the one in which its `curvatures` were measured."""
    if state.inner.metric.diagonal is None:
        return Metric()
    factors = state.factors if job.method.searches else jnp.full_like(state.factors, FIRST_RHO)
    fitted = fitted_metric(job.problem, conformed(state.scales.metric(factors), state.inner.metric))
    # A method that does not scale its steps may still have room for a metric: see `late_scaling.py`.
    return trees.where(_is_unscaled(job, state), state.inner.metric, fitted)


def _is_unscaled(job: Job, state: SplitState) -> Array:
    metric = state.inner.metric
    return jnp.asarray(metric.diagonal is None) if job.method.scales else metric.is_euclidean()


def _retargeted(job: Job, state: SplitState, change: Array) -> SplitState:
    """The inner method on the next subproblem, after each ρ was multiplied by at least `change`."""
    metric, lipschitz = _metric(job, state), state.lipschitz
    if state.curvatures is not None:
        lipschitz = state.curvatures[0] + jnp.sum(state.factors * state.curvatures[1:])
    else:  # some searches never lower L by themselves
        lipschitz *= jnp.where(_is_unscaled(job, state), jnp.minimum(change, 1), 1)
    problem, inner = subproblem(job.problem, state), state.inner.replace(metric=metric, lipschitz=lipschitz)
    return state.replace(inner=job.method.retargeted(problem, inner, is_inexact(state.num_steps)))


def as_planned(job: Job, state: SplitState) -> SplitState:
    """The state with the multipliers and the penalties that its schedule has planned."""
    plan = state.schedule

    def changed() -> tuple[Any, ...]:
        augmented: Any = subproblem(job.problem, state).f
        estimates = Point(augmented.estimates(state.x, state.inner.point.image))
        multipliers = trees.where(plan.solved, estimates, state.multipliers)
        new = state.replace(multipliers=multipliers, factors=plan.factors)
        return _retargeted(job, new, jnp.min(plan.factors / state.factors)).inner, multipliers

    due = plan.solved | jnp.any(plan.factors != state.factors)
    inner, multipliers = lax.cond(due, changed, lambda: (state.inner, state.multipliers))
    done = plan._replace(solved=jnp.asarray(False))
    return state.replace(inner=inner, multipliers=multipliers, factors=plan.factors, schedule=done)


def with_next_plan(job: Job, state: SplitState) -> SplitState:
    """At the end of a period, the state with its residuals measured and the next subproblem planned."""
    problem, frozen, atol = lax.stop_gradient((job.problem, state, state.number(job.tolerance.atol)))
    augmented: Any = subproblem(problem, frozen).f
    inner, scales = frozen.inner, frozen.scales
    certificate = certificate_at(augmented, inner.point, inner.point, inner.subgradient)
    at = measure(augmented, scales, frozen.factors, inner, certificate, quick_norms)
    error = jnp.where((atol > 0) & (jnp.maximum(at.residual, at.infeasibility) <= atol), 0, at.error)
    record, record_step = Progress(frozen.record, frozen.record_step).noted(error, inner.num_steps, 1 / 2)
    measured = state.replace(
        schedule=planned(frozen.schedule, at, inner.num_steps),
        phase=jnp.zeros_like(state.phase),
        residual=error,
        record=record,
        record_step=record_step,
    )
    return trees.where(state.phase >= PERIOD, measured, state)
