"""The argument of the prox at which uniqueness is tested.

A variable that a term holds at zero, or at a bound, may be free to leave at no cost. Its *margin*, the
distance of its entry of u from the kink of the prox, is then zero. Rounding puts such an entry on either
side, so the test moves u until every variable with no margin is released.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.driver.derivatives.finish import Finished
from jaxprox.driver.derivatives.frame import Frame
from jaxprox.driver.derivatives.krylov import Limits
from jaxprox.driver.derivatives.linearise import Anchor, kink_between, linearise, prox_jacobian
from jaxprox.driver.derivatives.symmetric import solve_on_all
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem

_MOST_PUSH = 1e-5  # of the subgradient: a variable with more of a margin is taken to stay at zero
_MOST_BLUR = 0.1  # the same, before the margins are sharpened
_GAIN = 1e-3  # what sharpening leaves of the residual
_OVERSHOOT = 4  # times the way by which a variable would leave its bound


def _sharpening(problem: Problem, at: Anchor, end: Finished, wanted: Array, budget: Array) -> Array:
    """What a Newton step would add to the subgradient, or zero unless `wanted`.

    A margin has the rounding of x and of f's image, which can be far above that of the subgradient. A tied
    column is a combination of those in use, and so is its error, which this step takes off. Evaluating the
    gradient afterwards would bring the error back.
    """
    system, rhs = linearise(problem, at), jnp.where(wanted, -end.residual, 0)
    size, slope = norms(rhs, at.frame.flatten(end.subgradient))
    limits = Limits(jnp.maximum(_GAIN * size, trees.epsilon(rhs) * slope), budget, jnp.zeros_like(size))
    result = solve_on_all(problem, at, system.jacobian(rhs), limits)
    move = rhs + system.descent(system.jacobian(result.solution))
    return jnp.where(wanted & (result.left <= 1), move - system.jacobian(move), 0)


def _off_the_bounds(problem: Problem, frame: Frame, end: Finished, blur: Array) -> Array:
    """A move that releases each variable whose multiplier is below about `blur`.

    A second difference of the prox is zero away from its kinks, and points to the side on which it moves.
    Halving the subgradient leaves the kinks of a constraint in reach, and not those of a penalty.
    """
    middle = trees.axpy(-0.5, end.subgradient, end.u)
    shake = frame.unflatten(blur * trees.scrambled(end.residual), end.u)
    above, centre, below = (
        frame.flatten(problem.h.apply_prox(trees.axpy(side, shake, middle), frame.steps))
        for side in (1, 0, -1)
    )
    return _OVERSHOOT * jnp.clip((above - centre) + (below - centre), -blur, blur)


def released(problem: Problem, frame: Frame, end: Finished, budget: Array) -> PyTree:
    """The argument for a finished minimiser. A linear solve takes at most `budget` steps."""
    u, subgradient, epsilon = frame.flatten(end.u), frame.flatten(end.subgradient), trees.epsilon(end.x)
    strongest, largest = (jnp.max(jnp.abs(v), initial=0) for v in (subgradient, u))
    blur = 2 * (end.doubt + trees.norm(end.residual) + epsilon * trees.norm(u))
    # Chance ties are common under a penalty, so a push as wide as the blur would take many for exact ones.
    pushes = (
        jnp.fmin(2 * end.doubt / strongest, min(epsilon**0.5, _MOST_PUSH)),
        jnp.fmin(blur / strongest, _MOST_BLUR),
    )
    narrow, wide = (trees.axpy(push, end.subgradient, end.u) for push in pushes)
    blurred = kink_between(prox_jacobian(problem, frame, narrow), prox_jacobian(problem, frame, wide), u)
    move = _sharpening(problem, Anchor(frame, end.x, end.u), end, blurred, budget)
    move += _off_the_bounds(problem, frame, end, jnp.minimum(blur, epsilon**0.5 * largest))
    return trees.add(narrow, frame.unflatten(move, end.u))
