"""Estimates of the norms of a linear map and of its rows, from products with it alone."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import HIGHEST, PyTree, is_complex

Product = Callable[[PyTree], PyTree]

_PROBES = 16  # the squared norm of a row is then known to within about a third
_STRIDE = 7919  # a prime: each probe has the same random signs, rolled this much further
_POWER_STEPS = 64  # these underestimate the top eigenvalue by less than 10%, up to a million variables
POWER_SAFETY = 1.1  # the factor that makes up for those 10%
_LANCZOS_SAFETY = 1.02  # the factor that turns the Lanczos estimate into an upper bound
_FAILURE = 1e-9  # the probability that it does not


def _as_direction(entries: PyTree, x: PyTree) -> PyTree:
    """Real entries as a direction like x, which moves both parts of a complex number."""
    return jax.tree.map(
        lambda entry, leaf: lax.complex(entry, entry) * 0.5**0.5 if is_complex(leaf) else entry, entries, x
    )


def row_norms(product: Product, x: PyTree, count: Array) -> PyTree:
    """The norm of each row of a square matrix that acts on trees like x, from `count` probes (a power of 2).

    Probe k has random signs on the entries whose index is k modulo `count`, and zeros elsewhere. So the
    result is exact for a diagonal matrix, and for up to `count` variables.
    """

    def add_probe(k: Array, norms: PyTree) -> PyTree:
        def chosen(sign: Array, number: Array) -> Array:
            return jnp.where(jnp.bitwise_and(number.astype(jnp.int32), count - 1) == k, jnp.sign(sign), 0)

        probe = jax.tree.map(chosen, trees.scrambled(x), trees.entry_numbers(x))
        return jax.tree.map(jnp.hypot, norms, trees.modulus(product(_as_direction(probe, x))))

    last = jnp.minimum(count, trees.size(x))
    return lax.fori_loop(jnp.zeros_like(last), last, add_probe, trees.zeros_like(trees.modulus(x)))


def weighted_row_squares(product: Product, weights: PyTree, like: PyTree) -> PyTree:
    """An estimate of Σⱼ |Kᵢⱼ|²·weightsⱼ: the mean of |Kp|² over probes with pⱼ = ±√weightsⱼ at random."""

    def squares(count: Array) -> PyTree:
        def probe(weight: Array, noise: Array, leaf: Array) -> Array:
            return (jnp.sqrt(weight) * jnp.roll(jnp.sign(noise), count * _STRIDE)).astype(leaf.dtype)

        sizes = trees.modulus(product(jax.tree.map(probe, weights, trees.scrambled(like), like)))
        return trees.multiply(sizes, sizes)

    start = trees.zeros_like(jax.eval_shape(squares, 0))
    return trees.scale(1 / _PROBES, lax.fori_loop(0, _PROBES, lambda k, s: trees.add(s, squares(k)), start))


def top_eigenvalue(product: Product, x: PyTree) -> Array:
    """The largest modulus of an eigenvalue of a symmetric map, from below, by the power method.

    It is less accurate than `lanczos_bound`, but compiles to far fewer kernels, so it is used inside solves.
    """

    def step(_: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        vector, length = carry
        image = product(trees.scale(jnp.where(length > 0, 1 / length, 0), vector))
        return image, trees.norm(image)

    start = _as_direction(trees.scrambled(x), x)
    return lax.fori_loop(0, _POWER_STEPS, step, (start, trees.norm(start)))[1]


def _lanczos_steps(size: int) -> int:
    """Enough steps for the safety factor to cover the error, except with probability `_FAILURE`.

    After k steps from a random start in n dimensions, the relative error in the top eigenvalue of AᴴA
    exceeds ε with probability at most 1.648·√n·exp(−√ε·(2k − 1)) (Kuczyński and Woźniakowski, 1992).
    """
    dimension = 2 * size  # a complex entry counts twice
    error = 1 - _LANCZOS_SAFETY**-2
    return math.ceil((math.log(1.648 * math.sqrt(dimension) / _FAILURE) / math.sqrt(error) + 1) / 2)


def _divide(x: Array, by: Array) -> Array:
    by = jnp.where(by > 0, by, 1)
    return lax.complex(x.real / by, x.imag / by) if jnp.iscomplexobj(x) else x / by


def _normalise(x: Array) -> tuple[Array, Array]:
    """The direction and the length of x, with no overflow in the squares. Zero stays zero."""
    peak = jnp.max(jnp.abs(x))
    length = peak * jnp.sqrt(jnp.sum(_divide(jnp.abs(x), peak) ** 2))
    return _divide(x, length), length


def lanczos_bound(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], shape: tuple[int, ...], real: Any
) -> Array:
    """An upper bound on ‖A‖₂: the norm of its Golub-Kahan bidiagonal matrix, times a safety factor.

    That is Lanczos on AᴴA without squaring the scale. The vectors are not kept: as they lose
    orthogonality, singular values repeat, which does not change the largest.
    """
    dtype = jax.eval_shape(lambda x: backward(forward(x)), jax.ShapeDtypeStruct(shape, real)).dtype
    start, _ = _normalise(jax.random.normal(jax.random.key(0x1A2C05), shape, dtype))
    image = jax.eval_shape(forward, start)

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, Array]:
        u, v, beta = carry
        u, alpha = _normalise(forward(v) - beta.astype(u.dtype) * u)
        v, beta = _normalise(backward(u) - alpha.astype(v.dtype) * v)
        return (u, v, beta), jnp.stack([alpha, beta])

    first = (jnp.zeros(image.shape, image.dtype), start, jnp.zeros((), real))
    _, entries = lax.scan(step, first, length=_lanczos_steps(math.prod(shape)))
    entries, scale = _normalise(entries)
    bidiagonal = jnp.diag(entries[:, 0]) + jnp.diag(entries[:-1, 1], 1)
    top = jnp.linalg.eigvalsh(jnp.matmul(bidiagonal, bidiagonal.T, precision=HIGHEST))[-1]
    return _LANCZOS_SAFETY * scale * jnp.sqrt(top)
