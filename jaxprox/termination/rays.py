"""Certificates that min f(x) + g(Kx) has no solution, from the direction in which the iterates run off.

Each holds for some K and ∇²f whose entries are within a few roundings of the given ones. Neither depends on
how the direction was found.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import platform, trees
from jaxprox.numerics.reductions import largest_size
from jaxprox.numerics.rounding import MOST_ROUNDINGS
from jaxprox.problem.dense import DenseProblem

_MARGIN = 4  # times that: what a sum must exceed to count as nonzero


def _tolerance(like: Array) -> float:
    return MOST_ROUNDINGS * trees.epsilon(like)


def _distance(like: Array) -> float:
    """A distance that exceeds any finite bound in practice, but whose products with data do not overflow."""
    return float(platform.range_of(like.dtype).max) ** 0.75


def _direction(change: Array, units: Array) -> Array:
    """The change of the iterates, scaled to a largest entry of 1, with its negligible entries set to zero."""
    scaled = change / units
    scaled /= largest_size(scaled)
    return jnp.where(jnp.abs(scaled) > _tolerance(change), scaled * units, 0)


def proves_infeasible(dense: DenseProblem, x: Array, change_of_y: Array, units: Array) -> Array:
    """Whether the change shows that no Kx is in the domain D of g. It does not depend on f.

    By Farkas's lemma, that is so if Kᵀw = 0 for a w with ⟨w, z⟩ < 0 on all of D. A far point less its
    projection p is a w for which ⟨w, z⟩ is largest at p.

    Three forms of the change are tried. Its smallest entries may be rounding errors, and then Kᵀw vanishes
    only without them. They may be the tail of a chain of equations, and then it vanishes only with them, up
    to a trace at the chain's end. A trace counts as zero if x would have to grow by the inverse square of
    the tolerance to profit from it. Last, a row of zeros that misses its bounds is a proof by itself.
    """
    sizes, tolerance, row_units = dense.magnitudes, _tolerance(x), dense.row_units(units)
    z, size, empty = dense.image(x), largest_size(x / units), sizes.forward(units) == 0
    terms = jnp.where(empty, size * row_units, sizes.forward(jnp.abs(x)))

    def proves(direction: Array) -> Array:
        far = z + direction / largest_size(direction) * _distance(x)
        nearest = dense.projection(far)
        w = (far - nearest) / _distance(x)
        gap = w @ (z - nearest) - _MARGIN * tolerance * (jnp.abs(w) @ (terms + jnp.abs(nearest)))
        trace = jnp.maximum(jnp.abs(dense.adjoint(w)) - tolerance * sizes.adjoint(jnp.abs(w)), 0)
        reach = size + gap / largest_size(w * row_units)  # x must grow so far even to meet the rows of w
        return (gap > 0) & (reach * (trace @ units) <= tolerance**2 * gap)

    forms = _direction(change_of_y, 1 / row_units), change_of_y, jnp.where(empty, change_of_y, 0)
    return jnp.any(jax.vmap(proves)(jnp.stack(forms)))


def has_diverged(y: Array, primal_error: Array) -> Array:
    """Whether the multipliers of nonlinear rows have run off, while those rows are still missed.

    x then minimises the misses among the points near it (Birgin and Martínez, 2014). Farkas's lemma cannot
    show that, since the Jacobian of the rows may vanish there.
    """
    return (largest_size(y) > float(platform.range_of(y.dtype).max) ** 0.5) & (
        primal_error > trees.epsilon(y) ** 0.5
    )


def is_ray_of_descent(dense: DenseProblem, change: Array, units: Array) -> Array:
    """Whether F falls without end along the change, from any feasible x. Only a quadratic f can show that.

    The direction d needs ∇²f·d = 0, and ⟨∇f, d⟩ plus the slope of g at infinity along Kd below zero.
    """
    hessian, tolerance = dense.constant_hessian, _tolerance(change)
    if hessian is None or not all(block.term.has_value for block in dense.blocks):
        return jnp.asarray(False)
    d = _direction(change, units)
    d /= largest_size(dense.magnitudes.forward(jnp.abs(d)))
    flat = jnp.all(jnp.abs(hessian @ d) <= tolerance * (jnp.abs(hessian) @ jnp.abs(d)))
    distance = _distance(d)
    far = distance * dense.forward(d)
    nearest = dense.projection(far)
    allowed = tolerance * distance * (dense.magnitudes.forward(jnp.abs(d)) + tolerance)
    gradient, rise = dense.gradient(jnp.zeros_like(d)), dense.value(nearest) / distance
    falls = gradient @ d + rise < -_MARGIN * tolerance * (jnp.abs(gradient) @ jnp.abs(d))
    return flat & jnp.all(jnp.abs(far - nearest) <= allowed) & falls
