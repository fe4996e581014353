"""True zeros for a penalty that is kept exact.

A penalty and a split term can share the subgradient that holds an entry at zero, as in a fused lasso. The
penalty's share then tends to its limit, and the entry shrinks with the residuals but never vanishes.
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

_REMNANT = 10  # times the relative residual, of the typical entry: what may be left of a zero
_KINK = 100  # the subgradient of such an entry would move it this many times its size in one step


def without_remnants(problem: Problem, state: State, scales: Metric, error: Array) -> State:
    """The state with zeros for such entries. It has no caches, and a prox gives its x a true subgradient."""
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
