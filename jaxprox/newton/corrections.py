"""The error of x, estimated from the Newton corrections that lead away from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.reductions import sums

_SLOWEST = 0.999  # a slower rate cannot be measured from corrections that are near their rounding


def series_factor(correction: Array, last: Array) -> Array:
    """1/(1 − r), where r is the share of the `last` correction that this one repeats.

    Corrections that go on in one direction add up to this many times the present one, as a geometric series.
    """
    along, whole = sums(correction * last, last * last)
    return 1 / (1 - jnp.fmin(jnp.fmax(along / whole, 0), _SLOWEST))


class Corrections(NamedTuple):
    """The last two estimates of the error, and the last correction if it was taken whole.

    Corrections that rounding causes are random, so one alone may be small by chance.
    """

    errors: Array
    last: Array

    @classmethod
    def none(cls, like: Array) -> "Corrections":
        """The record before any step."""
        return cls(jnp.full(2, jnp.inf, like.dtype), jnp.zeros_like(like))

    @property
    def error(self) -> Array:
        """The estimate of ‖x − x*‖∞. It is infinite before the second correction."""
        return jnp.max(self.errors)

    def noted(self, correction: Array, size: Array, whole: Array) -> "Corrections":
        """The record after a correction whose largest entry in x has this size."""
        errors = jnp.stack([size * series_factor(correction, self.last), self.errors[0]])
        return Corrections(errors, jnp.where(whole, correction, 0))
