"""The derivative of the least value of F, by the envelope theorem. It needs no linear solve."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives.implicit import Solved, argument, argument_as_returned
from jaxprox.derivatives.saddle import Lagrangian, as_taken, saddle_problem
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, full_precision
from jaxprox.numerics.rounding import MOST_ROUNDINGS
from jaxprox.problem.modes import jvp_of_moving
from jaxprox.problem.problem import Point, Problem, gradient_of
from jaxprox.splitting.augmented import over_rows


def _moved_value(term: Any, u: PyTree, steps: PyTree, gradient: PyTree) -> Array:
    """term(p) + ⟨gradient, p⟩ at p = prox(u). Its derivative is the term's share in that of min F.

    `gradient` is that of the rest of F. The value of a constraint is zero whatever its parameters are, so its
    share comes from the way that they move p.
    """
    # Exactly at a threshold, p would have a derivative at a kink where the term's value has none.
    subgradient = lax.stop_gradient(trees.sub(u, term.apply_prox(u, steps)))
    moved = term.apply_prox(trees.axpy(-MOST_ROUNDINGS * trees.epsilon(u), subgradient, u), steps)
    return term.value(moved) + trees.inner(gradient, moved)


@jax.custom_jvp
def minimum(problem: Problem, x: PyTree, solved: Solved) -> Array:
    """F at the minimiser x, as a function of the problem."""
    return solved.smooth_value + problem.h.value(solved.x)


@functools.partial(minimum.defjvp, symbolic_zeros=True)
@full_precision()
def _minimum_jvp(primals: tuple[Problem, PyTree, Solved], tangents: tuple[Problem, PyTree, Solved]) -> PyTree:
    problem, x, solved = primals
    precond, x = solved.precond, trees.with_derivatives(solved.x, x)
    gradient = precond.centring.shear_dual(gradient_of(problem, x), -1)
    u = argument_as_returned(lax.stop_gradient(problem), precond, solved)
    u = trees.with_derivatives(u, argument(problem, precond, x))

    def envelope(problem: Problem) -> Array:
        return problem.f.evaluate(x, problem.f.image(x))[0] + _moved_value(
            problem.h, u, precond.steps, gradient
        )

    change = jvp_of_moving(envelope, problem, tangents[0])[1]
    return minimum(*primals), change * jnp.where(solved.sound, 1, jnp.nan).astype(change.dtype)


@jax.custom_jvp
def saddle_value(problem: Problem, pair: PyTree, solved: Solved) -> Array:
    """F at the saddle point `pair`, as a function of the split problem."""
    x = solved.x[0]
    return problem.objective(Point(x, problem.f.image(x)))


@functools.partial(saddle_value.defjvp, symbolic_zeros=True)
@full_precision()
def _saddle_value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> PyTree:
    problem, pair, solved = primals
    precond, pair = solved.precond, trees.with_derivatives(solved.x, pair)
    gradient, images = gradient_of(saddle_problem(problem), pair)
    # The subgradients of the solve put each argument of a prox on the piece that the solve has found.
    found = trees.add(precond.centred(solved.x), precond.times_steps(solved.subgradient))
    u = trees.with_derivatives(
        found, trees.sub(precond.centred(pair), precond.times_steps((gradient, images)))
    )
    gradient = precond.centring.metric.shear_dual(gradient, -1)

    def envelope(problem: Problem) -> Array:
        value = Lagrangian(problem.f, problem.couplings, False).evaluate(pair, None)[0]
        value += _moved_value(problem.h, u[0], as_taken(problem.h, precond.steps[0]), gradient)
        for coupling, own, penalty, y in zip(problem.couplings, u[1], precond.steps[1], pair[1], strict=True):
            step = as_taken(coupling.term, jax.tree.map(jnp.reciprocal, penalty))
            value += _moved_value(coupling.term, over_rows(own, penalty), step, trees.scale(-1, y))
        return value

    change = jvp_of_moving(envelope, problem, tangents[0])[1]
    return saddle_value(*primals), change * jnp.where(solved.sound, 1, jnp.nan).astype(change.dtype)
