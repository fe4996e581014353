"""The test of progress, which every safeguard and every test for a stall uses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_TENTH_LESS = 0.9  # a smaller fall of a residual is within its ripples under momentum


class Progress(NamedTuple):
    """The last residual that counted as progress, and a `mark` that was noted with it, such as its step."""

    record: Array
    mark: Array

    def noted(self, residual: Array, mark: Array | int, fraction: float = _TENTH_LESS) -> "Progress":
        """This residual and mark if the residual is progress, and otherwise the old ones."""
        better = is_progress(residual, self.record, fraction)
        return Progress(jnp.where(better, residual, self.record), jnp.where(better, mark, self.mark))


def is_progress(residual: Array, record: Array, fraction: float = _TENTH_LESS) -> Array:
    """Whether a residual is below this fraction of the record."""
    return residual < fraction * record
