"""Views of x for terms that couple its entries, and parameters that live in the same space as x."""

import jax

from jaxprox.inputs.parameters import spread
from jaxprox.numerics.dtypes import PyTree, is_complex


def require_axes(x: PyTree, count: int, owner: str) -> None:
    """Raises an error unless `x` is one nonempty array with `count` axes."""
    if not jax.tree_util.all_leaves([x]) or len(x.shape) != count or 0 in x.shape:
        raise ValueError(
            f"{owner} needs x to be one nonempty {'vector' if count == 1 else 'matrix'}; got shape "
            f"{jax.tree.map(lambda leaf: leaf.shape, x)}. For slices of a larger array use `prox.AlongAxis`, "
            "and for a pytree pass a pytree of terms."
        )


def require_square(x: PyTree, owner: str) -> None:
    """Raises an error unless `x` is one square matrix."""
    require_axes(x, 2, owner)
    if x.shape[0] != x.shape[1]:
        raise ValueError(f"{owner} needs x to be a square matrix; got shape {x.shape}.")


def point_like(value: PyTree, x: PyTree, name: str) -> PyTree:
    """A parameter that lives in the space of `x`, with its structure, shapes and dtypes."""
    return jax.tree.map(lambda item, leaf: item.astype(leaf.dtype), spread(value, x, name), x)


def require_same_field(value: PyTree, x: PyTree, name: str) -> None:
    """Raises an error if a parameter that is matched to `x` is complex where `x` is real."""
    for item, leaf in zip(jax.tree.leaves(value), jax.tree.leaves(x), strict=False):
        if is_complex(jax.typeof(item)) and not is_complex(leaf):
            raise TypeError(f"`{name}` is complex, but x has dtype {leaf.dtype}. Start from a complex x.")
