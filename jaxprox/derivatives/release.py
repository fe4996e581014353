"""The argument of the prox at which uniqueness is tested.

A variable at zero or at a bound may be free to leave it at no cost: strict complementarity fails. Its entry
of u then lies exactly on a kink of the prox, and rounding puts it on either side. To *release* the variable
is to move that entry to the side on which the prox has a nonzero derivative.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives.linearise import Anchor, kink_between, linearise, prox_jacobian
from jaxprox.derivatives.polish import Polished
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.derivatives.symmetric import solve_on_all
from jaxprox.linalg.krylov import REFINEMENT, Limits
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem

_MOST_STRETCH = 1e-5  # of the subgradient: a variable that is farther from its kink stays at zero
_MOST_ERROR = 0.1  # the same, before u is refined
_OVERSHOOT = 4  # times the distance by which a variable would leave its bound


def _refinement(
    problem: Problem, precond: Preconditioner, end: Polished, wanted: Array, budget: Array
) -> PyTree:
    """What one more Newton step would add to the subgradient, or zero unless `wanted`.

    The distance of u from a kink inherits the rounding errors of x and of Ax, which can be far above that of
    the subgradient. A degenerate column is a combination of the active ones, and so is its error, which this
    step removes. Evaluating the gradient afterwards would bring the error back.
    """
    at = Anchor(precond, end.x, end.u)
    system, rhs = linearise(problem, at), jnp.where(wanted, -end.residual, 0)
    size, subgradient_size = norms(rhs, precond.flatten(end.subgradient))
    limits = Limits(
        jnp.maximum(REFINEMENT * size, trees.epsilon(rhs) * subgradient_size), budget, jnp.zeros_like(size)
    )
    result = solve_on_all(problem, at, system.jacobian(rhs), limits)
    move = system.newton_move(rhs, result.solution)
    return precond.unflatten(jnp.where(wanted & (result.left <= 1), move - system.jacobian(move), 0), end.u)


def _error_bound(precond: Preconditioner, end: Polished) -> Array:
    """How far from a kink an entry of u can appear to be, if its exact value lies on it."""
    left, size = norms(end.residual, precond.flatten(end.u))
    return 2 * (end.uncertainty + left + trees.epsilon(size) * size)


def _off_the_kinks(problem: Problem, precond: Preconditioner, u: PyTree, error: Array) -> Array:
    """A move that releases each entry within about `error` of a kink.

    A second difference of the prox points to the side on which the prox moves, and is zero away from kinks.
    """
    flat = precond.flatten(u)
    error = jnp.minimum(error, trees.epsilon(u) ** 0.5 * jnp.max(jnp.abs(flat), initial=0))
    perturbation = precond.unflatten(error * trees.scrambled(flat), u)
    above, centre, below = (
        precond.flatten(problem.h.apply_prox(trees.axpy(side, perturbation, u), precond.steps))
        for side in (1, 0, -1)
    )
    return _OVERSHOOT * jnp.clip((above - centre) + (below - centre), -error, error)


def _off_the_bounds(
    problem: Problem, precond: Preconditioner, end: Polished, error: Array
) -> tuple[PyTree, PyTree]:
    """Two changes of u that release variables: those at a bound, and those at any kink of the prox.

    A variable at a bound is released only if its multiplier is about zero. Halving the subgradient tells a
    bound from a penalty: u stays near the kink of the first, and leaves that of the second. A bound on a
    penalised variable shows in a change that opposes the subgradient.
    """
    half = trees.axpy(-0.5, end.subgradient, end.u)
    every, cones = (_off_the_kinks(problem, precond, u, error) for u in (end.u, half))
    bounds = jnp.where(every * precond.flatten(end.subgradient) < 0, every, cones)
    return precond.unflatten(bounds, end.u), precond.unflatten(every, end.u)


def release(problem: Problem, precond: Preconditioner, end: Polished, budget: Array) -> PyTree:
    """The argument u of the prox at a polished minimiser, with its degenerate variables released.

    A variable that a penalty holds at zero is released by lengthening the subgradient slightly. Many such
    variables are near a kink by chance, so the factor is close to 1. If a larger factor would release more of
    them, u is first refined by one linear solve of at most `budget` steps.
    """
    subgradient, error = precond.flatten(end.subgradient), _error_bound(precond, end)
    largest = jnp.max(jnp.abs(subgradient), initial=0)
    stretch = jnp.fmin(2 * end.uncertainty / largest, min(trees.epsilon(end.x) ** 0.5, _MOST_STRETCH))
    narrow = trees.axpy(stretch, end.subgradient, end.u)
    wide = trees.axpy(jnp.fmin(error / largest, _MOST_ERROR), end.subgradient, end.u)
    near, far = (prox_jacobian(problem, precond, u) for u in (narrow, wide))
    refinement = _refinement(problem, precond, end, kink_between(near, far, subgradient), budget)
    return trees.add(trees.add(narrow, refinement), _off_the_bounds(problem, precond, end, error)[0])


def release_at_saddle(problem: Problem, precond: Preconditioner, end: Polished) -> PyTree:
    """The same for a pair (x, y). A row is free where its multiplier is zero, so y moves the other way."""
    (x, y), ((in_x, _), (_, in_y)) = end.u, _off_the_bounds(problem, precond, end, _error_bound(precond, end))
    return trees.add(trees.axpy(trees.epsilon(x) ** 0.5, end.subgradient[0], x), in_x), trees.sub(y, in_y)
