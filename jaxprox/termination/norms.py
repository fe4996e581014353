"""The norms of the certificate.

The Euclidean norm is dominated by the variables with the smallest units. So the deciding test is in the
*scaled* norm: that of the variables in which f has curvature 1. It does not depend on the units of x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import reductions, trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.scaling.metric import Metric
from jaxprox.stepping.state import State


class Reference(NamedTuple):
    """What a termination check compares with: the metric of the scaled norm, ‖∇f(x0)‖ in it, and f(x0)."""

    metric: Metric
    first_gradient: Array
    first_value: Array


class Norms(NamedTuple):
    """The certificate, ∇f(x), L·x and L·x0 in one norm. The last two are weighted by the steps' metric."""

    residual: Array
    gradient: Array
    size: Array
    first_size: Array


class Sizes(NamedTuple):
    """The norms that a termination check needs.

    `travel` is L times the displacement from an earlier point, in the scaled norm. `ceiling` is the scaled
    residual at which the error of x would be at its bound, or NaN if there is no error.
    """

    euclidean: Norms
    scaled: Norms
    travel: Array
    ceiling: Scalar = jnp.inf


def scaled_size(reference: Reference, state: State, x: PyTree) -> PyTree:
    """M|x| in the scaled norm, for the metric M of the steps.

    L times this bounds the terms |∇²f||x| of the gradient. A gradient below ε times those cannot move x.
    """
    steps, sizes = state.metric.unsigned(), trees.modulus(x)
    weighted = steps.replace(means=None).apply(steps.shear(sizes, 1))
    sheared = reference.metric.unsigned().shear_dual(weighted, 1)  # for steps that are not centred
    if steps.means is None:
        return reference.metric.whiten(sheared)
    return reference.metric.whiten(trees.where(jnp.any(steps.means != 0), weighted, sheared))


def least_gradient(reference: Reference, state: State) -> PyTree:
    """The least scaled gradient that moves each entry of x. Rounding hides a smaller residual."""
    return trees.scale(trees.epsilon(state.x) / 2 * state.lipschitz, scaled_size(reference, state, state.x))


def scaled_travel(reference: Reference, state: State, earlier: PyTree) -> PyTree:
    """M(x − earlier) as a scaled gradient, for the steps' metric M."""
    return reference.metric.standardise(state.metric.apply(trees.sub(state.x, earlier)))


def measure(
    reference: Reference,
    state: State,
    gradient: PyTree,
    earlier: PyTree,
    known: Array | bool,
    norms: reductions.Norms = reductions.norms,
) -> Sizes:
    """The sizes at the state's x. The residual is infinite unless a subgradient is `known` there.

    It is never reported below ε(L‖x‖ + ‖∇f‖)/2, since rounding hides a smaller one.
    """
    certificate, standardise = trees.add(gradient, state.subgradient), reference.metric.standardise
    *euclidean, residual, gradient_size, size, first_size, travel = norms(
        certificate,
        gradient,
        state.metric.weigh(state.x),
        standardise(certificate),
        standardise(gradient),
        scaled_size(reference, state, state.x),
        scaled_size(reference, state, state.origin.x),
        scaled_travel(reference, state, earlier),
    )

    def gathered(residual: Array, gradient_size: Array, size: Array, first_size: Array) -> Norms:
        noise = trees.epsilon(state.x) / 2 * (state.lipschitz * size + gradient_size)
        residual = jnp.where(known, jnp.maximum(residual, noise), jnp.inf)
        return Norms(residual, gradient_size, state.lipschitz * size, state.lipschitz * first_size)

    return Sizes(
        gathered(*euclidean, first_size=state.origin.size),  # type: ignore[misc]
        gathered(residual, gradient_size, size, first_size),
        state.lipschitz * travel,
    )
