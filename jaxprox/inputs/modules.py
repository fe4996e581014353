"""Equinox and Flax NNX modules as the variable. They are pytrees, but not all their leaves are parameters."""

from typing import Any

import jax
import numpy as np

from jaxprox.inputs.arrays import is_key
from jaxprox.inputs.paths import KeyPath, named
from jaxprox.numerics.dtypes import PyTree, is_inexact

_REMEDIES = {
    "equinox": "Pass the `params` of `params, static = eqx.partition(model, eqx.is_inexact_array)`, "
    "and call `eqx.combine(params, static)` in `f`.",
    "flax.nnx": "Pass the `params` of `graph, params, rest = nnx.split(model, nnx.Param, ...)`, "
    "and call `nnx.merge(graph, params, rest)` in `f`.",
}
_GENERAL_REMEDY = "Keep it out of `x0`: close over it in `f`, or pass it in `args`."


def _remedy(node: Any) -> str | None:
    """How to split the parameters from a module. The libraries are known by name, so neither is imported."""
    homes = [f"{kind.__module__}." for kind in type(node).__mro__]
    known = (
        words for library, words in _REMEDIES.items() for home in homes if home.startswith(f"{library}.")
    )
    return next(known, None)


def _is_float_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and is_inexact(leaf)


def _refusal(leaf: Any, path: KeyPath, remedy: str) -> TypeError:
    if is_key(leaf):
        kind = "a PRNG key"
    elif hasattr(leaf, "dtype"):
        kind = f"an array of dtype {leaf.dtype}"
    else:
        kind = "a function" if callable(leaf) else f"a Python {type(leaf).__name__}"
    if not (is_key(leaf) or callable(leaf)):
        remedy += " If it is a parameter, make it an array of floats."
    return TypeError(f"{named('x0', path)} is {kind}, which cannot be optimised. {remedy}")


def check_parameters(x0: PyTree) -> None:
    """Raises an error for a leaf that is no parameter.

    Elsewhere, integers and Python numbers are read as floats. In a module they are counters, indices and
    settings, and to optimise them would silently change the model.
    """
    for path, node in jax.tree.leaves_with_path(x0, is_leaf=lambda node: _remedy(node) is not None):
        if remedy := _remedy(node):
            for inner, leaf in jax.tree.leaves_with_path(node):
                if not _is_float_array(leaf):
                    raise _refusal(leaf, (*path, *inner), remedy)
        elif path and (is_key(node) or callable(node)):
            raise _refusal(node, path, _GENERAL_REMEDY)
