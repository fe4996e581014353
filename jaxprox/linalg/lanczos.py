"""A bound on the spectral norm of a linear map, from products alone."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics.dtypes import HIGHEST

_MARGIN = 1.02
_FAILURE = 1e-9


def _steps(size: int) -> int:
    """Enough steps for the margin to cover the error, except with probability `_FAILURE`.

    After k steps from a random start in n dimensions, the relative error in the top eigenvalue of AᴴA
    exceeds ε with probability at most 1.648·√n·exp(−√ε·(2k − 1)) (Kuczyński and Woźniakowski, 1992).
    """
    dimension = 2 * size  # a complex entry counts twice
    return math.ceil((math.log(1.648 * math.sqrt(dimension) / _FAILURE) / math.sqrt(1 - _MARGIN**-2) + 1) / 2)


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
    """The norm of the Golub-Kahan bidiagonal matrix of the map, times the margin.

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
    _, entries = lax.scan(step, first, length=_steps(math.prod(shape)))
    entries, scale = _normalise(entries)
    bidiagonal = jnp.diag(entries[:, 0]) + jnp.diag(entries[:-1, 1], 1)
    top = jnp.linalg.eigvalsh(jnp.matmul(bidiagonal, bidiagonal.T, precision=HIGHEST))[-1]
    return _MARGIN * scale * jnp.sqrt(top)
