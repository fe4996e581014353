"""A proximal gradient step: the gradient that it starts from, its proposal, and what is measured of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import products, sums
from jaxprox.problem.problem import Point, Problem
from jaxprox.stepping.state import State


class Gradient(NamedTuple):
    """∇f(y), as `vector`. `value` is f(y) if the search needs it. `outside` says that f is not finite."""

    y: Point
    vector: PyTree
    slope: PyTree
    value: Array | None
    outside: Array


class Proposal(NamedTuple):
    """A prox step that has not been tested. `weight` is its inverse size, or None if y is not its centre."""

    gradient: Gradient
    point: Point
    subgradient: PyTree
    weight: Array | None
    aux: PyTree


class Step(NamedTuple):
    """The step from x to x⁺ that `Oracle.search` chose. Its gradient was taken at y.

    Attributes:
        point: x⁺.
        lipschitz: The L of the trial that gave it.
        aux: What that trial passed to `Oracle.prox_step`.
        distance: ‖x⁺ − y‖².
        overshoot: ⟨y − x⁺, x⁺ − x⟩, which is positive when the momentum points uphill.
        residual: An estimate of the certificate at x⁺.
    """

    point: Point
    lipschitz: Array
    aux: PyTree
    distance: Array
    overshoot: Array
    residual: Array
    subgradient: PyTree  # of h at x⁺
    value: Array | None  # f(x⁺), if the search compared values
    accepted: Array
    below_rounding: Array  # whether the step was too short to show that L may fall
    outside: Array  # whether y is outside the domain of f
    trials: Array  # those of this search so far
    exhausted: Array  # whether no further trial is possible


def gradient_at(problem: Problem, y: Point, with_value: bool) -> Gradient:
    """Evaluates f at y. An f that may not be convex keeps its value in any case."""
    value, slope_of = problem.f.evaluate(y.x, y.image)
    slope = slope_of()
    if problem.f.quadratic:
        return Gradient(y, problem.gradient_at(y), slope, None, jnp.asarray(False))
    vector, kept = problem.f.gradient_from(slope, y.x), value if with_value or not problem.f.convex else None
    outside = jnp.asarray(False) if problem.f.finite_everywhere else ~trees.all_finite((vector, kept))
    return Gradient(y, vector, slope, kept, outside)


def has_gradient(problem: Problem, point: Point) -> bool:
    """Whether ∇f at this point costs no product. A step then keeps it so, and has an exact residual."""
    return point.gradient is not None or (problem.f.quadratic and problem.f.free_gradient)


def measured(problem: Problem, state: State, proposal: Proposal, lipschitz: Array) -> tuple[Step, Array]:
    """The step, accepted if it is finite, and ‖y‖². All the sums are taken in one pass."""
    gradient, point, subgradient, weight, aux = proposal
    y, move = gradient.y.x, trees.sub(point.x, gradient.y.x)
    push = state.metric.apply(move)
    terms = [
        products(push, move),
        products(push, trees.sub(state.x, point.x)),
        products(state.metric.replace(means=None).apply(y), y),
    ]
    if not has_gradient(problem, state.point) and (weight is None or state.metric.diagonal is not None):
        mapping = trees.add(gradient.vector, subgradient) if weight is None else push
        terms.append(products(mapping, mapping))
    distance, overshoot, size, *square = sums(*terms)
    residual = (1 if weight is None else weight) * jnp.sqrt(square[0] if square else distance)
    step = Step(
        *(point, lipschitz, aux, distance, overshoot, residual, subgradient),
        value=None,
        accepted=jnp.isfinite(distance) & ~gradient.outside,
        below_rounding=jnp.asarray(False),
        outside=gradient.outside,
        trials=jnp.ones_like(state.retries),
        exhausted=jnp.asarray(True),
    )
    return step, size
