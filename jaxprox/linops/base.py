"""The interface of a linear operator."""

from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from jaxprox.core.node import Node


class Operator(Node):
    """A linear map from arrays of `input_shape` to arrays of `output_shape`, as a pytree."""

    # Subclasses write `forward` and `backward` for a bound operator and a JAX array of the right shape.
    # Both return the precision of their argument. A real operator takes complex arguments too.

    __array_ufunc__: ClassVar[None] = None

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of x."""
        raise NotImplementedError

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of Ax."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype | None:
        """The dtype of the operator's data, or None if it has none that should set a solve's precision."""
        return None

    def forward(self, x: Array) -> Array:
        """Ax."""
        raise NotImplementedError

    def backward(self, y: Array) -> Array:
        """Aᴴy."""
        raise NotImplementedError

    def bind(self, x: Any) -> Self:
        """The operator made ready for arrays with the dtype of `x`, with closed-over values as leaves."""
        return self

    def norm_bound(self) -> Array:
        """An upper bound on the spectral norm ‖A‖₂."""
        raise NotImplementedError
