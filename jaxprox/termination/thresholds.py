"""The thresholds of the termination test. Those in a table depend on the bits of the precision."""

import jax.numpy as jnp

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree

# In float32 this is 8 roundings, about the least that a sum can reach. Float64 stops sooner, to save steps.
_RTOL = {32: 1e-6, 64: 1e-9}
# Of x, at that `rtol`: what CONVERGED promises. It leaves room for condition numbers of 1e4 and 1e5.
_MOST_ERROR = {32: 1e-2, 64: 1e-4}

FEW_ROUNDINGS = 2  # what is put down to rounding while the residual still falls, since it may get that low
# The most by which the default `rtol` is ever loosened, for rounding or because the last digits of a split
# problem come too slowly. In float32 that leaves the square of the bound on the error of x, which stays.
SETTLING = 100
# Times `rtol`, for a single equation whose terms come from one random probe. Such a probe is 30 times too
# small in about 3% of the equations, and those seldom have the largest residuals as well.
SLACK = 30
# Of the typical terms: what an equation counts as having if its own tend to zero (Arioli, Demmel and Duff,
# 1989). The tail of a decaying signal then needs no relative accuracy below half the digits of float64.
FAINTEST = 1e-8
FAINTEST_IF_COUPLED = 0.01  # K spreads errors: with `SLACK`, this allows 2 typical roundings in float32
# Of ‖|K||x|‖: the least scale for a z in which the terms of Kx cancel, as in a flat image. In float32 a level
# in x then excuses a single rounding.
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
