"""What a termination check would probably find, from a gradient that is already at hand."""

from jax import Array

from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import quick_norms
from jaxprox.stepping.state import State
from jaxprox.termination.componentwise import headroom_of
from jaxprox.termination.norms import Reference, measure
from jaxprox.termination.tolerance import Tolerance


def residual_and_threshold(
    tolerance: Tolerance, reference: Reference, state: State, gradient: PyTree
) -> tuple[Array, Array]:
    """The Euclidean residual, and its threshold if L is right and no single component asks for more."""
    sizes = measure(reference, state, gradient, state.x, True, quick_norms)
    allowed = tolerance.scaled_threshold(reference, state, sizes, 1, 0, False)[0]
    headroom = headroom_of(allowed, sizes.scaled.residual)
    return sizes.euclidean.residual, tolerance.threshold(state, sizes, headroom)
