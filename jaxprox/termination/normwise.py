"""The test of the dual equations as a whole, after first-order steps.

In the scaled norm, their terms are the larger of the gradient terms and min(‖∇f(x0)‖, L‖x‖). L‖x‖ stands for
|∇²f||x|. The bound ‖∇f(x0)‖ keeps an x that runs off to infinity from raising its own tolerance.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.numerics.reductions import quick_norms
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.stepping.state import State
from jaxprox.termination.norms import Reference, Sizes, measure
from jaxprox.termination.thresholds import FEW_ROUNDINGS, SETTLING, default_rtol, vanishing
from jaxprox.termination.tolerance import Tolerance, headroom_of

_NEAR_START = 4  # an x within this many times the size of x0 is not running off to infinity
_NEAR_ZERO = 1e3  # x counts as zero within this many times the residual that a solution at zero is allowed


def _rounding(
    reference: Reference, sizes: Sizes, ratio: Scalar, noise: Scalar, stalled: Array | bool
) -> Array:
    """The scaled residual that rounding at x accounts for."""
    epsilon, (_, gradient_size, size, first_size) = trees.epsilon(sizes), sizes.scaled
    most = SETTLING * default_rtol(size) / ROUNDINGS * jnp.maximum(reference.first_gradient, gradient_size)
    noise = jnp.where(stalled, jnp.minimum(noise, most), 0)  # a larger change comes from a kink
    most = jnp.where(size <= _NEAR_START * first_size, jnp.inf, most)  # ∇f(x0) is small after a warm start
    rounding = jnp.minimum(jnp.fmax(epsilon * ratio * size, noise), most)
    return jnp.where(stalled, ROUNDINGS, FEW_ROUNDINGS) * (rounding + epsilon * gradient_size)


def zero_floor(sizes: Sizes, stalled: Array | bool) -> Array:
    """The scaled residual that passes if the solution is x = 0, and 0 if x is not near zero.

    All terms of the gradient may vanish at such a solution, so the size of x0 is the only scale.
    """
    floor = jnp.where(stalled, trees.epsilon(sizes), vanishing(sizes)) * sizes.scaled.first_size
    return jnp.where(sizes.scaled.size <= _NEAR_ZERO * floor, floor, 0)


def scaled_threshold(
    tolerance: Tolerance,
    reference: Reference,
    state: State,
    sizes: Sizes,
    ratio: Scalar = 1,
    noise: Scalar = 0,
    stalled: Array | bool = False,
) -> tuple[Array, Array]:
    """The threshold in the scaled norm, and the size of the terms.

    `ratio` is the fraction of L that the measured curvature at x justifies. `noise` is the measured rounding
    error of the gradient.
    """
    terms = jnp.maximum(
        sizes.scaled.gradient, jnp.minimum(reference.first_gradient, ratio * sizes.scaled.size)
    )
    allowed = tolerance.allowed(state, terms, _rounding(reference, sizes, ratio, noise, stalled))
    at_zero = tolerance.excused(state, ratio * zero_floor(sizes, stalled))
    return jnp.maximum(jnp.fmin(allowed, sizes.ceiling), at_zero), terms


def euclidean_threshold(tolerance: Tolerance, state: State, sizes: Sizes) -> Array:
    """The same threshold in the Euclidean norm, as far as rounding allows. It bounds `sol.tolerance`."""
    rtol, (_, gradient_size, size, first_size) = tolerance.relative(state), sizes.euclidean
    terms = jnp.maximum(gradient_size, jnp.minimum(state.origin.gradient, size))
    rounding = ROUNDINGS * trees.epsilon(state.x) * (size + gradient_size + first_size)
    return jnp.where(rtol > 0, jnp.maximum(rtol * terms, rounding), 0 * terms)


def residual_and_threshold(
    tolerance: Tolerance, reference: Reference, state: State, gradient: PyTree
) -> tuple[Array, Array]:
    """The residual, and a cheap forecast of its threshold: the normwise one, if L is right."""
    sizes = measure(reference, state, gradient, state.x, True, quick_norms)
    headroom = headroom_of(scaled_threshold(tolerance, reference, state, sizes)[0], sizes.scaled.residual)
    residual, most = sizes.euclidean.residual, euclidean_threshold(tolerance, state, sizes)
    return residual, tolerance.threshold(state, residual, headroom, most)
