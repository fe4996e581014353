"""The curvature of f within the equations that h imposes, such as Σx = 1 on the simplex.

Uncentred data make f far stiffer across an equation than within it. Steps then see that stiffness through
their own rounding errors, and L stays so large that x hardly moves. x cannot go that way, so the curvature
there must excuse no residual. Without it, L shows as an overestimate, and is lowered.
"""

import jax.numpy as jnp

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.term import Term
from jaxprox.stepping.state import State


def tangent_move(h: Term, state: State, move: PyTree) -> PyTree:
    """The part of a move from the state's x that h allows, by a finite difference of its prox."""
    x, metric = state.x, state.metric
    size, distance = norms(metric.extent(x), metric.extent(move))
    length = trees.epsilon(x) ** 0.5 * size / distance
    near, _ = metric.descend(
        h, trees.axpy(length, move, x), trees.scale(-1, state.subgradient), state.lipschitz
    )
    return trees.where((length > 0) & jnp.isfinite(length), trees.scale(1 / length, trees.sub(near, x)), move)


def tangent_gradient(h: Term, state: State, gradient: PyTree) -> PyTree:
    """The part of a gradient that h does not take up."""
    metric = state.metric
    return metric.apply(tangent_move(h, state, metric.unstandardise(metric.standardise(gradient))))
