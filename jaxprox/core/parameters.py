"""Matching a term's parameters to the variable, with no silent broadcast."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox.core.arrays import PyTree, as_array, in_precision, is_complex
from jaxprox.core.node import as_number
from jaxprox.core.trees import real_dtype


def _is_leaf(tree: PyTree) -> bool:
    return jax.tree_util.all_leaves([tree])


def _children(tree: PyTree) -> tuple[list[Any], Any]:
    seen = iter([False])
    return jax.tree.flatten(tree, is_leaf=lambda _: next(seen, True))


def _fit_leaf(value: Any, leaf: Any, name: str) -> Any:
    if isinstance(value, Mapping):
        raise ValueError(f"`{name}` is a dict where x has an array. Give it the structure of x, or an array.")
    value = as_number(value, name, real=False)
    shape = np.shape(value)
    trailing = zip(shape[::-1], leaf.shape[::-1], strict=False)
    if len(shape) > len(leaf.shape) or any(mine not in (1, theirs) for mine, theirs in trailing):
        raise ValueError(
            f"`{name}` has shape {shape}, which does not fit x of shape {leaf.shape}. "
            "Pass a scalar, or an array with the shape of x."
        )
    return value


def match(value: PyTree, x: PyTree, name: str) -> PyTree:
    """`value` with the structure of `x`, each leaf checked to broadcast to that of `x`. Touches no device."""
    if _is_leaf(x):
        return _fit_leaf(value, x, name)
    parts, structure = _children(x)
    if _is_leaf(value):
        if np.ndim(value) and len(jax.tree.leaves(x)) > 1:
            raise ValueError(
                f"`{name}` is one array of shape {np.shape(value)}, but x has several leaves. "
                f"Pass a scalar, or a pytree like x: {jax.tree.structure(x)}."
            )
        return structure.unflatten([match(value, part, name) for part in parts])
    values, given = _children(value)
    sequences = isinstance(value, list | tuple) and isinstance(x, list | tuple) and len(value) == len(x)
    if given != structure and not sequences:
        raise ValueError(
            f"`{name}` has the structure {jax.tree.structure(value)}, but x has {jax.tree.structure(x)}. "
            "Pass a scalar, or a pytree like x."
        )
    return structure.unflatten([match(item, part, name) for item, part in zip(values, parts, strict=True)])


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
