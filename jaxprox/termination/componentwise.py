"""The test of each component of the certificate against its own scale.

Any norm is ruled by the largest part of the solution. A target a million times smaller than the others would
pass it while still far off. So each component must also have a small backward error, in the sense of Oettli
and Prager (1964): its residual is no more than a small relative change of x and ∇f(x) would cause. A
component is an entry of a vector, or a slice of a larger array along its first or its last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import sums
from jaxprox.termination.stall import idle_travel

SLACK = 30  # times `rtol`: components differ by chance, and this keeps the test from slowing even problems
_ROUNDINGS = 4  # times the least gradient that moves x
_NOISES = 8  # times the measured rounding error of the gradient
_MOST_ROUNDING = 1e-3  # of a component's scale: steps that round more coarsely cannot certify it
_MOST_ROUNDING_IF_LINEAR = 0.1  # where f has no curvature, only the sign of the gradient matters
_FAINTEST = 1e-8  # of the typical scale: the tail of a decaying signal needs no relative accuracy below this


class Entries(NamedTuple):
    """Trees of moduli like x, all in the units of the scaled gradient.

    Attributes:
        residual: The certificate.
        gradient: ∇f(x).
        response: The change in ∇f for each unit of relative change in x.
        noise: The change in ∇f when x changes in its last digits, or zero if that was not measured.
        rounding: The least gradient that moves x.
        travel: L times the way from an earlier point.
    """

    residual: PyTree
    gradient: PyTree
    response: PyTree
    noise: PyTree
    rounding: PyTree
    travel: PyTree


def component_rtol(rtol: Array) -> Array:
    """The backward error allowed to a component. The slack shrinks for a loose `rtol`, to stay below 1."""
    return jnp.minimum(SLACK * rtol, jnp.sqrt(rtol))


def margin_of(allowed: Array, residual: Array) -> Array:
    """How many times larger the residual could be. A test passes if this is at least 1."""
    return jnp.where(residual == 0, jnp.inf, jnp.nan_to_num(allowed / residual))


def components(entries: Array) -> Array:
    """The size of each component of one leaf. Sums of moduli cannot underflow, as squares would."""
    if entries.ndim < 2:
        return entries.ravel()
    axes = tuple(range(entries.ndim))
    return jnp.concatenate([jnp.sum(entries, axis=axes[1:]), jnp.sum(entries, axis=axes[:-1])])


def least_margin(
    entries: Entries, rtol: Array, scale: Array, steps: Array, shared_noise: Array
) -> tuple[Array, Array]:
    """The least ratio of a component's threshold to its residual, and whether one that fails is still moving.

    `scale` is that of the scaled norm. A component that has been idle for `steps` may keep a residual of
    `shared_noise`, since a prox or a transform can spread the rounding of the others over it.
    """
    rtol = component_rtol(rtol)
    faint = _FAINTEST * scale / trees.size(entries.residual) ** 0.5

    def of_leaf(own: Entries) -> tuple[Array, Array]:
        size, linear = own.gradient + own.response, (own.response == 0) & (own.gradient > 0)
        most = jnp.where(linear, _MOST_ROUNDING_IF_LINEAR, _MOST_ROUNDING) * size
        excused = jnp.where(size > 0, jnp.minimum(_ROUNDINGS * own.rounding, most), _ROUNDINGS * own.rounding)
        allowed = rtol * (size + jnp.where(linear, 0, faint)) + excused + _NOISES * own.noise
        residual, rounding, allowed, travel = map(
            components, (own.residual, own.rounding, allowed, own.travel)
        )
        idle = travel <= idle_travel(residual, steps)
        residual = jnp.maximum(jnp.where(idle & (residual <= shared_noise), 0, residual), rounding)
        margin = margin_of(allowed, residual)
        return margin, ((margin < 1) & ~idle).astype(margin.dtype)

    margins, moving = zip(*map(of_leaf, map(Entries, *map(jax.tree.leaves, entries))), strict=True)
    return trees.least(margins), sums(moving)[0] > 0
