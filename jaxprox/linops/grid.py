"""The base of the operators on a signal or an image, and the reading of their sizes and options."""

import operator
from typing import Any

import numpy as np

from jaxprox.inputs.node import static
from jaxprox.linops.operator import Operator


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


class OnGrid(Operator):
    """An operator that is told the shape of its input. Unless it says otherwise, its output has it too."""

    shape: tuple[int, ...] = static()

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.shape
