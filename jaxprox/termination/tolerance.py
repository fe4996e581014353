"""The accuracy that the user asked for, and the residual that it allows an equation."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import Node, scalar
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE
from jaxprox.numerics.dtypes import Scalar
from jaxprox.termination.thresholds import SETTLING, SLACK, default_error, default_rtol


def headroom_of(allowed: Array, residual: Array) -> Array:
    """allowed/residual, which we call the *headroom* of a test. The test passes if it is at least 1."""
    return jnp.where(residual == 0, jnp.inf, jnp.nan_to_num(allowed / residual))


def component_rtol(rtol: Array) -> Array:
    """The relative tolerance for one equation: min(`SLACK`·rtol, √rtol)."""
    return jnp.minimum(SLACK * rtol, jnp.sqrt(rtol))


class Tolerance(Node):
    """The options `rtol`, `atol` and `xtol`. Each method takes a `state`, for its precision.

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

    def settling(self, state: Any, slow: Array) -> Array:
        """The factor by which the default `rtol` is looser, if the residual is too `slow` to fall."""
        return state.number(jnp.where(self.rtol is None and slow, SETTLING, 1))

    def excused(self, state: Any, rounding: Array) -> Array:
        """The part of a rounding error that the test allows: all, or less if `rtol` is below its default."""
        if self.rtol is None:
            return rounding
        return jnp.minimum(state.number(self.rtol) / default_rtol(state.x), 1) * rounding

    def allowed(self, state: Any, terms: Array, rounding: Array) -> Array:
        """The residual that passes, for terms of this size, if `rounding` can leave this much."""
        return jnp.maximum(self.relative(state) * terms, self.excused(state, rounding))

    def most_error(self, state: Any) -> Array:
        """The bound on the estimate of the error of x. It grows with an `rtol` above the default."""
        return default_error(state.x) * jnp.maximum(self.relative(state) / default_rtol(state.x), 1)

    def most_movement(self, state: Any) -> Array:
        """`most_error`, for the estimate from the movement of x. With `xtol` it is infinite."""
        return self.most_error(state) + (0 if self.xtol is None else jnp.inf)

    def threshold(self, state: Any, residual: Array, headroom: Array, most: Scalar = jnp.inf) -> Array:
        """The value of `sol.tolerance`: atol + min(headroom·residual, most)."""
        comparable = jnp.isfinite(residual) & (residual > 0)
        otherwise = jnp.where(jnp.isinf(most), 0, most)
        return state.number(self.atol) + jnp.where(
            comparable, jnp.minimum(most, headroom * residual), otherwise
        )
