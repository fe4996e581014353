"""What the matrix-free operators share: reading sizes and options, and mixing real with complex arrays."""

import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core.arrays import in_precision, is_complex, is_inexact, precision_of
from jaxprox.core.node import static
from jaxprox.linops.base import Operator


def read_sizes(sizes: Any, name: str) -> tuple[int, ...]:
    """A tuple of positive integers, from one integer or a sequence of them."""
    try:
        read = tuple(map(operator.index, sizes if np.iterable(sizes) else [sizes]))
    except TypeError:
        raise TypeError(
            f"`{name}` must be an integer or a tuple of integers, not traced; got {sizes!r}."
        ) from None
    if any(size < 1 for size in read):
        raise ValueError(f"`{name}` must be positive; got {sizes!r}.")
    return read


def read_grid(shape: Any) -> tuple[int, ...]:
    """The shape of a signal, an image or a volume."""
    sizes = read_sizes(shape, "shape")
    if not sizes:
        raise ValueError("`shape` must have at least one axis; got (). For a single number, pass (1,).")
    return sizes


def read_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """One of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def floating_dtype(data: Any) -> np.dtype | None:
    """The dtype of an operator's data, unless that is integer or boolean and so has no precision."""
    return data.dtype if is_inexact(data) else None


def promote(data: Any, x: Array) -> tuple[Array, Array]:
    """Both in the precision of x, and both complex if either is."""
    data = in_precision(jnp.asarray(data), precision_of(x))
    dtype = data.dtype if is_complex(data) else x.dtype
    return data.astype(dtype), x.astype(dtype)


class OnGrid(Operator):
    """An operator that is told the shape of its input. Unless it says otherwise, its output has it too."""

    shape: tuple[int, ...] = static()

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.shape
