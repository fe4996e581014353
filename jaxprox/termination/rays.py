"""Certificates that min f(x) + g(Kx) has no solution, from the direction in which the iterates run off.

Each holds for some K and ∇²f whose entries are within a few roundings of the given ones. Neither depends on
how the direction was found.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.reductions import largest_size
from jaxprox.problem.dense import DenseProblem
from jaxprox.termination.backward_error import ROUNDINGS

_CANCELLED = 4 * ROUNDINGS  # in units of ε: a sum this far below its terms counts as zero
_MARGIN = 4  # times that: what a sum must exceed to count as nonzero


def _tolerance(like: Array) -> float:
    return _CANCELLED * trees.epsilon(like)


def _direction(change: Array, units: Array) -> Array:
    """The change with its largest entry at one unit, and without the entries that are lost beside it."""
    scaled = change / units
    scaled /= largest_size(scaled)
    return jnp.where(jnp.abs(scaled) > _tolerance(change), scaled * units, 0)


def proves_infeasible(dense: DenseProblem, x: Array, change_of_y: Array, units: Array) -> Array:
    """Whether the change shows that no Kx is in the domain D of g. It does not depend on f.

    By Farkas's lemma, that is so if Kᵀw = 0 for a w with ⟨w, z⟩ < 0 on all of D. A far point less its
    projection p is a w for which ⟨w, z⟩ is largest at p.
    """
    sizes, tolerance = dense.magnitudes, _tolerance(x)
    row_units = sizes.forward(units)
    direction = _direction(change_of_y, 1 / jnp.where(row_units > 0, row_units, 1))
    z, terms = dense.forward(x), sizes.forward(jnp.abs(x))
    far = z + direction / largest_size(direction) * (1 + largest_size(terms)) / tolerance**2
    nearest = dense.projection(far)
    w = jnp.where(direction != 0, far - nearest, 0) / largest_size(far)
    dropped = jnp.all((direction != 0) | (jnp.abs(far - nearest) <= tolerance * largest_size(far)))
    balanced = jnp.all(jnp.abs(dense.adjoint(w)) <= tolerance * sizes.adjoint(jnp.abs(w)))
    return dropped & balanced & (w @ (z - nearest) > _MARGIN * tolerance * (jnp.abs(w) @ terms))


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
    distance = float(jnp.finfo(d.dtype).max) ** 0.75  # beyond any bound that is meant as one
    far = distance * dense.forward(d)
    nearest = dense.projection(far)
    allowed = tolerance * distance * (dense.magnitudes.forward(jnp.abs(d)) + tolerance)
    gradient, rise = dense.gradient(jnp.zeros_like(d)), dense.value(nearest) / distance
    falls = gradient @ d + rise < -_MARGIN * tolerance * (jnp.abs(gradient) @ jnp.abs(d))
    return flat & jnp.all(jnp.abs(far - nearest) <= allowed) & falls
