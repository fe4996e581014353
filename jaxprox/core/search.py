"""The one line search: propose a proximal gradient step, test it, and raise L until one passes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree
from jaxprox.core.problem import Point, Problem
from jaxprox.core.reductions import products, sums
from jaxprox.core.state import State

MOST_TRIALS = 1000
_MOST_GROWTH = 1e36


class Plan(NamedTuple):
    """A step for a trial L: x⁺ minimises ⟨∇f(y), x⟩ + h(x) + (weight/2)‖x − y‖² + (pull/2)‖x − center‖².

    Attributes:
        anchor: The point y.
        weight: The inverse step size, if it is not L.
        bound: The B of the test f(x⁺) − f(y) − ⟨∇f(y), d⟩ ≤ (B/2)‖d‖² with d = x⁺ − y, if it is not L.
        pull: The weight of a further quadratic.
        center: The centre of that quadratic.
    """

    anchor: Point
    weight: Array | None = None
    bound: Array | None = None
    pull: Array | None = None
    center: PyTree = None


class Survey(NamedTuple):
    """f at the anchor. `outside` says that it is not finite there."""

    value: Array | None
    slope: PyTree
    gradient: PyTree
    outside: Array


class Trial(NamedTuple):
    """A proposed step from y to x⁺, and the verdict on it.

    Attributes:
        lipschitz: The trial L.
        point: x⁺.
        subgradient: An element of ∂h(x⁺).
        value: f(x⁺), if the search compares values.
        distance: ‖x⁺ − y‖², in the metric.
        residual: The norm of ∇f(y) + subgradient, which estimates the certificate.
        overshoot: ⟨y − x⁺, x⁺ − x⟩ in the metric, which is positive when the momentum points uphill.
        accepted: Whether the step passed.
        blind: Whether the step was too short to say that L may fall.
        outside: Whether y is outside the domain of f.
    """

    lipschitz: Array
    point: Point
    subgradient: PyTree
    value: Array | None
    distance: Array
    residual: Array
    overshoot: Array
    accepted: Array
    blind: Array
    outside: Array


Test = Callable[[Plan, Survey, Trial], Array]


def survey(problem: Problem, anchor: Point, values: bool) -> Survey:
    """Evaluates f at the anchor."""
    value, slope_of = problem.f.evaluate(anchor.x, anchor.image)
    slope = slope_of()
    if problem.f.quadratic:
        return Survey(None, slope, problem.gradient_at(anchor), jnp.asarray(False))
    gradient = problem.f.gradient_from(slope, anchor.x)
    kept = value if values or not problem.f.convex else None
    return Survey(kept, slope, gradient, ~trees.all_finite((gradient, kept)))


def propose(problem: Problem, state: State, plan: Plan, at: Survey, lipschitz: Array) -> tuple[Point, PyTree]:
    """x⁺ with its image, and its subgradient."""
    y, weight = plan.anchor.x, lipschitz if plan.weight is None else plan.weight
    if plan.pull is not None:
        weight = weight + plan.pull
        y = trees.towards(y, plan.center, plan.pull / weight)
    x, subgradient = state.metric.descend(problem.h, y, at.gradient, weight)
    return Point(x, problem.f.image(x)), subgradient


def _descends(
    problem: Problem, plan: Plan, at: Survey, point: Point, limit: Array, checks_gradient: Array
) -> tuple[Array, Array | None]:
    """Whether f rose by at most `limit` above its tangent at y, and f(x⁺) if values are compared.

    With `checks_gradient`, f(x⁺) counts as infinite if the gradient there is.
    """
    f, step = problem.f, trees.sub(point.x, plan.anchor.x)
    step_image = trees.sub(point.image, plan.anchor.image)
    value, slope_of = f.evaluate(point.x, point.image)

    def bend() -> Array:
        """⟨∇f(x⁺) − ∇f(y), d⟩: twice the rise if f is quadratic, and at least the rise if f is convex."""
        return f.pair(trees.sub(slope_of(), at.slope), step, step_image)

    if at.value is None:
        return bend() <= 2 * limit, None
    resolved = limit > 32 * trees.epsilon(step) * (jnp.abs(value) + jnp.abs(at.value))
    rise = value - at.value - f.pair(at.slope, step, step_image)
    finite, passed = jnp.isfinite(value), resolved & (rise <= limit)
    # Values can be noisier than their size suggests, so a rejection by them needs the gradients to agree.
    settled = (passed & ~checks_gradient) | ~finite
    change = lax.cond(settled, lambda: jnp.zeros_like(limit), bend)
    passed |= change <= jnp.where(resolved, limit, 2 * limit)
    value = jnp.where(checks_gradient & ~jnp.isfinite(change), jnp.inf, value)
    return passed & jnp.isfinite(value), value


def attempt(
    problem: Problem, state: State, plan: Plan, at: Survey, lipschitz: Array, test: Test | bool
) -> Trial:
    """One trial. `test` is the method's own, True for the usual one, or False to accept any finite step."""
    point, subgradient = propose(problem, state, plan, at, lipschitz)
    y, step = plan.anchor.x, trees.sub(point.x, plan.anchor.x)
    push = state.metric.apply(step)
    terms = {"distance": products(push, step), "uphill": products(push, trees.sub(state.x, point.x))}
    if test is not False:
        terms["size"] = products(state.metric.replace(means=None).apply(y), y)
    if plan.pull is not None and not problem.f.quadratic:
        terms["mapping"] = products(*[trees.add(at.gradient, subgradient)] * 2)
    elif state.metric.diagonal is not None and not problem.f.quadratic:
        terms["push"] = products(push, push)
    totals = dict(zip(terms, sums(*terms.values()), strict=True))
    distance, weight = totals["distance"], lipschitz if plan.weight is None else plan.weight
    residual = (
        jnp.sqrt(totals["mapping"])
        if "mapping" in totals
        else weight * jnp.sqrt(totals.get("push", distance))
    )
    finite, no = jnp.isfinite(distance) & ~at.outside, jnp.asarray(False)
    trial = Trial(
        lipschitz, point, subgradient, None, distance, residual, totals["uphill"], finite, no, at.outside
    )
    if test is False:
        return trial
    if test is True:
        limit = (lipschitz if plan.bound is None else plan.bound) / 2 * distance
        passed, value = _descends(problem, plan, at, point, limit, state.checks_gradient)
    else:
        passed, value = test(plan, at, trial), None
    # A step within the rounding of y cannot be judged. It is taken, and L falls on only if that may help.
    size = totals["size"]
    rounding = (distance <= (4 * trees.epsilon(step)) ** 2 * size) & jnp.isfinite(size)
    ample = size <= (0.01 * state.origin.dual_gradient / lipschitz) ** 2
    blind = rounding & (ample | (~passed & (distance > 0)))
    if value is not None:
        rounding &= jnp.isfinite(value)
    return trial._replace(value=value, accepted=finite & (passed | rounding), blind=blind)


def backtrack(
    try_at: Callable[[Array], Trial], blank: Trial, first: Array, increase: Array, start: Array, once: bool
) -> tuple[Trial, Array, Array]:
    """Tries first·increaseᵏ from k = `start`, until a trial passes or, if `once`, for one k.

    Returns the last trial, the next k, and whether the search has run out of trials.
    """

    def growth(k: Array) -> Array:
        return increase ** k.astype(first.dtype)

    def exhausted(k: Array) -> Array:
        return (k >= MOST_TRIALS) | (growth(k) > _MOST_GROWTH) | ~jnp.isfinite(first * growth(k))

    def going(carry: tuple[Trial, Array]) -> Array:
        trial, k = carry
        return (k == start) | ~(trial.accepted | trial.outside | exhausted(k))

    def again(carry: tuple[Trial, Array]) -> tuple[Trial, Array]:
        return try_at(first * growth(carry[1])), carry[1] + 1

    trial, k = again((blank, start)) if once else lax.while_loop(going, again, (blank, start))
    return trial, k, exhausted(k)
