"""The argument of the prox at which uniqueness is tested.

A variable that a term holds at zero, or at a bound, may be free to leave at no cost. Its *margin*, the
distance of its entry of u from the kink of the prox, is then zero. Rounding puts such an entry on either
side, so the test moves u until every variable with no margin is released.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives.finish import Finished
from jaxprox.derivatives.frame import Frame
from jaxprox.derivatives.linearise import Anchor, kink_between, linearise, prox_jacobian
from jaxprox.derivatives.symmetric import solve_on_all
from jaxprox.linalg.krylov import Limits
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem

_MOST_PUSH = 1e-5  # of the subgradient: a variable with more of a margin is taken to stay at zero
_MOST_BLUR = 0.1  # the same, before the margins are sharpened
_GAIN = 1e-3  # what sharpening leaves of the residual
_OVERSHOOT = 4  # times the way by which a variable would leave its bound


def _sharpening(problem: Problem, frame: Frame, end: Finished, wanted: Array, budget: Array) -> PyTree:
    """What a Newton step would add to the subgradient, or zero unless `wanted`.

    A margin has the rounding of x and of f's image, which can be far above that of the subgradient. A tied
    column is a combination of those in use, and so is its error, which this step takes off. Evaluating the
    gradient afterwards would bring the error back.
    """
    at = Anchor(frame, end.x, end.u)
    system, rhs = linearise(problem, at), jnp.where(wanted, -end.residual, 0)
    size, slope = norms(rhs, frame.flatten(end.subgradient))
    limits = Limits(jnp.maximum(_GAIN * size, trees.epsilon(rhs) * slope), budget, jnp.zeros_like(size))
    result = solve_on_all(problem, at, system.jacobian(rhs), limits)
    move = system.newton_move(rhs, result.solution)
    return frame.unflatten(jnp.where(wanted & (result.left <= 1), move - system.jacobian(move), 0), end.u)


def _blur(frame: Frame, end: Finished) -> Array:
    """How large a margin of zero can look."""
    left, size = norms(end.residual, frame.flatten(end.u))
    return 2 * (end.doubt + left + trees.epsilon(size) * size)


def _off_the_kinks(problem: Problem, frame: Frame, u: PyTree, blur: Array) -> Array:
    """A move from each kink within about `blur` of u, to the side on which the prox moves.

    A second difference of the prox points that way, and is zero away from the kinks.
    """
    flat = frame.flatten(u)
    blur = jnp.minimum(blur, trees.epsilon(u) ** 0.5 * jnp.max(jnp.abs(flat), initial=0))
    shake = frame.unflatten(blur * trees.scrambled(flat), u)
    above, centre, below = (
        frame.flatten(problem.h.apply_prox(trees.axpy(side, shake, u), frame.steps)) for side in (1, 0, -1)
    )
    return _OVERSHOOT * jnp.clip((above - centre) + (below - centre), -blur, blur)


def _off_the_bounds(problem: Problem, frame: Frame, end: Finished, blur: Array) -> tuple[PyTree, PyTree]:
    """A move that releases what a bound holds, but not what a penalty holds; and one off every kink.

    The kinks of a constraint stay in reach at half of the subgradient. A bound on a penalised variable shows
    as a move against the subgradient.
    """
    half = trees.axpy(-0.5, end.subgradient, end.u)
    every, cones = (_off_the_kinks(problem, frame, u, blur) for u in (end.u, half))
    bounds = jnp.where(every * frame.flatten(end.subgradient) < 0, every, cones)
    return frame.unflatten(bounds, end.u), frame.unflatten(every, end.u)


def released(problem: Problem, frame: Frame, end: Finished, budget: Array) -> PyTree:
    """The argument for a finished minimiser. A linear solve takes at most `budget` steps.

    A longer subgradient releases what a penalty holds. Chance ties are common there, so that push is narrow,
    and the margins are sharpened for it.
    """
    subgradient, blur = frame.flatten(end.subgradient), _blur(frame, end)
    strongest = jnp.max(jnp.abs(subgradient), initial=0)
    push = jnp.fmin(2 * end.doubt / strongest, min(trees.epsilon(end.x) ** 0.5, _MOST_PUSH))
    narrow = trees.axpy(push, end.subgradient, end.u)
    wide = trees.axpy(jnp.fmin(blur / strongest, _MOST_BLUR), end.subgradient, end.u)
    near, far = (prox_jacobian(problem, frame, u) for u in (narrow, wide))
    sharpening = _sharpening(problem, frame, end, kink_between(near, far, subgradient), budget)
    return trees.add(trees.add(narrow, sharpening), _off_the_bounds(problem, frame, end, blur)[0])


def released_at_saddle(problem: Problem, frame: Frame, end: Finished) -> PyTree:
    """The same for a pair (x, y). A row is released where its multiplier is held, so y goes the other way."""
    (x, y), ((in_x, _), (_, in_y)) = end.u, _off_the_bounds(problem, frame, end, _blur(frame, end))
    return trees.add(trees.axpy(trees.epsilon(x) ** 0.5, end.subgradient[0], x), in_x), trees.sub(y, in_y)
