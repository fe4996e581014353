"""The state at x0, and the first estimate of L."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Point, Problem
from jaxprox.problem.term import Zero
from jaxprox.results.status import RUNNING, Status
from jaxprox.scaling.metric import Metric
from jaxprox.stepping.state import S, State, origin_at

# A secant should change the gradient by a few percent: much less is rounding, and much more is not local.
_FIRST_CHANGE, _WANTED_CHANGE, _LEAST_CHANGE = 0.01, 0.03, 1e-3
_MOST_FACTOR = 1e4  # on the length between two attempts
_ATTEMPTS = 6  # with that factor, enough for 20 orders of magnitude


def first_state(
    problem: Problem, point: Point, metric: Metric, lipschitz: Scalar | None, valid: Array
) -> State:
    """The state at `point`. Without `lipschitz`, the first estimate comes from a secant."""
    real = trees.real_dtype(point.x)
    gradient = problem.gradient_at(point)
    sound = valid & trees.all_finite((point.x, point.image, gradient, problem.smooth_value(point)))
    frozen, x, gradient = lax.stop_gradient((problem, point.x, gradient))
    if lipschitz is None:  # the columns of a stored matrix have already made the typical curvature 1
        by_columns = metric.diagonal is not None and problem.f.stored_matrix is not None
        lipschitz = 1 if by_columns else _secant(frozen, metric, x, gradient)
    count = jnp.zeros((), jnp.int32)
    return State(
        point=point,
        subgradient=trees.zeros_like(x),
        residual=jnp.full((), jnp.inf, real),
        lipschitz=jnp.asarray(lipschitz).astype(real),
        num_steps=count,
        num_trials=count,
        restarts=count,
        retries=count,
        status=jnp.where(sound, RUNNING, Status.NON_FINITE.value).astype(jnp.int32),
        checks_gradient=jnp.asarray(False),
        objective=None,
        origin=origin_at(metric, x, gradient),
        metric=metric,
    )


def unless_empty(problem: Problem, state: S, valid: Array) -> S:
    """The state, which cannot go on if the `valid` constraints in h have no common point."""
    empty = lax.stop_gradient(problem.h).is_empty(lax.stop_gradient(state.x))
    if empty is False:
        return state
    return state.replace(status=jnp.where(empty & valid, Status.INFEASIBLE.value, state.status))


def first_point(problem: Problem, x0: PyTree) -> Point:
    """The point at x0, or at its prox if f is defined only there."""
    f = problem.f
    everywhere = f.quadratic or (f.has_gram and f.convex and f.constant_hessian)  # exp(z) may overflow
    if everywhere or isinstance(problem.h, Zero):
        return problem.point(x0)
    point = problem.point(x0)
    inside = jnp.isfinite(problem.smooth_value(point)) | ~trees.all_finite(x0)
    step = jnp.asarray(trees.epsilon(x0), trees.real_dtype(x0))
    return lax.cond(inside, lambda: point, lambda: problem.point(problem.h.apply_prox(point.x, step)))


def _secant(problem: Problem, metric: Metric, x: PyTree, gradient: PyTree) -> Array:
    """‖Δ∇f‖/‖Δx‖ in the metric, downhill from x, over a distance that changes ∇f by a few percent."""
    downhill = metric.standardise(gradient)
    slope, size = norms(downhill, metric.extent(x))
    other = jax.tree.map(lambda noise, leaf: noise.astype(leaf.dtype), trees.scrambled(x), x)
    direction = metric.unstandardise(trees.where(slope > 0, downhill, other))
    direction = trees.scale(-1 / jnp.where(slope > 0, slope, trees.size(x) ** 0.5), direction)
    unit = jnp.where(size > 0, size, 1)
    shortest = trees.epsilon(x) ** 0.5 * size

    def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, estimate, left = carry
        moved = problem.gradient_at(problem.point(trees.axpy(length, direction, x)))
        change = trees.norm(metric.standardise(trees.sub(moved, gradient)))
        finite = jnp.isfinite(change)
        short = change <= _LEAST_CHANGE * slope
        long = ~finite | ((change > slope) & (slope > 0) & (length > shortest))
        seen = jnp.where(long, jnp.minimum(estimate, change / length), change / length)  # too high is worse
        estimate = jnp.where(finite & (change > 0), seen, estimate)
        factor = jnp.where(
            finite,
            jnp.clip(_WANTED_CHANGE * slope / change, 1 / _MOST_FACTOR, _MOST_FACTOR),
            1 / _MOST_FACTOR,
        )
        length = jnp.maximum(length * jnp.where(change == 0, _MOST_FACTOR, factor), shortest)
        return length, estimate, jnp.where(short | long, left - 1, 0)

    flat = jnp.where(slope > 0, slope / unit, 1)
    attempts = jnp.where(jnp.isfinite(slope), _ATTEMPTS, 0)
    first = _FIRST_CHANGE * unit
    if metric.diagonal is not None:  # the curvature is then near 1, so the first distance is known
        first = jnp.where(slope > 0, jnp.maximum(_FIRST_CHANGE * slope, shortest), first)
    return lax.while_loop(lambda carry: carry[2] > 0, probe, (first, flat, attempts))[1]
