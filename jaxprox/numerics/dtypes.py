"""What kind of number an array holds, and the precision to compute in."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any
Scalar = Any
"""A Python number, or a concrete or traced array of shape ()."""

HIGHEST = jax.lax.Precision.HIGHEST


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is known only at run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_inexact(array: Any) -> bool:
    """Whether the array, or anything with a `dtype`, holds real or complex floats."""
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def is_complex(array: Any) -> bool:
    """Whether the array, or anything with a `dtype`, holds complex numbers."""
    return bool(jnp.issubdtype(array.dtype, jnp.complexfloating))


def precision_of(*arrays: Any) -> np.dtype:
    """The real dtype to compute in: the first floating array's, at least float32, else JAX's default."""
    for array in arrays:
        if is_inexact(array):
            return jax.dtypes.canonicalize_dtype(
                np.float64 if jnp.finfo(array.dtype).bits > 32 else np.float32
            )
    return jax.dtypes.canonicalize_dtype(np.float64)


def in_precision(array: Any, real: Any) -> Any:
    """The array in the precision of the real dtype `real`. A complex array stays complex."""
    dtype = np.result_type(real, np.complex64) if is_complex(array) else np.dtype(real)
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    return array.astype(dtype)


def without_wrapping(array: Any) -> Any:
    """The array, as floats if it holds integers too large for the type that JAX would give them."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iu" or not array.size:
        return array
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    wraps = limits.dtype != array.dtype and (array.min() < limits.min or array.max() > limits.max)
    return array.astype(float) if wraps else array


def stored(array: Any, real: Any) -> jax.Array:
    """Data on the device, in the precision `real`. Known values stay known under `jit`, to be checked."""
    if is_traced(array):
        return in_precision(array, real)
    with jax.ensure_compile_time_eval():
        array = in_precision(array, real)
        return array if isinstance(array, jax.Array) else jax.device_put(array)


def comparable(*numbers: Scalar) -> list[Scalar]:
    """Real scalars that can be combined: Python numbers if they are concrete, else arrays of one dtype."""
    if not is_traced(numbers):
        return [float(number) for number in numbers]
    return [jnp.asarray(number).astype(float) for number in numbers]


def floating_dtype(data: Any) -> np.dtype | None:
    """The dtype of some data, unless that is integer or boolean and so has no precision."""
    return data.dtype if is_inexact(data) else None


def promote(data: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Both in the precision of x, and both complex if either is."""
    data = in_precision(jnp.asarray(data), precision_of(x))
    dtype = data.dtype if is_complex(data) else x.dtype
    return data.astype(dtype), x.astype(dtype)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Inside this, a product is traced at full precision unless the user chose another. It also decorates.

    By default a GPU rounds the factors of a float32 product to 11 bits, and a TPU to 8.
    """
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
        yield


def held_exactly(array: jax.Array) -> jax.Array:
    """A half-precision array, rounded to its dtype. Any other array as it is.

    XLA may keep more bits of an intermediate result than its dtype has, for some of its uses and not for
    others. A solve and its derivative would then see different data. XLA never drops `reduce_precision`.
    """
    if not jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.itemsize >= 4:
        return array
    limits = jnp.finfo(array.dtype)
    wide = array.astype(jnp.float32)
    return jax.lax.reduce_precision(wide, jnp.finfo(wide.dtype).nexp, limits.nmant).astype(array.dtype)
