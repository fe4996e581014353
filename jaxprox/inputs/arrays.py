"""Reading what users pass as arrays, numbers and flags."""

from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox.inputs.paths import KeyPath, named
from jaxprox.inputs.tables import first_bad_entry, is_table, read_table
from jaxprox.numerics.dtypes import PyTree, in_precision, is_complex, is_inexact, is_traced, precision_of

_without_decimals = np.frompyfunc(lambda item: float(item) if isinstance(item, Decimal) else item, 1, 1)


def is_key(value: Any) -> bool:
    """Whether this is an array of typed PRNG keys."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_array(value: Any, name: str, path: KeyPath = ()) -> Any:
    """A JAX array as it is, and anything else numeric (list, NumPy, table) as a NumPy array.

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
    if is_table(value):
        value = read_table(value, label)
    if isinstance(value, np.ndarray) and np.ma.is_masked(value):
        raise ValueError(f"{label} is a masked array with masked entries. Fill or drop them first.")
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(item is None or isinstance(item, str) for item in array.flat):
            # A table gives objects for decimals, and for columns of mixed numeric types.
            array = np.array(np.asarray(_without_decimals(array)).tolist())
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


def as_number(value: Any, name: str, real: bool = True, path: KeyPath = ()) -> Any:
    """A floating array, or a Python number for a host scalar: 1, 1.0 and np.float32(1) compile once."""
    if type(value) is float:
        return value
    array = as_array(value, name, path)
    if real and is_complex(array):
        raise TypeError(
            f"{named(name, path)} must be real; got dtype {array.dtype}. Pass its real part or its modulus."
        )
    array = array if is_inexact(array) else array.astype(float)
    return array.item() if isinstance(array, np.ndarray) and array.ndim == 0 else array


def as_scalar(value: Any, name: str, real: bool = True) -> Any:
    """Like `as_number`, for an argument that must be a single number."""
    number = as_number(value, name, real)
    if np.ndim(number):
        raise ValueError(
            f"`{name}` must be a scalar; got shape {number.shape}. To try several values, use `jax.vmap`."
        )
    return number
