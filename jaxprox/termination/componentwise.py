"""The test of each component of the certificate against its own scale.

A norm is dominated by the largest part of the solution. A target a million times smaller than the others
would pass a normwise test while still far off. So each component must also have a small backward error, in
the sense of Oettli and Prager (1964): its residual is no more than a small relative change of x and ∇f(x)
would cause. A *component* is an entry of a vector, or a slice of a larger array along its first or its last
axis. Its size is a sum of moduli, which cannot underflow as squares would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.flattening.slices import slice_sums
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import peaks
from jaxprox.termination.stall import idle_travel

SLACK = 30  # times `rtol`: components differ by chance, which should not slow a well-scaled problem
_ROUNDINGS = 4  # times the least gradient that moves x
_NOISES = 8  # times the measured rounding error of the gradient
_MOST_ROUNDING = 1e-3  # of a component's scale: the most residual that rounding can excuse
_MOST_ROUNDING_IF_LINEAR = 0.1  # where f has no curvature, only the sign of the gradient matters
_FAINTEST = 1e-8  # of the typical scale: the tail of a decaying signal needs no relative accuracy below this


class Entries(NamedTuple):
    """Trees of moduli like x, all in the units of the scaled gradient.

    Attributes:
        residual: The certificate.
        gradient: ∇f(x).
        hvp: The Hessian-vector product ∇²f(x)·x: the change in ∇f per unit of relative change in x.
        noise: The change in ∇f when x changes in its last digits, or zero if that was not measured.
        rounding: The least gradient that moves x.
        travel: L times the displacement of x from an earlier point.
    """

    residual: PyTree
    gradient: PyTree
    hvp: PyTree
    noise: PyTree
    rounding: PyTree
    travel: PyTree


def component_rtol(rtol: Array) -> Array:
    """The backward error allowed to a component. The slack shrinks for a loose `rtol`, to stay below 1."""
    return jnp.minimum(SLACK * rtol, jnp.sqrt(rtol))


def headroom_of(allowed: Array, residual: Array) -> Array:
    """allowed/residual, which we call the *headroom* of a test. The test passes if it is at least 1."""
    return jnp.where(residual == 0, jnp.inf, jnp.nan_to_num(allowed / residual))


def least_headroom(
    entries: Entries, rtol: Array, scale: Array, steps: Array, shared_noise: Array
) -> tuple[Array, Array]:
    """The least headroom of any component, and whether a component that fails its test is still moving.

    `scale` is that of the normwise test. A component that has not moved for `steps` may keep a residual of
    `shared_noise`, since a prox or a transform can spread the rounding errors of the others over it.
    """
    rtol = component_rtol(rtol)
    faint = _FAINTEST * scale / trees.size(entries.residual) ** 0.5

    def allowance(gradient: Array, hvp: Array, noise: Array, rounding: Array) -> Array:
        size, linear = gradient + hvp, (hvp == 0) & (gradient > 0)
        most = jnp.where(linear, _MOST_ROUNDING_IF_LINEAR, _MOST_ROUNDING) * size
        excused = jnp.where(size > 0, jnp.minimum(_ROUNDINGS * rounding, most), _ROUNDINGS * rounding)
        return rtol * (size + jnp.where(linear, 0, faint)) + excused + _NOISES * noise

    def judged(residual: Array, rounding: Array, allowed: Array, travel: Array) -> tuple[Array, Array]:
        idle = travel <= idle_travel(residual, steps)
        residual = jnp.maximum(jnp.where(idle & (residual <= shared_noise), 0, residual), rounding)
        headroom = headroom_of(allowed, residual)
        return 1 / headroom, ((headroom < 1) & ~idle).astype(headroom.dtype)

    allowed = jax.tree.map(allowance, entries.gradient, entries.hvp, entries.noise, entries.rounding)
    components = map(slice_sums, (entries.residual, entries.rounding, allowed, entries.travel))
    worst, moving = peaks(*zip(*map(judged, *components), strict=True))
    return 1 / worst, moving > 0
