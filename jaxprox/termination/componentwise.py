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
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.termination.stall import idle_travel
from jaxprox.termination.thresholds import FAINTEST, FEW_ROUNDINGS, SETTLING, SLACK, default_rtol
from jaxprox.termination.tolerance import component_rtol, headroom_of

_MOST_ROUNDING_IF_LINEAR = 0.1  # of the terms: where f has no curvature, only the sign of ∇f matters


class Entries(NamedTuple):
    """Trees of moduli like x, all in the units of the scaled gradient.

    Attributes:
        residual: The certificate.
        gradient: The terms of the certificate: ∇f(x), and those of each Kᵀy.
        hvp: The Hessian-vector product ∇²f(x)·x: the change in ∇f per unit of relative change in x.
        noise: The change in ∇f when x changes in its last digits, or zero if that was not measured.
        rounding: The least gradient that moves x, which is that of half a rounding.
        travel: L times the displacement of x from an earlier point.
    """

    residual: PyTree
    gradient: PyTree
    hvp: PyTree
    noise: PyTree
    rounding: PyTree
    travel: PyTree


def least_headroom(
    entries: Entries, rtol: Array, scale: Array, steps: Array, shared_noise: Array
) -> tuple[Array, Array]:
    """The least headroom of any component, and whether a component that fails its test is still moving.

    `scale` is that of the normwise test. A component that has not moved for `steps` may keep a residual of
    `shared_noise`, since a prox or a transform can spread the rounding errors of the others over it.
    """
    rtol = component_rtol(rtol)
    faint = FAINTEST * scale / trees.size(entries.residual) ** 0.5

    def allowance(gradient: Array, hvp: Array, noise: Array, rounding: Array) -> Array:
        size, linear = gradient + hvp, (hvp == 0) & (gradient > 0)
        most = jnp.where(linear, _MOST_ROUNDING_IF_LINEAR, SETTLING * SLACK * default_rtol(size)) * size
        excused = jnp.minimum(2 * FEW_ROUNDINGS * rounding, jnp.where(size > 0, most, jnp.inf))
        return rtol * (size + jnp.where(linear, 0, faint)) + excused + ROUNDINGS * noise

    def judged(residual: Array, rounding: Array, allowed: Array, travel: Array) -> tuple[Array, Array]:
        idle = travel <= idle_travel(residual, steps)
        residual = jnp.maximum(jnp.where(idle & (residual <= shared_noise), 0, residual), rounding)
        headroom = headroom_of(allowed, residual)
        return 1 / headroom, ((headroom < 1) & ~idle).astype(headroom.dtype)

    allowed = jax.tree.map(allowance, entries.gradient, entries.hvp, entries.noise, entries.rounding)
    components = map(slice_sums, (entries.residual, entries.rounding, allowed, entries.travel))
    worst, moving = peaks(*zip(*map(judged, *components), strict=True))
    return 1 / worst, moving > 0
