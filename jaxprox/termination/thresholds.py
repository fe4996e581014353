"""The thresholds of the termination test. Those in a table depend on the bits of the precision."""

import jax.numpy as jnp

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree

# In float32 this is 8 roundings, about the least that a sum can reach. Float64 stops sooner, to save steps.
_RTOL = {32: 1e-6, 64: 1e-9}
# The relative error of x that CONVERGED promises at the default `rtol`. The error is about `rtol` times the
# condition number, so this allows one of 1e4 in float32 and 1e5 in float64.
_MOST_ERROR = {32: 1e-2, 64: 1e-4}

# The rounding errors, in units of ε, that excuse a residual while it still falls. A stalled one gets more.
FEW_ROUNDINGS = 2
# The most by which the default `rtol` is ever loosened, for rounding or because the last digits of a split
# problem come too slowly. In float32 that leaves the square of the bound on the error of x, which stays.
SETTLING = 100
# One equation is held to this many times `rtol`, since its terms are estimated from one random probe. The
# estimate is 30 times too small in about 3% of the equations, and those seldom have the largest residuals as
# well.
SLACK = 30
# An equation whose terms tend to zero counts as having this share of the typical terms (Arioli, Demmel and
# Duff, 1989). The tail of a decaying signal then needs no relative accuracy below half the digits of float64.
FAINTEST = 1e-8
# The same share in a split problem, where K spreads rounding errors from one equation to another. Times
# `SLACK` and `rtol`, it is 2 roundings of a typical term in float32.
FAINTEST_IF_COUPLED = 0.01
# If the terms of Kx cancel, as in a flat image, ‖z‖ counts as at least this share of ‖|K||x|‖. Times the
# default `rtol`, that is one rounding in float32, which is all that an offset in x may excuse.
CANCELLED = 0.1


def _bits(like: PyTree) -> int:
    return int(jnp.finfo(trees.real_dtype(like)).bits)


def default_rtol(like: PyTree) -> float:
    """The default `rtol` in this precision."""
    return _RTOL[_bits(like)]


def default_error(like: PyTree) -> float:
    """The bound on ‖x − x*‖∞/‖x‖∞ at the default `rtol`."""
    return _MOST_ERROR[_bits(like)]


def vanishing(like: PyTree) -> float:
    """The share of x0 below which x counts as zero while it still shrinks: ε², or float64's ε if more."""
    return max(trees.epsilon(like) ** 2, float(jnp.finfo(jnp.float64).eps))
