"""Reading what users pass as arrays, and choosing its precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox.core.paths import KeyPath, named
from jaxprox.core.tables import first_bad_entry, table_fault

PyTree = Any
Scalar = Any
"""A Python number, or a concrete or traced array of shape ()."""

HIGHEST = jax.lax.Precision.HIGHEST


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is known only at run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    """Whether this is an array of typed PRNG keys."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_array(value: Any, name: str, path: KeyPath = ()) -> Any:
    """A JAX array as it is, and anything else numeric (list, NumPy, pandas) as a NumPy array.

    Errors call it the leaf at `path` of the argument `name`.
    """
    if is_key(value):
        raise TypeError(f"{named(name, path)} must hold numbers; got a PRNG key.")
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    return _as_numpy(value, named(name, path))


def _as_numpy(value: Any, label: str) -> np.ndarray:
    if fault := table_fault(value):
        raise TypeError(f"{label} must hold numbers; {fault}")
    if isinstance(value, np.ndarray) and np.ma.is_masked(value):
        raise ValueError(f"{label} is a masked array with masked entries. Fill or drop them first.")
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(item is None or isinstance(item, str) for item in array.flat):
            array = np.array(array.tolist())  # pandas gives objects for columns of mixed numeric types
    except (TypeError, ValueError) as error:
        raise TypeError(f"{label} cannot be read as an array ({error}). Pass rectangular numbers.") from None
    if array.dtype.kind == "m" or not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        kind = type(value).__name__ + (f" of dtype {array.dtype}" if array.ndim else "")
        raise TypeError(
            f"{label} must hold numbers; got {kind}{first_bad_entry(array)}. "
            "Pass numbers in a dense array, with no missing values."
        )
    if array.dtype.char in "gG":  # JAX has no long double
        return array.astype(complex if is_complex(array) else float)
    # Compiled code would misread the bytes of a big-endian array, as FITS and NetCDF files give.
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def without_wrapping(array: Any) -> Any:
    """The array, as floats if it holds integers too large for the type that JAX would give them."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iu" or not array.size:
        return array
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    wraps = limits.dtype != array.dtype and (array.min() < limits.min or array.max() > limits.max)
    return array.astype(float) if wraps else array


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


def stored(array: Any, real: Any) -> jax.Array:
    """Data on the device, in the precision `real`. Known values stay known under `jit`, to be checked."""
    if is_traced(array):
        return in_precision(array, real)
    with jax.ensure_compile_time_eval():
        array = in_precision(array, real)
        return array if isinstance(array, jax.Array) else jax.device_put(array)


def as_flag(value: Any, name: str) -> bool:
    """True or False, and nothing that merely counts as one, such as "no"."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def _is_number_list(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, int | float | complex | np.generic) or _is_number_list(item) for item in node)


def read_variable(x: PyTree, name: str) -> PyTree:
    """A pytree of arrays, with their dtypes as given. A list of plain numbers is one array."""
    x = jax.tree.map_with_path(lambda path, leaf: as_array(leaf, name, path), x, is_leaf=_is_number_list)
    if not jax.tree.leaves(x):
        raise ValueError(f"`{name}` holds no array; got {x!r}. Pass an array or a pytree of arrays.")
    return x


def as_variable(x: PyTree, name: str) -> PyTree:
    """A pytree of JAX arrays in one floating precision, the highest among its leaves."""
    x = read_variable(x, name)
    real = precision_of(*sorted(jax.tree.leaves(x), key=lambda leaf: -precision_of(leaf).itemsize))
    return jax.tree.map(lambda leaf: jnp.asarray(in_precision(leaf, real)), x)
