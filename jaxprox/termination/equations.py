"""The curvature of f along the equations that h imposes, such as Σx = 1 on the simplex.

With uncentred data, f curves far more across such an equation than along it. Rounding errors take each step
slightly across, so the line search keeps L at the large curvature, and x hardly moves. The termination check
therefore measures the curvature in feasible directions only. L then shows as an overestimate and is lowered,
and it cannot excuse a large residual.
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
