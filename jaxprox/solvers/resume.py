"""How a state leaves a solve, and how it enters the next.

The products that a point caches belong to one f, and to the structure that was detected in it. So a solve
never trusts the caches that a state comes with, and computes them again. If the stored ones prove to differ
only by rounding, they stay, and the solve goes on with the very iterates of an uninterrupted one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.numerics.rounding import MOST_ROUNDINGS, ROUNDINGS
from jaxprox.problem.problem import Point, Problem, is_point
from jaxprox.results.status import RUNNING, Status
from jaxprox.stepping.start import unless_empty
from jaxprox.stepping.state import S, State


def with_caches(point_at: Callable[[PyTree], Point], like: PyTree, state: PyTree) -> PyTree:
    """The state with `point_at(x)` for each of its points in which `like` has caches."""

    def renewed(like: Any, node: Any) -> Any:
        cached = is_point(like) and jax.tree.leaves((like.image, like.gradient))
        return point_at(node.x) if cached else node

    return jax.tree.map(renewed, like, state, is_leaf=is_point)


def check_fit(state: Any, expected: Any) -> None:
    """Raises an error unless a state has the fields of the `expected` one, with the same shapes."""

    def shapes(own: Any) -> list[tuple[int, ...]]:
        return [leaf.shape for leaf in jax.tree.leaves([getattr(own, name, None) for name in vars(expected)])]

    if not isinstance(state, type(expected)) or shapes(state) != shapes(expected):
        raise ValueError(
            f"`x0` is a {type(state).__name__} that does not belong to this method, these options or this "
            "kind of problem. Pass the arguments of the earlier solve, or `sol.x` to start afresh from it."
        )


def _refitted(problem: Problem, state: S) -> S:
    """The state with a metric that this h can take. In one fitted to another h, its prox would be wrong."""
    old = state.metric.diagonal
    if old is None:
        return state
    # Centring shifts the intercept after the prox, which is sound only if h leaves it free.
    if not (problem.free_intercept and problem.f.model_layout == state.metric.layout):
        state = state.replace(metric=state.metric.replace(means=trees.zeros_like(state.metric.means)))
    new = problem.h.fit_metric(old)
    shifts = jax.tree.map(lambda before, after: jnp.max(jnp.abs(after / before - 1)), old, new)
    same = trees.total(shifts) <= 2 * MOST_ROUNDINGS * trees.epsilon(old)
    return state.replace(metric=state.metric.replace(diagonal=trees.where(same, old, new)))


def _confirmed(state: State, fresh: Point) -> Point:
    """The state's point if its caches agree with the `fresh` ones, and otherwise those."""
    if len({jax.tree.structure(point) for point in (state.point, fresh)}) > 1:
        return fresh
    stored, same = state.point, jnp.asarray(True)
    # Near a solution the gradient is a small difference of terms, whose size sets its rounding.
    terms = trees.scale(state.lipschitz, state.metric.weigh(state.x))
    for old, new, more in ((stored.image, fresh.image, None), (stored.gradient, fresh.gradient, terms)):
        if jax.tree.leaves(new):
            change, size = norms(trees.sub(old, new), (new, more))
            same &= change <= MOST_ROUNDINGS * trees.epsilon(size) * size
    return trees.with_derivatives(trees.where(same, stored, fresh), fresh)


def reopened(problem: Problem, like: State, state: S, valid: Array) -> S:
    """An earlier state, ready for steps on this problem if that is `valid` and is finite at x.

    `like` has the shapes of the method's first state, and so shows which points have caches.
    """
    fields = {name: own for name, own in vars(like).items() if name != "metric"}
    renewed = with_caches(problem.point, fields, {name: getattr(state, name) for name in fields})
    state = state.replace(**renewed).replace(point=_confirmed(state, renewed["point"]))
    sound = valid & trees.all_finite((state.point, problem.smooth_value(state.point)))
    state = _refitted(problem, state).replace(
        residual=state.number(jnp.inf),
        retries=jnp.where(state.status == RUNNING, state.retries, 0),
        status=jnp.where(sound, RUNNING, Status.NON_FINITE.value).astype(jnp.int32),
    )
    return unless_empty(problem, state, valid)


def has_same_term(problem: Problem, state: State) -> Array:
    """Whether h is that of the state. A new h shows in that the subgradient no longer holds x still."""
    problem, state = lax.stop_gradient((problem, state))
    x, metric, subgradient, L = state.x, state.metric, state.subgradient, state.lipschitz
    held, _ = metric.descend(problem.h, x, trees.scale(-1, subgradient), L)
    argument = metric.extent(x), trees.scale(1 / L, metric.whiten(subgradient))
    moved, size = norms(metric.extent(trees.sub(held, x)), argument)
    return moved <= ROUNDINGS / 2 * trees.epsilon(size) * size
