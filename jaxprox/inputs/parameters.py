"""Matching a term's parameters to the variable, with no silent broadcast."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jaxprox.inputs.arrays import as_array, as_number
from jaxprox.inputs.paths import KeyPath, children, counterparts, is_leaf, mismatch, named
from jaxprox.numerics.dtypes import PyTree, in_precision, is_complex
from jaxprox.numerics.trees import real_dtype


def _fit_leaf(value: Any, leaf: Any, name: str, path: KeyPath) -> Any:
    if isinstance(value, Mapping):
        raise ValueError(
            f"{named(name, path)} is a dict where x has an array. Give it the structure of x, or an array."
        )
    value = as_number(value, name, real=False, path=path)
    shape = np.shape(value)
    trailing = zip(shape[::-1], leaf.shape[::-1], strict=False)
    if len(shape) > len(leaf.shape) or any(mine not in (1, theirs) for mine, theirs in trailing):
        raise ValueError(
            f"{named(name, path)} has shape {shape}, which does not fit x{keystr(path)} of shape "
            f"{leaf.shape}. Pass a scalar, or an array with the shape of x."
        )
    return value


def match(value: PyTree, x: PyTree, name: str, path: KeyPath = ()) -> PyTree:
    """`value` with the structure of `x`, each leaf checked to broadcast to that of `x`. Touches no device.

    Where `x` holds no array, as at a None, `value` may hold anything.
    """
    if not jax.tree.leaves(x):
        return x
    if value is None:
        raise TypeError(
            f"{named(name, path)} must hold numbers; got None, where x has an array. "
            "Pass a number: a weight of 0, or an infinite bound, leaves that part free."
        )
    if is_leaf(x):
        return _fit_leaf(value, x, name, path)
    parts, structure = children(x)
    if is_leaf(value) and np.ndim(value) and len(jax.tree.leaves(x)) > 1:
        raise ValueError(
            f"{named(name, path)} is one array of shape {np.shape(value)}, but x{keystr(path)} has several "
            "leaves. Pass a scalar, or a pytree like x."
        )
    values = [value] * len(parts) if is_leaf(value) else counterparts(value, x)
    if values is None:
        raise ValueError(f"{mismatch(value, x, name, path)} Pass a scalar, or a pytree like x.")
    pairs = zip(values, parts.items(), strict=True)
    return structure.unflatten([match(item, part, name, (*path, key)) for item, (key, part) in pairs])


def spread(value: PyTree, x: PyTree, name: str) -> PyTree:
    """`value` with the structure, shapes and precision of `x`. Real values stay real."""
    real = real_dtype(x)

    def fill(item: Any, leaf: Any) -> jax.Array:
        return jnp.broadcast_to(in_precision(as_array(item, name), real), leaf.shape)

    return jax.tree.map(fill, match(value, x, name), x)


def require_real(x: PyTree, owner: str) -> None:
    """Raises an error if `x` has a complex leaf."""
    if any(is_complex(leaf) for leaf in jax.tree.leaves(x)):
        raise TypeError(
            f"{owner} needs a real variable; got a complex x. Split it into real and imaginary parts."
        )
