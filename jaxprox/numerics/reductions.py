"""Several sums or norms in one pass. They have no derivative.

On a CPU, XLA makes three kernels of each short sum, and a kernel costs about 15 ms to compile and as much to
launch as a short vector takes to add. A joint reduction is one kernel, with its operands fused in.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxprox.numerics import platform
from jaxprox.numerics.dtypes import PyTree, is_complex

Norms = Callable[..., list[Array]]
"""`norms` or `quick_norms`."""

_SHORT = 4096  # from here on XLA has a vectorised kernel, whose rounding is smaller too
_LEAST_ROW = 16  # entries of a lane: with fewer, that kernel is no quicker


def _jointly(arrays: list[Array]) -> list[Array]:
    first = arrays[0]
    operands = arrays if len(arrays) > 1 else [first, first * first]  # XLA would split a lone sum again
    zeros = [jnp.zeros((), first.dtype)] * len(operands)
    totals = lax.reduce(operands, zeros, lambda a, b: list(map(operator.add, a, b)), range(first.ndim))
    return totals[: len(arrays)]


def _apart(arrays: list[Array]) -> list[Array]:
    return [jnp.sum(array) for array in arrays]


_by_lanes = custom_vmap(_jointly)


@_by_lanes.def_vmap
def _(count: int, mapped: list[list[bool]], arrays: list[Array]) -> tuple[list[Array], list[bool]]:
    """The lanes of a batch may together be long enough for the vectorised kernel."""
    add = _apart if max(array.size for array in arrays) >= _SHORT else _jointly
    totals = jax.vmap(add, ([0 if own else None for own in mapped[0]],))(arrays)
    # If XLA saw that all lanes have one sum, it could turn the (x/u)² of `norms` into x²/u², which overflows.
    return [lax.optimization_barrier(total) for total in totals], [True] * len(arrays)


_short_sums = jax.jit(_by_lanes)  # traced once for each shape


def _add_up(arrays: list[Array]) -> list[Array]:
    """The sum of each of these arrays of one shape and dtype."""
    size = arrays[0].size
    if size >= _SHORT or size <= 1:
        return _apart(arrays)
    return _short_sums(arrays) if size >= _LEAST_ROW else _jointly(arrays)


def sums(*terms: PyTree) -> list[Array]:
    """The sum of all the entries of each real tree."""
    groups: dict[tuple[object, ...], list[tuple[int, Array]]] = {}
    for index, tree in enumerate(lax.stop_gradient(terms)):
        for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
            groups.setdefault((leaf.shape, leaf.dtype), []).append((index, leaf))
    parts: list[list[Array]] = [[] for _ in terms]
    for group in groups.values():
        for (index, _), total in zip(group, _add_up([leaf for _, leaf in group]), strict=True):
            parts[index].append(total)
    return [functools.reduce(operator.add, own) for own in parts]


def products(x: PyTree, y: PyTree) -> PyTree:
    """The terms of Re⟨x, y⟩."""
    return jax.tree.map(lambda a, b: a.real * b.real + a.imag * b.imag if is_complex(a) else a * b, x, y)


def sum_of_products(x: PyTree, y: PyTree) -> Array:
    """Re⟨x, y⟩, as one kernel. `trees.inner` is the one with a derivative."""
    return sums(products(x, y))[0]


def norms(*vectors: PyTree) -> list[Array]:
    """The norm of each tree. The squares are relative to its ℓ1 norm, so they stay in range."""
    sizes = [jax.tree.map(jnp.abs, vector) for vector in vectors]
    limits = platform.range_of(jax.tree.leaves(sizes)[0].dtype)
    units = [jnp.clip(total, limits.tiny, 1 / limits.tiny**0.75) for total in sums(*sizes)]
    shares = [jax.tree.map(lambda leaf, u=u: leaf / u, size) for size, u in zip(sizes, units, strict=True)]
    squares = sums(*(products(share, share) for share in shares))
    return [unit * jnp.sqrt(square) for unit, square in zip(units, squares, strict=True)]


def quick_norms(*vectors: PyTree) -> list[Array]:
    """The norm of each tree in one pass. The squares may overflow or underflow, so no status rests on it."""
    return [jnp.sqrt(total) for total in sums(*(products(vector, vector) for vector in vectors))]


def largest_sizes(*vectors: Array) -> list[Array]:
    """The ‖·‖∞ of each of these vectors of one length. It is 0 if they are empty."""
    sizes = [jnp.abs(vector) for vector in (*vectors, -vectors[0])]  # XLA would split a lone maximum
    zeros = [jnp.zeros((), sizes[0].dtype)] * len(sizes)
    return lax.reduce(sizes, zeros, lambda a, b: list(map(lax.max, a, b)), (0,))[:-1]


def peaks(*sizes: PyTree) -> list[Array]:
    """The largest entry of each of these nonnegative trees of one shape."""

    def of_leaves(*leaves: Array) -> list[Array]:
        if 1 < leaves[0].size < _SHORT:
            return largest_sizes(*(leaf.ravel() for leaf in leaves))
        return [jnp.max(leaf, initial=0) for leaf in leaves]

    found = map(of_leaves, *map(jax.tree.leaves, lax.stop_gradient(sizes)))
    return [functools.reduce(jnp.maximum, own) for own in zip(*found, strict=True)]


def largest_size(vector: Array) -> Array:
    """‖vector‖∞."""
    return largest_sizes(vector)[0]


def median_size(vector: Array) -> Array:
    """About the lower median of the finite nonzero moduli, or 0 if there is none. No outlier can inflate it.

    It is found to within 10% by bisecting its logarithm, which is far quicker than XLA's sort.
    """
    sizes = jnp.where(jnp.isfinite(vector), jnp.abs(vector), 0)
    largest, signs = largest_size(sizes), jnp.sign(sizes)

    def halve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        above, factor = carry
        lower = above * factor
        majority = sums(jnp.where(sizes > lower, signs, -signs))[0] > 0
        return (jnp.where(majority, above, lower), jnp.sqrt(factor)), None

    return lax.scan(halve, (largest, jnp.asarray(2.0**-64, sizes.dtype)), length=10)[0][0]


def all_finite(x: PyTree) -> Array:
    """Whether no entry is NaN or infinite."""
    return sums(jax.tree.map(lambda leaf: (~jnp.isfinite(leaf)).astype(jnp.float32), x))[0] == 0
