"""The threshold that the certificate must meet."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import Node, scalar
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.stepping.state import State
from jaxprox.termination.norms import Reference, Sizes

_DEFAULT_RTOL = {32: 1e-6, 64: 1e-9}  # by the bits of the precision
_MOST_ERROR = {32: 1e-2, 64: 1e-4}  # of x, at that `rtol`: what CONVERGED promises
# The factor on the default `rtol` when the last digits of a split problem come too slowly, as they do for
# total variation in two dimensions. The bound on the error of x stays.
SETTLING = 100
_ROUNDINGS = 2  # the residual, in units of ε(L‖x‖ + ‖∇f‖), that the default tolerance puts down to rounding
STALLED_ROUNDINGS = 8  # the same, once the residual has stopped falling
_MOST_EXCUSED = 1.5e-5  # of ‖∇f(x0)‖: the most that one such unit of rounding can be
_NEAR_START = 4  # an x within this many times the size of x0 is not running off to infinity
_NEAR_ZERO = 1e3  # x counts as zero within this many times the residual that a solution at zero is allowed


def default_rtol(like: PyTree) -> float:
    """The default `rtol` in this precision."""
    return _DEFAULT_RTOL[jnp.finfo(trees.real_dtype(like)).bits]


def near_underflow(like: PyTree) -> float:
    """The residual below which a gradient may be losing digits to underflow."""
    return float(jnp.finfo(trees.real_dtype(like)).tiny) / trees.epsilon(like) ** 2


def _rounding_floor(
    reference: Reference, sizes: Sizes, ratio: Scalar, noise: Scalar, stalled: Array | bool
) -> Array:
    """The scaled residual that rounding at x accounts for."""
    epsilon, (_, gradient_size, size, first_size) = trees.epsilon(sizes), sizes.scaled
    # An x far beyond x0, perhaps growing without bound, must not raise the floor to meet its residual.
    most = _MOST_EXCUSED * jnp.maximum(reference.first_gradient, gradient_size)
    noise = jnp.where(stalled, jnp.minimum(noise, most), 0)  # a larger change comes from a kink
    most = jnp.where(size <= _NEAR_START * first_size, jnp.inf, most)
    rounding = jnp.minimum(jnp.fmax(epsilon * ratio * size, noise), most)
    return jnp.where(stalled, STALLED_ROUNDINGS, _ROUNDINGS) * (rounding + epsilon * gradient_size)


def zero_floor(sizes: Sizes, stalled: Array | bool) -> Array:
    """The scaled residual allowed to a solution at zero, whose only scale is x0. It is 0 for any other x."""
    epsilon, scaled = trees.epsilon(sizes), sizes.scaled
    floor = (
        jnp.where(stalled, epsilon, max(epsilon**2, float(jnp.finfo(jnp.float64).eps))) * scaled.first_size
    )
    return jnp.where(scaled.size <= _NEAR_ZERO * floor, floor, 0)


class Tolerance(Node):
    """The test residual ≤ atol + rtol·scale. With `rtol=None` it also allows for rounding.

    `xtol` is the most relative error of x. To meet it, a solve may go on with the other two `tightened` by a
    factor.
    """

    rtol: Scalar | None = scalar(FINITE_NONNEGATIVE, default=None)
    atol: Scalar = scalar(FINITE_NONNEGATIVE, default=0.0)
    xtol: Scalar | None = scalar(FINITE_NONNEGATIVE, default=None)
    factor: Array | None = None

    def tightened(self, factor: Array) -> Self:
        """The test with `atol` and `rtol` multiplied by this factor."""
        return self.replace(atol=jnp.asarray(self.atol).astype(factor.dtype) * factor, factor=factor)

    def relative(self, state: Any) -> Array:
        """`rtol`, or its default."""
        rtol = state.number(default_rtol(state.x) if self.rtol is None else self.rtol)
        return rtol if self.factor is None else self.factor * rtol

    def most_error(self, state: Any) -> Array:
        """The bound on the error of x that its movement shows. It grows with an `rtol` above the default."""
        looser = jnp.maximum(self.relative(state) / default_rtol(state.x), 1)
        most = _MOST_ERROR[jnp.finfo(looser.dtype).bits] * looser
        return most if self.xtol is None else most + jnp.inf  # Newton corrections then judge x

    def scaled_threshold(
        self,
        reference: Reference,
        state: State,
        sizes: Sizes,
        ratio: Scalar,
        noise: Scalar,
        stalled: Array | bool,
    ) -> tuple[Array, Array]:
        """The threshold in the scaled norm, and its scale max(‖∇f(x)‖, min(‖∇f(x0)‖, L‖x‖)).

        `ratio` is the fraction of L that the measured curvature at x justifies. `noise` is the measured
        rounding error of the gradient, or 0.
        """
        rtol, gradient_size = self.relative(state), sizes.scaled.gradient
        scale = jnp.maximum(gradient_size, jnp.minimum(reference.first_gradient, ratio * sizes.scaled.size))
        if self.rtol is not None:
            return jnp.fmin(rtol * scale, sizes.ceiling), scale
        threshold = jnp.maximum(rtol * scale, _rounding_floor(reference, sizes, ratio, noise, stalled))
        return jnp.maximum(jnp.fmin(threshold, sizes.ceiling), ratio * zero_floor(sizes, stalled)), scale

    def threshold(self, state: State, sizes: Sizes, headroom: Array) -> Array:
        """The threshold for the Euclidean residual: atol + min(headroom·residual, rtol·scale).

        `headroom` is the factor by which the residual could grow and still pass the scaled tests. The scale
        is that of `scaled_threshold` in the Euclidean norm, and rtol·scale is raised to the level of
        rounding.
        """
        rtol, (residual, gradient_size, size, first_size) = self.relative(state), sizes.euclidean
        scale = jnp.maximum(gradient_size, jnp.minimum(state.origin.gradient, size))
        rounding = STALLED_ROUNDINGS * trees.epsilon(state.x) * (size + gradient_size + first_size)
        own = jnp.where(rtol > 0, jnp.maximum(rtol * scale, rounding), 0 * scale)
        comparable = jnp.isfinite(residual) & (residual > 0)
        return state.number(self.atol) + jnp.where(comparable, jnp.minimum(own, headroom * residual), own)
