"""One term summed over the slices of an array."""

import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from numpy.lib.array_utils import normalize_axis_tuple

from jaxprox.inputs.node import static
from jaxprox.inputs.paths import is_leaf
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.term import Transform
from jaxprox.prox.transforms.steps import takes_any_steps


class AlongAxis(Transform):
    """Σ h(s) over the slices s that run along `axis`, as in `numpy.apply_along_axis`.

    Args:
        term: The term h. Its parameters fit one slice, and all slices share them.
        axis: The axis, or a tuple of axes, that a slice spans. For a matrix, 1 gives h each row.

    Examples:
        >>> from jaxprox import prox
        >>> prox.AlongAxis(prox.Simplex(), 1).prox([[3.0, 0.0], [1.0, 1.0]]).tolist()
        [[1.0, 0.0], [0.5, 0.5]]
    """

    axis: Any = static()

    def __post_init__(self) -> None:
        try:
            self.axis = tuple(
                map(operator.index, self.axis if isinstance(self.axis, tuple | list) else [self.axis])
            )
        except TypeError:
            raise TypeError(f"`axis` must be an integer or a tuple of integers; got {self.axis!r}.") from None
        super().__post_init__()

    def _slice(self, x: Any) -> Any:
        return jax.ShapeDtypeStruct(tuple(x.shape[axis] for axis in self.axis), x.dtype)

    def bind(self, x: PyTree) -> Self:
        if not is_leaf(x):
            raise ValueError(
                f"AlongAxis needs one array; got x with the structure {jax.tree.structure(x)}. "
                "Pass a pytree of terms, one for each array."
            )
        try:
            axes = normalize_axis_tuple(self.axis, len(x.shape))
        except ValueError:
            raise ValueError(
                f"`axis` must name distinct axes of x, of shape {x.shape}; got {self.axis}."
            ) from None
        return self.replace(axis=axes, term=self.term.bind(self._slice(x)))

    def _stacked(self, x: Array) -> Array:
        return jnp.moveaxis(x, self.axis, tuple(range(-len(self.axis), 0)))

    def _over_slices(self, function: Callable[..., Any], *arrays: Array) -> Any:
        for _ in range(arrays[0].ndim - len(self.axis)):
            function = jax.vmap(function)
        return function(*map(self._stacked, arrays))

    def _map(self, function: Callable[..., Any], *arrays: Array) -> Any:
        result = self._over_slices(function, *arrays)
        return None if result is None else jnp.moveaxis(result, tuple(range(-len(self.axis), 0)), self.axis)

    def value(self, x: Array) -> Array:
        return jnp.sum(self._over_slices(self.term.value, x))

    def apply_prox(self, v: Array, step: Array) -> Array:
        if jnp.ndim(step):
            return self._map(self.term.apply_prox, v, jnp.broadcast_to(step, v.shape))
        return self._map(lambda piece: self.term.apply_prox(piece, step), v)

    def fit_metric(self, diagonal: Array) -> Array | None:
        if takes_any_steps(self.term, self._slice(diagonal)):
            return diagonal
        return self._map(self.term.fit_metric, diagonal)

    def is_sparse(self, x: PyTree) -> bool:
        return self.axis[:1] == (0,) and self.term.is_sparse(self._slice(x))

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        return self._map(self.term.least_subgradient, x, gradient)

    def restrict(self, rows: Array, x: Array) -> Self:
        piece = self._slice(x)
        return self.replace(term=self.term.restrict(rows, jnp.zeros(piece.shape, piece.dtype)))
