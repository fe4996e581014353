"""Formulas that several terms share, written so that their derivatives are finite at zero and infinity."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree, is_complex


def split_infinite(weight: Array) -> tuple[Array, Array]:
    """The weight with 0 in place of ∞, and where that was. Masking afterwards is too late: 0·∞ is NaN."""
    infinite = weight == jnp.inf
    return jnp.where(infinite, 0, weight), infinite


def modulus(v: Array) -> Array:
    """|v|, with derivative 0 at 0."""
    if is_complex(v):
        return jnp.where(v == 0, 0, jnp.abs(jnp.where(v == 0, 1, v)))
    return jnp.sign(v) * v


def direction(v: Array) -> Array:
    """v/|v|, and 0 at 0."""
    if is_complex(v):
        return jnp.where(v == 0, 0, v / jnp.abs(jnp.where(v == 0, 1, v)).astype(v.dtype))
    return jnp.sign(v)


def square(v: Array) -> Array:
    """|v|²."""
    return v.real**2 + v.imag**2 if is_complex(v) else v * v


def soft_threshold(v: Array, threshold: Array) -> Array:
    """v moved towards 0 by a finite threshold. With threshold 0 the derivative is 1, also at v = 0."""
    return jnp.where(jnp.abs(v) < threshold, 0, v - trees.times(threshold, direction(v)))


def positive_part(v: Array) -> Array:
    """max(v, 0), with derivative 0 at 0. NaN stays NaN."""
    return jnp.where(v <= 0, 0, v)


def sum_all(x: PyTree) -> Array:
    """The sum of every entry of a real tree."""
    return trees.total(jax.tree.map(jnp.sum, x))


def peak(x: PyTree) -> Array:
    """The largest modulus of an entry."""
    return functools.reduce(jnp.maximum, [jnp.max(modulus(leaf), initial=0) for leaf in jax.tree.leaves(x)])


def norms(x: PyTree, add_up: Callable[[PyTree], PyTree] = sum_all) -> PyTree:
    """The ℓ2 norm of each set of entries that `add_up` sums: safe from overflow, with derivative 0 at 0."""
    unit = peak(jax.lax.stop_gradient(x))
    limits = platform.range_of(unit.dtype)
    unit = jnp.clip(unit, limits.tiny**0.5, limits.max**0.75)
    squares = add_up(jax.tree.map(square, trees.scale(1 / unit, x)))
    return jax.tree.map(lambda s: jnp.where(s == 0, 0, unit * jnp.sqrt(jnp.where(s == 0, 1, s))), squares)


def shrink_block(v: Array, norm: Array, step: Array, weight: Array) -> Array:
    """The prox of weight·‖·‖₂, for entries v of a block with the given norm."""
    weight, pinned = split_infinite(weight)
    dropped = pinned | (norm < step * weight)
    factor = 1 - step * weight / jnp.where(dropped | (norm == 0), 1, norm)
    return jnp.where(dropped, 0, trees.times(factor, v))


def clip_block(v: Array, norm: Array, radius: Array) -> Array:
    """The projection on an ℓ2 ball, for entries v of a block with the given norm."""
    inside = (norm <= radius) & (radius > 0)
    factor = jnp.where(inside, 1, radius) / jnp.where(inside | (norm == 0), 1, norm)
    return trees.times(factor, v)


def weighted(weight: Array, amount: Array) -> Array:
    """weight·amount, where ∞·0 = 0."""
    weight, pinned = split_infinite(weight)
    return jnp.where(pinned & (amount > 0), jnp.inf, weight * amount)


def indicator(inside: Array, like: PyTree) -> Array:
    """0 where `inside` holds and ∞ elsewhere, in the real dtype of `like`."""
    return jnp.where(inside, 0, jnp.inf).astype(trees.real_dtype(like))


def at_most(amount: Array, bound: Array) -> Array:
    """amount ≤ bound, up to the rounding that a projection leaves: 2e-5 in float32 and 4e-11 in float64."""
    return amount <= bound + trees.epsilon(amount) ** (2 / 3) * jnp.abs(bound)


def like(value: PyTree, x: PyTree) -> Array:
    """A real scalar parameter in the precision of x."""
    return jnp.asarray(value).astype(trees.real_dtype(x))
