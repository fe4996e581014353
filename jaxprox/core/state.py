"""What every built-in method keeps between steps, and its value at the start."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree
from jaxprox.core.metric import Metric
from jaxprox.core.node import Node
from jaxprox.core.problem import Point, Problem
from jaxprox.core.reductions import norms
from jaxprox.core.status import RUNNING, Status
from jaxprox.core.term import Zero

S = TypeVar("S", bound="State")


class Origin(NamedTuple):
    """x0, and the sizes there: ‖∇f‖, ‖∇f‖ in the metric's dual, and ‖D·x0‖."""

    gradient: Array
    dual_gradient: Array
    size: Array
    x: PyTree


def origin_at(metric: Metric, x: PyTree, gradient: PyTree) -> Origin:
    """The origin at x, where f has this gradient."""
    slope, dual_slope, size = norms(gradient, metric.standardise(gradient), metric.weigh(x))
    return Origin(slope, dual_slope, size, x)


class State(Node):
    """The state of a built-in method. Each method adds its own sequences and estimates.

    Attributes:
        residual: ‖v‖ for a v in ∂F(x) if f is a quadratic loss. Otherwise its estimate L‖x − y‖, with y the
            point that the last step left from. Infinite before the first step.
        lipschitz: The estimate of L that the last step used.
        num_steps: The accepted steps.
        num_trials: The prox evaluations, rejected ones included.
        restarts: How often the momentum was dropped.
    """

    # A method keeps every vector of its own in a `Point`: unrolled derivatives flow through those alone.

    point: Point
    subgradient: PyTree  # of h at x
    residual: Array
    lipschitz: Array
    num_steps: Array
    num_trials: Array
    restarts: Array
    retries: Array  # the trials rejected so far in an unfinished search; −1 after leaving the domain of f
    status: Array  # RUNNING, or why no further step is possible
    checks_gradient: Array  # whether a trial also needs a finite gradient, since a step once lacked one
    origin: Origin
    metric: Metric

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self.point.x

    def extended(self, kind: type[S], **fields: Any) -> S:
        """This state as the subclass `kind`, with its further fields."""
        return kind(**{field.name: getattr(self, field.name) for field in self._fields}, **fields)

    def common(self) -> "State":
        """This state without the fields that its method added."""
        return State(**{field.name: getattr(self, field.name) for field in State._fields})

    def number(self, value: Any) -> Array:
        """`value` as a real scalar in the precision of the solve."""
        return jnp.asarray(value).astype(self.lipschitz.dtype)


def first_state(problem: Problem, point: Point, metric: Metric, lipschitz: Any, valid: Array) -> State:
    """The state at `point`. Without `lipschitz`, the first estimate comes from a secant."""
    real = trees.real_dtype(point.x)
    gradient = problem.gradient_at(point)
    sound = valid & trees.all_finite((point.x, point.image, gradient, problem.smooth_value(point)))
    frozen, x, gradient = lax.stop_gradient((problem, point.x, gradient))
    if lipschitz is None:  # the columns of a stored matrix have already made the typical curvature 1
        by_columns = metric.diagonal is not None and problem.f.matrix is not None
        lipschitz = 1 if by_columns else secant(frozen, metric, x, gradient)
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
        origin=origin_at(metric, x, gradient),
        metric=metric,
    )


def first_point(problem: Problem, x0: PyTree) -> Point:
    """The point at x0, or at its prox if f is defined only there."""
    if problem.f.quadratic or problem.f.has_gram or isinstance(problem.h, Zero):  # f is defined everywhere
        return problem.point(x0)
    point = problem.point(x0)
    inside = jnp.isfinite(problem.smooth_value(point)) | ~trees.all_finite(x0)
    step = jnp.asarray(trees.epsilon(x0), trees.real_dtype(x0))
    return lax.cond(inside, lambda: point, lambda: problem.point(problem.h.apply_prox(point.x, step)))


def secant(problem: Problem, metric: Metric, x: PyTree, gradient: PyTree) -> Array:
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
        short = change <= 1e-3 * slope
        long = ~finite | ((change > slope) & (slope > 0) & (length > shortest))
        seen = jnp.where(long, jnp.minimum(estimate, change / length), change / length)  # too high is worse
        estimate = jnp.where(finite & (change > 0), seen, estimate)
        factor = jnp.where(finite, jnp.clip(0.03 * slope / change, 1e-4, 1e4), 1e-4)
        length = jnp.maximum(length * jnp.where(change == 0, 1e4, factor), shortest)
        return length, estimate, jnp.where(short | long, left - 1, 0)

    flat = jnp.where(slope > 0, slope / unit, 1)
    attempts = jnp.where(jnp.isfinite(slope), 6, 0)
    first = 0.01 * unit
    if metric.diagonal is not None:  # the curvature is then near 1, so the first distance is known
        first = jnp.where(slope > 0, jnp.maximum(0.01 * slope, shortest), first)
    return lax.while_loop(lambda carry: carry[2] > 0, probe, (first, flat, attempts))[1]
