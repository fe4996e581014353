"""Exact zeros for a penalty such as ℓ1 in a split problem.

The penalty and a split term can share the subgradient that holds an entry at zero, as in a fused lasso. The
penalty's share then tends to the edge of its subdifferential. So the entry shrinks with the residuals, but
never reaches zero. We call what is left a *remnant*.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.rounding import MOST_ROUNDINGS
from jaxprox.problem.problem import Point, Problem
from jaxprox.problem.term import is_zero
from jaxprox.scaling.metric import Metric
from jaxprox.stepping.state import State

# A remnant is at most this many times the relative residual, as a share of the typical entry.
_REMNANT = 10
# It is also at a kink: one step with its subgradient would move it this many times its size.
_KINK = 100


def without_remnants(problem: Problem, state: State, scales: Metric, error: Array) -> State:
    """The state with its remnants set to zero, and with a subgradient for the new x. It has no caches."""
    if is_zero(problem.h):
        return state
    x, subgradient = state.x, state.subgradient
    sizes, strengths = scales.replace(means=None).extent(x), trees.modulus(scales.whiten(subgradient))
    most = _REMNANT * error * trees.norm(sizes) / trees.size(x) ** 0.5
    left = jax.tree.map(
        lambda size, strength: (size > 0) & (size <= most) & (_KINK * size <= strength), sizes, strengths
    )
    inside = 1 - MOST_ROUNDINGS * trees.epsilon(x)  # takes the subgradient back from its limit
    zeroed = jax.tree.map(lambda gone, leaf: jnp.where(gone, 0, leaf), left, x)
    gradient = jax.tree.map(lambda gone, leaf: -jnp.where(gone, inside * leaf, leaf), left, subgradient)
    cleaned = state.metric.descend(problem.h, zeroed, gradient, state.lipschitz)
    x, subgradient = trees.where(trees.norm(trees.sub(x, zeroed)) > 0, cleaned, (x, subgradient))
    return state.replace(point=Point(x), subgradient=subgradient)
