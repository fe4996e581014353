"""Vector arithmetic on pytrees, with the real inner product for complex leaves."""

import functools
import itertools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.numerics.dtypes import HIGHEST, PyTree, Scalar, is_complex
from jaxprox.numerics.reductions import all_finite as all_finite
from jaxprox.numerics.reductions import norms


def real_dtype(x: PyTree) -> np.dtype:
    """The real dtype in which scalars about `x` are kept."""
    return jnp.finfo(jax.tree.leaves(x)[0].dtype).dtype


def epsilon(x: PyTree) -> float:
    """The machine epsilon of `x`."""
    return float(jnp.finfo(real_dtype(x)).eps)


def size(x: PyTree) -> int:
    """The number of entries."""
    return sum(leaf.size for leaf in jax.tree.leaves(x))


def times(factor: Scalar, leaf: Array) -> Array:
    """A real scalar or array times one leaf, in the leaf's dtype."""
    return jnp.asarray(factor).astype(leaf.dtype) * leaf


def scale(factor: Scalar, x: PyTree) -> PyTree:
    """factor·x."""
    return jax.tree.map(lambda leaf: times(factor, leaf), x)


def multiply(factors: PyTree, x: PyTree) -> PyTree:
    """The product, entry by entry, with a real tree of the same structure."""
    return jax.tree.map(times, factors, x)


def each(factors: PyTree, like: PyTree) -> PyTree:
    """A factor for each leaf of `like`, from one for all or from such a tree."""
    return jax.tree.map(lambda _: factors, like) if jax.tree_util.all_leaves([factors]) else factors


def add(x: PyTree, y: PyTree) -> PyTree:
    """x + y."""
    return jax.tree.map(operator.add, x, y)


def sub(x: PyTree, y: PyTree) -> PyTree:
    """x − y."""
    return jax.tree.map(operator.sub, x, y)


def axpy(factor: Scalar, x: PyTree, y: PyTree) -> PyTree:
    """factor·x + y."""
    return add(scale(factor, x), y)


def towards(x: PyTree, y: PyTree, fraction: Scalar) -> PyTree:
    """x + fraction·(y − x). A negative fraction extrapolates away from y."""
    return axpy(fraction, sub(y, x), x)


def zeros_like(x: PyTree) -> PyTree:
    """Zeros with the shapes and dtypes of `x`."""
    return jax.tree.map(jnp.zeros_like, x)


def conj(x: PyTree) -> PyTree:
    """The complex conjugate."""
    return jax.tree.map(jnp.conj, x)


def modulus(x: PyTree) -> PyTree:
    """|x|, entry by entry."""
    return jax.tree.map(jnp.abs, x)


def largest(x: PyTree) -> Array:
    """The largest entry of a real tree."""
    peaks = (jnp.max(leaf, initial=-jnp.inf) for leaf in jax.tree.leaves(x))
    return functools.reduce(jnp.maximum, peaks)


def least(x: PyTree) -> Array:
    """The least entry of a real tree."""
    return -largest(jax.tree.map(jnp.negative, x))


def where(condition: Array, x: PyTree, y: PyTree) -> PyTree:
    """`x` if the scalar condition holds, else `y`."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), x, y)


def total(scalars: PyTree) -> Array:
    """The sum of a tree of scalars."""
    return functools.reduce(operator.add, jax.tree.leaves(scalars))


def _leaf_inner(a: Array, b: Array) -> Array:
    if is_complex(a):
        return _leaf_inner(a.real, b.real) + _leaf_inner(a.imag, b.imag)
    return jnp.vdot(a, b, precision=HIGHEST)


def inner(x: PyTree, y: PyTree) -> Array:
    """Re⟨x, y⟩."""
    return total(jax.tree.map(_leaf_inner, x, y))


def squared_norm(x: PyTree) -> Array:
    """‖x‖²."""
    return inner(x, x)


def norm(x: PyTree) -> Array:
    """‖x‖, safe from overflow and underflow of the squares. It has no derivative."""
    return norms(x)[0]


def entry_numbers(x: PyTree) -> PyTree:
    """A tree like `x` that numbers its entries from zero. A packed tree keeps the numbers of its source."""
    if hasattr(x, "packed_entry_numbers"):
        return x.packed_entry_numbers()
    leaves, structure = jax.tree.flatten(x)
    starts = np.cumsum([0, *(leaf.size for leaf in leaves)]).tolist()
    ranges = (jnp.arange(*ends, dtype=jnp.uint32) for ends in itertools.pairwise(starts))
    return jax.tree.unflatten(
        structure, (own.reshape(a.shape) for own, a in zip(ranges, leaves, strict=True))
    )


def scrambled(x: PyTree) -> PyTree:
    """A fixed real tree like `x`, with pseudo-random entries of magnitude between 0.5 and 1.5."""

    def hashed(numbers: Array) -> Array:
        bits = numbers + 1
        for multiplier in (0x9E3779B1, 0x85EBCA6B):  # two rounds of a multiply-and-shift hash
            bits = bits * np.uint32(multiplier)
            bits = bits ^ (bits >> 15)
        uniform = (bits >> 8).astype(real_dtype(x)) * 2.0**-23 - 1
        return uniform + jnp.where(uniform < 0, -0.5, 0.5)

    return jax.tree.map(hashed, entry_numbers(x))


@jax.custom_jvp
def with_derivatives(value: PyTree, formula: PyTree) -> PyTree:
    """`value`, differentiated as `formula`, which is not computed unless a derivative needs it."""
    return value


with_derivatives.defjvp(lambda primals, tangents: (with_derivatives(*primals), tangents[1]))


def flatten(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """The entries of `x` as one vector, and the way back. Real and complex leaves may be mixed."""
    leaves = jax.tree.leaves(x)
    dtype = np.result_type(*(leaf.dtype for leaf in leaves))

    def restore(vector: Array) -> PyTree:
        pieces = jnp.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.map(
            lambda piece, leaf: (piece if is_complex(leaf) else piece.real).reshape(leaf.shape),
            jax.tree.unflatten(jax.tree.structure(x), pieces),
            x,
        )

    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves]), restore
