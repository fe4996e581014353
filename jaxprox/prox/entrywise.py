"""The bases of terms that act on each entry of x alone."""

import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.arrays import as_flag
from jaxprox.inputs.node import static
from jaxprox.inputs.parameters import require_real, spread
from jaxprox.inputs.paths import is_leaf
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.sum_rules import Trait
from jaxprox.problem.term import Term
from jaxprox.prox.pieces import (
    direction,
    indicator,
    modulus,
    positive_part,
    soft_threshold,
    split_infinite,
    sum_all,
)


class Entrywise(Term):
    """h(x) = Σ φ(xᵢ).

    Subclasses write `_value(x, *parameters)` and `_prox(v, step, *parameters)` for one leaf. The parameters
    are the numeric fields in their order, with the shape and precision of that leaf.
    """

    separable = True

    def bind(self, x: PyTree) -> Self:
        """A scalar parameter stays one number, however many leaves x has."""
        values = {field.name: getattr(self, field.name) for field in self._fields}
        scalars = {name: value for name, value in values.items() if is_leaf(value) and not jnp.ndim(value)}
        return super().bind(x).replace(**scalars)

    def _map(self, function: Callable[..., Array], x: PyTree, *others: PyTree) -> PyTree:
        names = [field.name for field in self._fields if "range" in field.metadata]
        return jax.tree.map(function, x, *others, *(spread(getattr(self, name), x, name) for name in names))

    def value(self, x: PyTree) -> Array:
        return sum_all(self._map(self._value, x))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return self._map(self._prox, v, spread(step, v, "step"))

    def _value(self, *args: Any, **kwargs: Any) -> Array:
        raise NotImplementedError

    def _prox(self, *args: Any, **kwargs: Any) -> Array:
        raise NotImplementedError


class SparsePenalty(Entrywise):
    """h(x) = Σ φ(|xᵢ|), where φ(0) = 0 and the first parameter is the slope of φ at 0.

    Subclasses write `_penalty` (φ), `_slope` (φ′) and `_shrink` (the prox) for finite parameters. This class
    adds the constraint x ≥ 0 and the infinite parameters, which hold an entry at zero.
    """

    traits = Trait.SHRINKS
    nonnegative: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self.nonnegative = as_flag(self.nonnegative, "nonnegative")
        super().__post_init__()

    def bind(self, x: PyTree) -> Self:
        if self.nonnegative:
            require_real(x, f"{type(self).__name__} with `nonnegative=True`")
        return super().bind(x)

    def is_sparse(self, x: PyTree) -> bool:
        return has_rows(x)

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        return self._map(self._least_subgradient, x, gradient)

    def _value(self, x: Array, *parameters: Array) -> Array:
        finite, pinned = _split(parameters)
        outside = pinned & (x != 0) | (x < 0) if self.nonnegative else pinned & (x != 0)
        return self._penalty(modulus(x), *finite) + indicator(~outside, x)

    def _prox(self, v: Array, step: Array, *parameters: Array) -> Array:
        finite, pinned = _split(parameters)
        return jnp.where(pinned, 0, self._shrink(positive_part(v) if self.nonnegative else v, step, *finite))

    def _least_subgradient(self, x: Array, gradient: Array, *parameters: Array) -> Array:
        finite, pinned = _split(parameters)
        at_zero = soft_threshold(jnp.minimum(gradient, 0) if self.nonnegative else gradient, finite[0])
        elsewhere = gradient + trees.times(self._slope(modulus(x), *finite), direction(x))
        return jnp.where(pinned, 0, jnp.where(x == 0, at_zero, elsewhere))

    def _penalty(self, *args: Any, **kwargs: Any) -> Array:
        raise NotImplementedError

    def _slope(self, *args: Any, **kwargs: Any) -> Array:
        raise NotImplementedError

    def _shrink(self, *args: Any, **kwargs: Any) -> Array:
        raise NotImplementedError


def _split(parameters: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
    finite, infinite = zip(*map(split_infinite, parameters), strict=True)
    return finite, functools.reduce(operator.or_, infinite)


def has_rows(x: PyTree) -> bool:
    """Whether x is one array with at least one axis."""
    return jax.tree_util.all_leaves([x]) and len(x.shape) > 0
