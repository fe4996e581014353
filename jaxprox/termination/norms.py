"""The norms of the certificate.

The Euclidean norm is ruled by the variables with the smallest units. So the test that counts is in the
*scaled* norm: that of variables in which f has curvature 1, which is the same in any units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.numerics.reductions import norms
from jaxprox.scaling.metric import Metric
from jaxprox.stepping.state import State


class Units(NamedTuple):
    """The metric that defines the scaled norm, the scaled norm of ∇f(x0), and f(x0)."""

    metric: Metric
    first_gradient: Array
    first_value: Array


class Norms(NamedTuple):
    """The certificate, ∇f(x), L·x and L·x0 in one norm. The last two are weighed by the steps' metric."""

    residual: Array
    gradient: Array
    size: Array
    first_size: Array


class Sizes(NamedTuple):
    """What a verdict rests on.

    `travel` is the scaled norm of L times the way from an earlier point. `ceiling` is that of `gap_ceiling`.
    """

    euclidean: Norms
    scaled: Norms
    travel: Array
    ceiling: Scalar = jnp.inf


def scaled_size(units: Units, state: State, x: PyTree) -> PyTree:
    """|x| as a scaled gradient, over L. A gradient below ε·L times this cannot move x, for rounding."""
    steps, sizes = state.metric.unsigned(), trees.modulus(x)
    pushed = steps.replace(means=None).apply(steps.shear(sizes, 1))
    sheared = units.metric.unsigned().shear_dual(pushed, 1)  # for steps that are not centred
    if steps.means is None:
        return units.metric.whiten(sheared)
    return units.metric.whiten(trees.where(jnp.any(steps.means != 0), pushed, sheared))


def scaled_travel(units: Units, state: State, earlier: PyTree) -> PyTree:
    """The way from `earlier` to x as a scaled gradient, over L."""
    return units.metric.standardise(state.metric.apply(trees.sub(state.x, earlier)))


def measure(units: Units, state: State, gradient: PyTree, earlier: PyTree, known: Array | bool) -> Sizes:
    """The sizes at the state's x. The residual is infinite unless a subgradient is `known` there.

    Rounding hides a smaller residual than ε(L‖x‖ + ‖∇f‖)/2.
    """
    certificate, standardise = trees.add(gradient, state.subgradient), units.metric.standardise
    *euclidean, residual, slope, size, first_size, travel = norms(
        certificate,
        gradient,
        state.metric.weigh(state.x),
        standardise(certificate),
        standardise(gradient),
        scaled_size(units, state, state.x),
        scaled_size(units, state, state.origin.x),
        scaled_travel(units, state, earlier),
    )

    def gathered(residual: Array, slope: Array, size: Array, first_size: Array) -> Norms:
        noise = trees.epsilon(state.x) / 2 * (state.lipschitz * size + slope)
        residual = jnp.where(known, jnp.maximum(residual, noise), jnp.inf)
        return Norms(residual, slope, state.lipschitz * size, state.lipschitz * first_size)

    return Sizes(
        gathered(*euclidean, first_size=state.origin.size),  # type: ignore[misc]
        gathered(residual, slope, size, first_size),
        state.lipschitz * travel,
    )
